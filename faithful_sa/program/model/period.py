"""One period of a declared model, at any points. Nothing else calls the user's functions for it.

The states and the shocks are seen, a choice is made, the noise is drawn, the reward is paid, and
unless the process ends, the states move. The grid, the oracles, the simulation and `fit` differ
only in their points, and in whether they sum over outcomes or draw them.
"""

import math
from collections.abc import Callable, Collection, Iterable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.luck import Luck, Quadrature
from faithful_sa.program.model.motion import Chain, Chances, LawOfMotion, Moving, Rule
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.numerics import at_quantile, weighted

_ONE = torch.ones((), dtype=torch.float64)
_DRAWN = "draw of the noise"


@dataclass(frozen=True, eq=False)
class Discount:
    """β times the chance of going on. Either factor may be left out."""

    beta: Function | Tensor | None = None
    ends: Function | None = None

    @property
    def names(self) -> set[str]:
        return names_of(self.beta, self.ends)

    def only(self, kept: Callable[[Function | Tensor | None], bool]) -> "Discount":
        ends = self.ends if kept(self.ends) else None
        return Discount(self.beta if kept(self.beta) else None, ends)

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor | None:
        """None stands for 1. It is NaN where a factor is out of range, unless the other is 0."""
        beta = self.beta.valid(points, used) if isinstance(self.beta, Function) else self.beta
        if self.ends is None:
            return beta
        going = 1 - self.ends.valid(points, used)
        return going if beta is None else weighted(going, beta)

    def factor(self, points: Points) -> Tensor:
        return _ONE if (found := self(points)) is None else found


class Period:
    """
    Attributes:
        laws: each state's law of motion. The `chains` have a matrix, and the others are `moving`.
        discount: β, and the endings.
        stand_ins: for the noises whose outcomes are too many to sum over.
    """

    def __init__(
        self, model: Declaration, stand_ins: Quadrature, extended: Collection[str] = ()
    ) -> None:
        """The grids of the states that are `extended` go on beyond their ends, along a line."""
        self.model, self.discount = model, Discount(model.beta, model.ends)
        self.chains, self.stand_ins = model.chains, stand_ins
        self._listed: dict[tuple[object, ...], tuple[Luck, Tensor]] = {}
        exact = model.possible is None  # or rounding could lead to a state that cannot occur
        self.rules = {
            name: Rule(name, function, model.values.get(name), name in extended, exact)
            for name, function in model.transitions.items()
            if name not in model.chances
        }
        self.moving: dict[str, Moving] = {
            name: self.rules.get(name) or Chances(name, function)
            for name, function in model.transitions.items()
        }
        self.laws: dict[str, LawOfMotion] = {
            name: self.moving.get(name) or Chain(name, self.chains[name]) for name in model.states
        }

    def feasible(self, points: Points) -> Tensor | None:
        feasible = None if self.model.feasible is None else self.model.feasible(points)
        for name in self.model.limits:
            (low, high), x = self.ends_of(name, points), points[name]
            slack = 1e-9 * (low.abs() + high.abs())
            inside = (x >= low - slack) & (x <= high + slack)
            feasible = inside if feasible is None else feasible & inside
        return feasible

    def ends_of(self, name: str, points: Points) -> tuple[Tensor, Tensor]:
        """Those of a continuous choice."""
        ends = self.model.intervals.get(name) or self.model.limits[name]
        low, high = (end(points) if isinstance(end, Function) else end for end in ends)
        return low, high

    def off_grid(self, states: Collection[str]) -> "Period":
        """The same, but these states go where their transitions say, and not to a grid point."""
        other = copy(self)
        other.laws = self.laws | {name: replace(self.rules[name], grid=None) for name in states}
        return other

    def reward(self, points: Points, used: Tensor | None = None) -> Tensor:
        return self.mean(self.model.reward, points, used)

    def mean(self, function: Function, points: Points, used: Tensor | None = None) -> Tensor:
        """Over any noise that the points lack."""
        noisy, chance = self.with_noise(points, function.names, used)
        values = function(noisy, used)
        if noisy is points:
            return values
        return weighted(chance.view(chance.shape + (1,) * len(function.shape)), values).sum(0)

    def chance(self, points: Points, names: Iterable[str], used: Tensor | None = None) -> Tensor:
        """That of the values which the points have of these finite shocks or noises."""
        total, laws = _ONE, self.model.shocks | self.model.noise
        for name in names:
            index, law = points.index[name], laws[name]
            if name in self.model.chances:
                chances = self.model.chances[name].valid(points, used)
                shape = np.broadcast_shapes(index.shape, chances.shape[:-1])
                own = chances.expand(*shape, -1).gather(-1, index.expand(shape)[..., None])
                total = weighted(total, own[..., 0])
            elif isinstance(law, Finite):
                total = weighted(total, law.weights[index])
        return total

    def terminal(self, points: Points) -> Tensor:
        terminal = self.model.terminal
        return terminal(points) if isinstance(terminal, Function) else terminal

    def outcomes(self, names: Collection[str]) -> int:
        """How many the noises among `names` have together."""
        return math.prod(map(len, self._weights(names).values()))

    def with_noise(
        self, points: Points, names: Collection[str], used: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        """A new first axis for the outcomes of the noises among `names`, and their chances on it.

        Noises that the points have are left as they are. Without others, there is no new axis.
        """
        noise = [name for name in self.model.noise if name in names and name not in points]
        if not noise:
            return points, _ONE
        key, grad_mode = (*noise, len(points.shape)), torch.is_grad_enabled()
        luck, chance = (
            self._listed[key]
            if key in self._listed and not grad_mode
            else self._all(noise, len(points.shape))
        )
        if not grad_mode:
            self._listed[key] = luck, chance
        noisy = self.drawn(points, noise, luck)
        if varying := [name for name in noise if name in self.model.chances]:
            chance = weighted(chance, self.chance(noisy, varying, used))
        return noisy, chance

    def _all(self, noise: list[str], ndim: int) -> tuple[Luck, Tensor]:
        """The outcomes of these noises, and their fixed weights, before `ndim` more axes."""
        weights = self._weights(noise)
        axes = {name: len(own) for name, own in weights.items()}
        index = unravelled(torch.arange(size(axes)), axes)
        chance = torch.stack([weights[name][i] for name, i in index.items()]).prod(0)
        # An outcome that cannot happen must not count, whatever the functions give there.
        possible, shape = chance > 0, (-1, *[1] * ndim)
        luck = {name: i[possible].view(shape) for name, i in index.items()}
        luck |= {n: x[luck[_DRAWN]] for n, x in self.stand_ins.luck.items() if n in noise}
        return luck, chance[possible].view(shape)

    def _weights(self, names: Collection[str]) -> dict[str, Tensor]:
        weights = {}
        for name, law in self.model.noise.items():
            if name in names and name in self.stand_ins.luck:
                weights[_DRAWN] = self.stand_ins.weights
            elif name in names and isinstance(law, Finite):
                weights[name] = torch.ones_like(law.weights) if law.function else law.weights
        return weights

    def drawn(self, points: Points, names: Iterable[str], luck: Luck) -> Points:
        """With these shocks or noises."""
        for name in names:  # in order, since the weights of one may take another
            found = luck[name]
            if name in self.model.chances and found.is_floating_point():
                found = at_quantile(self.model.chances[name].valid(points), found)
            points = (
                points.plus({name: found})
                if name in self.model.values
                else points.plus({}, {name: found})
            )
        return points

    def moved(self, points: Points, names: Iterable[str], luck: Luck) -> Points:
        """The next values of these states, from points that have their choices and their noise."""
        after = Points(self.model, {})
        for name in names:
            after = after | self.laws[name].draw(points, luck)
        return after

    def arrived(self, points: Points, after: Points, luck: Luck) -> Points:
        """The next period, given its states: with its t, and with the shocks that `luck` has."""
        shocks = [name for name in self.model.shocks if name in luck]
        if self.model.horizon is None:
            return self.drawn(after, shocks, luck)
        t = points.index["t"] + 1
        # Weights have no value after the last period, and `terminal` takes none that need it.
        return self.drawn(
            after.plus({"t": t.clamp(max=self.model.horizon - 1)}), shocks, luck
        ).plus({"t": t})

    def advance(self, points: Points, luck: Luck, held: Collection[str] = ()) -> Points:
        """From points with their choices and their noise to the next, without states `held`."""
        after = self.moved(points, [name for name in self.laws if name not in held], luck)
        return self.arrived(points, Points(self.model, {}, {}, points.shape) | after, luck)

    @torch.no_grad()
    def require_numbers(self, points: Points, used: Tensor | None = None) -> None:
        """Raise if a function gives NaN, or another value out of range, at a feasible choice."""
        model, feasible = self.model, self.feasible(points)
        counts = torch.tensor(True) if used is None else used
        matters = counts if feasible is None else counts & feasible
        policy = model.followed
        weights = [function for name, function in model.chances.items() if name not in model.states]
        moves = (model.beta, model.growth, *model.transitions.values())
        later = [f for f in moves if isinstance(f, Function)]
        for function in (*policy, *weights, model.reward, *filter(None, [model.ends]), *later):
            noisy, chance = self.with_noise(
                points, names_of(function, function in later and model.ends)
            )
            bad = function.out_of_range(function(noisy)) & (chance != 0)
            if function in later and bad.any():  # nothing follows an end
                bad = bad & (Discount(ends=model.ends).factor(noisy) != 0)
            if function in (*later, model.ends) and bad.any():  # nor a reward of −∞
                bad = bad & (self.reward(points) > -math.inf)
            if (bad := bad & (matters if function not in policy else counts)).any():
                refuse_result(function, noisy.first(bad))

    def require_possible(self, points: Points, what: str) -> None:
        """`what` says how the points were come to."""
        if self.model.possible is not None and not (possible := self.model.possible(points)).all():
            names = [n for n, x in self.model.variables.items() if x.kind in ("period", "state")]
            raise ValueError(
                f"{what} {points.first(~possible).described(names)}, where possible is false."
            )


def refuse_result(function: Function, point: Points) -> None:
    chosen = any(name in point for name in (*point.model.choices, *point.model.intervals))
    recursive = function.label == "reward" and "EpsteinZin" in function.within.demand
    hint = " The reward is consumption itself, and not its utility." * recursive
    raise ValueError(
        f"{function.label} is {point.text(function(point), function.result)} at {point.described()}"
        f"{', which is feasible' * chosen}. {function.within.demand}"
        f"{', or rule that choice out with feasible' * chosen}.{hint}"
    )


def refuse_dead_end(state: Points) -> None:
    raise ValueError(
        f"No choice is feasible at {state.described()}. Each state needs one whose reward is above "
        "−inf, and which avoids any terminal value of −inf. Check feasible, narrow the range of "
        "the states, or leave this one out with possible."
    )
