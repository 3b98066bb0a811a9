"""One period of a declared model, at points that lie on no grid.

Points are a dict of tensors that broadcast. Rows are on the last axis, before a vector's own. The
axes of choices and of draws are added in front, so nothing is copied along an axis it ignores.
"""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.memory import require_memory
from faithful_sa.program.grid.grid import locate
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import Function
from faithful_sa.program.variables import Finite, Markov

Points = dict[str, Tensor]


def position(name: str) -> str:
    """The key of a finite state's position among its values. No variable's name has a space."""
    return f"position of {name}"


def rows_of(points: Points, rows: Tensor | slice) -> Points:
    """Some rows of points that have no other axes."""
    return {name: x[rows] for name, x in points.items()}


def joined(parts: Sequence[Points]) -> Points:
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def product(values: dict[str, Tensor]) -> Points:
    """Every combination, along one axis."""
    axes = torch.meshgrid(*values.values(), indexing="ij") if values else ()
    return {name: x.reshape(-1) for name, x in zip(values, axes, strict=True)}


def weighted(weight: Tensor, x: Tensor) -> Tensor:
    """weight · x, where a weight of 0 silences even a NaN."""
    return torch.where(weight == 0, 0.0, weight * x)


class Dynamics:
    """
    Attributes:
        clock: the key of the period, which points carry even without a horizon.
        menu, count: every combination of the choices, and their number.
        dimension: how many uniforms carry a point from its choice to the next choice.
        steered: the states that choices move, directly or through other states.
    """

    def __init__(self, model: Declaration) -> None:
        self.model = model
        self.clock = "the period" if model.horizon is None else "t"
        self.count = math.prod(len(x) for x in model.choices.values())
        require_memory(2000 * self.count, f"A fit with {self.count:,} combinations of choices")
        self.menu = {name: x.detach() for name, x in product(model.choices).items()}
        self.grids = {n: x.detach() for n, x in model.states.items() if isinstance(x, Tensor)}
        self.chains = {n: _ladder(x) for n, x in model.states.items() if isinstance(x, Markov)}
        taken = {name for function in model.functions for name in function.names}
        self.noise = [name for name in model.noise if name in taken]
        # Sobol's first coordinates are its best, and the lotteries between grid points need least.
        self._columns: dict[str, slice] = {}
        self.dimension = 0
        for name in (*self.noise, *model.shocks, *self.chains, *self.grids):
            width = math.prod(model.variables[name].shape)
            self._columns[name] = slice(self.dimension, self.dimension + width)
            self.dimension += width
        self.steered = _steered(model)

    def own_shape(self, name: str) -> tuple[int, ...]:
        return self.model.variables[name].shape if name in self.model.variables else ()

    def shape(self, points: Points) -> tuple[int, ...]:
        places = {x.shape[: x.ndim - len(self.own_shape(n))] for n, x in points.items()}
        return np.broadcast_shapes(*places)

    def is_noisy(self, function: Function | Tensor | None) -> bool:
        return isinstance(function, Function) and any(n in self.noise for n in function.names)

    def with_menu(self, points: Points) -> Points:
        """With all choices, on a new first axis."""
        ones = [1] * len(self.shape(points))
        return points | {name: x.view(-1, *ones) for name, x in self.menu.items()}

    def with_choice(self, points: Points, choice: Tensor) -> Points:
        return points | {name: x[choice] for name, x in self.menu.items()}

    def drawn(self, name: str, u: Tensor) -> Tensor:
        """A shock or a noise, from its own columns of the uniforms u."""
        law, own = (self.model.shocks | self.model.noise)[name], u[..., self._columns[name]]
        if isinstance(law, Finite):
            steps = law.weights.detach().cumsum(0)
            below = own[..., 0] * steps[-1]
            return law.values.detach()[torch.searchsorted(steps[:-1], below, right=True)]
        draws = law.from_uniforms(own.reshape(-1, *law.shape))
        return draws.view((*u.shape[:-1], *law.shape))

    def chance(self, u: Tensor) -> Points:
        """All that is drawn between one choice and the next."""
        noise = {name: self.drawn(name, u) for name in self.noise}
        shocks = {f"next {name}": self.drawn(name, u) for name in self.model.shocks}
        finite = (*self.chains, *self.grids)
        return noise | shocks | {f"lot of {n}": u[..., self._columns[n].start] for n in finite}

    def shape_free(self, function: Function, points: Points) -> Tensor:
        """The function at arguments of one shape, so that it may stack them into a vector."""
        arguments = {name: points[name] for name in function.names}
        shape = self.shape(arguments)
        result = function({n: x.expand(*shape, *self.own_shape(n)) for n, x in arguments.items()})
        return result.expand((*shape, *function.shape))

    def aim(self, name: str, points: Points) -> Tensor:
        """What a state's transition gives. It may lie between the points of a grid."""
        return self.shape_free(self.model.transitions[name], points)

    def moved(self, points: Points, chance: Points, names: Iterable[str]) -> Points:
        """The next values of these states."""
        after: Points = {}
        # A state that no choice moves may still take a choice that has one value.
        points = {name: x[0] for name, x in self.menu.items()} | points | chance
        for name in names:
            if name in self.chains:
                row, size = points[position(name)], len(self.model.values[name])
                lot = row + points[f"lot of {name}"].clamp(max=1 - 1e-12)
                index = torch.searchsorted(self.chains[name], lot, right=True) - row * size
                after |= self.at_position(name, index.clamp(0, size - 1))
            elif name in self.grids:
                aim = self.aim(name, points)
                below, share = locate(self.grids[name], aim.nan_to_num())
                if share is not None:
                    below = below + (points[f"lot of {name}"] < share)
                after |= self.at_position(name, below)
                after[name] = torch.where(aim.isnan(), aim, after[name])
            else:
                after[name] = self.aim(name, points)
        return after

    def following(self, points: Points, chance: Points, held: Iterable[str] = ()) -> Points:
        """The next period's states, except those `held`, and its shocks."""
        after = self.moved(points, chance, [n for n in self.model.states if n not in held])
        after |= {name: chance[f"next {name}"] for name in self.model.shocks}
        return after | {self.clock: points[self.clock] + 1}

    def stepped(self, points: Points, chance: Points, held: Iterable[str] = ()) -> Points:
        """`following`, for plain rows: each tensor has one entry for each."""
        rows, after = len(points[self.clock]), self.following(points, chance, held)
        return {name: x.expand(rows, *self.own_shape(name)) for name, x in after.items()}

    def at_position(self, name: str, index: Tensor) -> Points:
        return {name: self.model.values[name].detach()[index], position(name): index}

    def discount(self, points: Points, noisy: bool | None = None) -> Tensor:
        """β, or 0 where the process ends. `noisy` keeps only the factors with or without noise."""
        beta, ends = self.model.beta, self.model.ends
        b = torch.ones((), dtype=torch.float64)
        if noisy in (None, self.is_noisy(beta)):
            b = beta(points) if isinstance(beta, Function) else beta.detach()
        if ends is not None and noisy in (None, self.is_noisy(ends)):
            b = torch.where(ends(points), 0.0, b)
        return b

    def terminal(self, points: Points) -> Tensor:
        terminal = self.model.terminal
        return terminal(points) if isinstance(terminal, Function) else terminal.detach()

    def described(self, points: Points, bad: Tensor) -> str:
        """The first point that is `bad`, in the user's names."""
        shape = np.broadcast_shapes(self.shape(points), bad.shape)
        where = tuple(bad.expand(shape).nonzero()[0].tolist())
        names = [name for name in self.model.variables if name in points]
        one = {n: points[n].expand(*shape, *self.own_shape(n))[where] for n in names}
        return self.model.described(one, names)


def _ladder(chain: Markov) -> Tensor:
    """Row i's cumulative probabilities, plus i: one sorted list serves all rows."""
    size = len(chain.values)
    require_memory(3 * size**2, f"A fit with a Markov state of {size:,} values")
    steps = chain.P.to_dense().detach().double().cumsum(1)
    return (steps / steps[:, -1:] + torch.arange(size)[:, None]).reshape(-1)


def _steered(model: Declaration) -> list[str]:
    moved = {name for name, values in model.choices.items() if len(values) > 1}
    for _ in model.transitions:
        moved |= {name for name, f in model.transitions.items() if moved.intersection(f.names)}
    return [name for name in model.states if name in moved]
