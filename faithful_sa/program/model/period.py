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
from faithful_sa.program.model.motion import Chain, Chances, LawOfMotion, Moving, Rule
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.model.random_streams import Draws, Quadrature
from faithful_sa.program.numerics import at_quantile, weighted

_ONE = torch.ones((), dtype=torch.float64)
_STAND_IN = "draw of the noise"  # the one axis of the draws that stand in for all continuous noise
_ROUNDING = 1e-9  # the share by which a given policy may pass the end of an interval


@dataclass(frozen=True, eq=False)
class Discount:
    """β times the chance of going on. Either factor may be left out."""

    beta: Function | Tensor | None = None
    ends: Function | None = None

    @property
    def names(self) -> set[str]:
        """The variables that it depends on."""
        return names_of(self.beta, self.ends)

    def only(self, kept: Callable[[Function | Tensor | None], bool]) -> "Discount":
        """Return the discount with just the factors for which `kept` is true."""
        ends = self.ends if kept(self.ends) else None
        return Discount(self.beta if kept(self.beta) else None, ends)

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor | None:
        """Return it at each point, or None if it has no factor.

        It is NaN where a factor is out of range, unless the other is 0.
        """
        beta = self.beta.valid(points, used) if isinstance(self.beta, Function) else self.beta
        if self.ends is None:
            return beta
        going = 1 - self.ends.valid(points, used)
        return going if beta is None else weighted(going, beta)

    def factor(self, points: Points) -> Tensor:
        """Return the same, with 1 in place of None."""
        return _ONE if (found := self(points)) is None else found


class Period:
    """The reward, the discount and the laws of motion of one period.

    Several methods take `used`, a mask of the points that count. The others then pass no gradient,
    so that a NaN at an infeasible choice does no harm.

    Args:
        stand_ins: draws that stand in for the noises whose outcomes are too many to sum over.
        extended: the states whose grids go on beyond their ends, along a line.

    Attributes:
        discount: β times the chance of going on.
        laws: each state's law of motion.
        chains: the Markov matrix of each state that has one.
        moving: the laws of the other states, which have a lottery at each point.
        rules: those among them that give the next value, and not its chances.
        takes_jets: whether a `Jet` can follow its functions, as far as is known.
    """

    def __init__(
        self, model: Declaration, stand_ins: Quadrature, extended: Collection[str] = ()
    ) -> None:
        self.model, self.discount = model, Discount(model.beta, model.ends)
        self.chains, self.stand_ins = model.chains, stand_ins
        self._outcome_cache: dict[tuple[object, ...], tuple[Draws, Tensor]] = {}
        self.takes_jets = model.preferences.additive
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
        """Return whether each point's choice is allowed, or None if the model allows all."""
        feasible = None if self.model.feasible is None else self.model.feasible(points)
        for name in self.model.limits:
            (low, high), x = self.ends_of(name, points), points[name]
            slack = _ROUNDING * (low.abs() + high.abs())
            inside = (x >= low - slack) & (x <= high + slack)
            inside = inside.all(-1) if self.model.variables[name].shape else inside
            feasible = inside if feasible is None else feasible & inside
        return feasible

    def ends_of(self, name: str, points: Points) -> tuple[Tensor, Tensor]:
        """Return the low and the high end of a continuous choice, at each point."""
        ends = self.model.intervals.get(name) or self.model.limits[name]
        low, high = (end(points) if isinstance(end, Function) else end for end in ends)
        return low, high

    def off_grid(self, states: Collection[str]) -> "Period":
        """Return a copy in which these states go where their rules say, and not to grid points."""
        other = copy(self)
        other.laws = self.laws | {name: replace(self.rules[name], grid=None) for name in states}
        return other

    def reward(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Return the reward, averaged over any noise that the points lack."""
        return self.mean(self.model.reward, points, used)

    def mean(self, function: Function, points: Points, used: Tensor | None = None) -> Tensor:
        """Return a function's result, averaged over any noise that the points lack."""
        noisy, chance = self.with_noise(points, function.names, used)
        values = function(noisy, used)
        if noisy is points:
            return values
        return weighted(chance.view(chance.shape + (1,) * len(function.shape)), values).sum(0)

    def chance(self, points: Points, names: Iterable[str], used: Tensor | None = None) -> Tensor:
        """Return the joint chance of the values that the points have of these shocks or noises.

        A continuous one counts as 1.
        """
        total, laws = _ONE, self.model.shocks | self.model.noise
        for name in names:
            index, law = points.index[name], laws[name]
            if name in self.model.chances:
                chances = self.model.chances[name].valid(points, used)
                shape = np.broadcast_shapes(index.shape, chances.shape[:-1])
                picked = chances.expand(*shape, -1).gather(-1, index.expand(shape)[..., None])
                total = weighted(total, picked[..., 0])
            elif isinstance(law, Finite):
                total = weighted(total, law.weights[index])
        return total

    def terminal(self, points: Points) -> Tensor:
        """Return the value after the last period."""
        terminal = self.model.terminal
        return terminal(points) if isinstance(terminal, Function) else terminal

    def outcomes(self, names: Collection[str]) -> int:
        """Return the number of joint outcomes of the noises among `names`."""
        return math.prod(map(len, self._fixed_weights(names).values()))

    def with_noise(
        self, points: Points, names: Collection[str], used: Tensor | None = None
    ) -> tuple[Points, Tensor]:
        """Return the points at each outcome of the noises among `names`, and their chances.

        The outcomes lie on a new first axis. Noises that the points have are left as they are, and
        if there are no others, there is no new axis.
        """
        noise = [name for name in self.model.noise if name in names and name not in points]
        if not noise:
            return points, _ONE
        draws, chance = self._cached_outcomes(noise, len(points.shape))
        noisy = self.drawn(points, noise, draws)
        if varying := [name for name in noise if name in self.model.chances]:
            chance = weighted(chance, self.chance(noisy, varying, used))
        return noisy, chance

    def _cached_outcomes(self, noise: list[str], ndim: int) -> tuple[Draws, Tensor]:
        numbers = [*self._fixed_weights(noise).values(), *self.stand_ins.outcomes.values()]
        if torch.is_grad_enabled() and any(x.requires_grad for x in numbers):  # for a fresh graph
            return self._all_outcomes(noise, ndim)
        key = (*noise, ndim)
        if key not in self._outcome_cache:
            self._outcome_cache[key] = self._all_outcomes(noise, ndim)
        return self._outcome_cache[key]

    def _all_outcomes(self, noise: list[str], ndim: int) -> tuple[Draws, Tensor]:
        """Return these noises' joint outcomes and their fixed weights, before `ndim` more axes."""
        weights = self._fixed_weights(noise)
        axes = {name: len(x) for name, x in weights.items()}
        index = unravelled(torch.arange(size(axes)), axes)
        chance = torch.stack([weights[name][i] for name, i in index.items()]).prod(0)
        # An outcome that cannot happen must not count, whatever the functions give there.
        possible, shape = chance > 0, (-1, *[1] * ndim)
        draws = {name: i[possible].view(shape) for name, i in index.items()}
        for name, values in self.stand_ins.outcomes.items():
            if name in noise:
                draws[name] = values[draws[_STAND_IN]]
        return draws, chance[possible].view(shape)

    def _fixed_weights(self, names: Collection[str]) -> dict[str, Tensor]:
        """Return the weights along each axis of these noises, or 1 where a function gives them."""
        weights = {}
        for name, law in self.model.noise.items():
            if name in names and name in self.stand_ins.outcomes:
                weights[_STAND_IN] = self.stand_ins.weights
            elif name in names and isinstance(law, Finite):
                weights[name] = torch.ones_like(law.weights) if law.function else law.weights
        return weights

    def drawn(self, points: Points, names: Iterable[str], draws: Draws) -> Points:
        """Return the points with these shocks or noises, at their drawn values."""
        for name in names:  # in order, since the weights of one may take another
            draw = draws[name]
            if name in self.model.chances and draw.is_floating_point():  # still a uniform number
                draw = at_quantile(self.model.chances[name].valid(points), draw)
            if name in self.model.values:
                points = points.plus(index={name: draw})
            else:
                points = points.plus(values={name: draw})
        return points

    def moved(self, points: Points, names: Iterable[str], draws: Draws) -> Points:
        """Return these states' next values, from points that have their choices and their noise."""
        after = Points(self.model, {})
        for name in names:
            after = after | self.laws[name].draw(points, draws)
        return after

    def arrived(self, points: Points, after: Points, draws: Draws) -> Points:
        """Return the next period's states `after`, with its t and any shocks that were drawn."""
        shocks = [name for name in self.model.shocks if name in draws]
        if self.model.horizon is None:
            return self.drawn(after, shocks, draws)
        t = points.index["t"] + 1
        # Weights have no value after the last period, and `terminal` takes none that need it.
        within_horizon = after.plus({"t": t.clamp(max=self.model.horizon - 1)})
        return self.drawn(within_horizon, shocks, draws).plus({"t": t})

    def advance(self, points: Points, draws: Draws, held: Collection[str] = ()) -> Points:
        """Return the next period, from points that have their choices and their noise.

        The states that are `held` are left out.
        """
        after = self.moved(points, [name for name in self.laws if name not in held], draws)
        return self.arrived(points, Points(self.model, {}, {}, points.shape) | after, draws)

    @torch.no_grad()
    def require_numbers(self, points: Points, used: Tensor | None = None) -> None:
        """Raise if a function gives NaN, or another value out of range, at a feasible choice."""
        model, feasible = self.model, self.feasible(points)
        used = torch.tensor(True) if used is None else used
        allowed = used if feasible is None else used & feasible
        for function in model.followed:  # a given policy must be valid even where it is infeasible
            self._require_in_range(function, points, used)
        weights = [function for name, function in model.chances.items() if name not in model.states]
        for function in (*weights, model.reward):
            self._require_in_range(function, points, allowed)
        # Nothing follows a reward of −∞, and no move follows an end.
        allowed = allowed & (self.reward(points) > -math.inf)
        if model.ends is not None:
            self._require_in_range(model.ends, points, allowed)
        for move in (model.beta, model.growth, *model.transitions.values()):
            if isinstance(move, Function):
                self._require_in_range(move, points, allowed, unless=model.ends)

    def _require_in_range(
        self, function: Function, points: Points, counts: Tensor, unless: Function | None = None
    ) -> None:
        """Raise if a function is out of range where it `counts`, `unless` the process ends."""
        noisy, chance = self.with_noise(points, names_of(function, unless))
        bad = function.out_of_range(function(noisy)) & (chance != 0) & counts
        if unless is not None and bad.any():
            bad = bad & (Discount(ends=unless).factor(noisy) != 0)
        if bad.any():
            refuse_result(function, noisy.first(bad))

    def require_possible(self, points: Points, what: str) -> None:
        """Raise if any point is not `possible`. The message begins with `what`."""
        if self.model.possible is not None and not (possible := self.model.possible(points)).all():
            names = [n for n, x in self.model.variables.items() if x.kind in ("period", "state")]
            raise ValueError(
                f"{what} {points.first(~possible).described(names)}, where possible is false."
            )


def refuse_result(function: Function, point: Points) -> None:
    """Raise for a function whose result at this point is out of its range."""
    result = point.text(function(point), function.result)
    fact, remedy = f"{function.label} is {result} at {point.described()}", function.within.demand
    if any(name in point for name in (*point.model.choices, *point.model.intervals)):
        fact += ", which is feasible"
        remedy += ", or rule that choice out with feasible"
    message = f"{fact}. {remedy}."
    if function.label == "reward" and "EpsteinZin" in function.within.demand:
        message += " The reward is consumption itself, and not its utility."
    raise ValueError(message)


def refuse_dead_end(state: Points) -> None:
    """Raise for a state at which no choice has a finite value."""
    raise ValueError(
        f"No choice is feasible at {state.described()}. Each state needs one whose reward is above "
        "−inf, and which avoids any terminal value of −inf. Check feasible, narrow the range of "
        "the states, or leave this one out with possible."
    )
