"""The continuation and the maximiser of a `Stage` whose w is a network."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.continuation import Fitted
from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.guess import Guess
from faithful_sa.fitting.continuous.network import Network
from faithful_sa.fitting.continuous.post_decision import PostDecision
from faithful_sa.fitting.paths import Paths, balanced, in_pieces
from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.grid.intervals import Intervals
from faithful_sa.program.maximise.base import Maximiser, Maximum
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.points import Points

# With so few continuous choices, rivals are cheap, and may find a higher peak than the guess's.
_FEW_CHOICES, _RIVALS = 2, 4
_OFF_THE_FACES = 1e-4  # a guess keeps this far from a face, where the reward may be very steep
_RESCUE_POINTS, _RESCUE_LOG_ODDS = 32, 9.0  # tried where the guess is infeasible, out to these odds
_ROWS_AT_ONCE = 4096  # more would leave the processor's cache


class PeriodFit(NamedTuple):
    """What is learned for one period: w, and a guess of the choices that are best for it."""

    network: Network
    guess: Guess


class NetworkContinuation(Fitted):
    """A continuation value that is read at points of the unit cube. Each w is a `PeriodFit`."""

    def __init__(self, paths: Paths) -> None:
        # Each network selects its own inputs, so it is handed the points themselves.
        super().__init__(paths, lambda points: points, steered=True)
        self.intervals, self.post_decision = Intervals(paths.period), PostDecision(paths)

    def prepare(self, w: PeriodFit) -> Any:
        return lambda points: w.network(self.z(w, points))

    def z(self, w: PeriodFit, points: Points) -> Tensor:
        """Return the post-decision state at points with all their choices, as w reads it."""
        return self.post_decision(points, w.network.selection)

    def objective(self, w: PeriodFit, rows: Points) -> newton.Objective:
        """Return q as a function of the cube, at rows that have their listed choices."""

        def q(cube: Tensor) -> Tensor:
            chosen, empty = self.intervals.choosing(rows, cube)
            values = self.options(chosen).values(self.prepare(w))
            invalid = ~values.isfinite() if empty is None else ~values.isfinite() | empty
            return values.masked_fill(invalid, -math.inf)

        return q


class NewtonFromGuess(Maximiser):
    """Climbs to the best continuous choices from a learned guess, for each listed choice."""

    name = "Newton's method from a guess"

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return isinstance(continuation, NetworkContinuation)

    def maximise(
        self, w: Any, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> "ClimbedMaximum":
        return ClimbedMaximum(self.continuation, w, precise)


class ClimbedMaximum(ListedMaximum):
    """The best listed choices at w, each with its continuous choices at their peak.

    If it is not `precise`, the guess stands for the peak.
    """

    continuation: NetworkContinuation

    def __init__(self, continuation: NetworkContinuation, w: PeriodFit, precise: bool) -> None:
        super().__init__(continuation, w)
        self._precise = precise

    @torch.no_grad()
    def peaks(self, states: Points) -> newton.Peak:
        """Return the peaks at rows of states, with the axes (row, listed choice)."""
        pieces = in_pieces(states, _ROWS_AT_ONCE // self.choices.count)
        peaks = [self._peaks(piece) for piece in pieces]
        return newton.Peak(*map(torch.cat, zip(*peaks, strict=True)))

    def value_at(self, states: Points) -> Tensor:
        """Return v at rows of states. By the envelope theorem, its slopes hold the cube still."""
        cube, q, _ = self.peaks(states)
        v = self.choices.value(q, -1)
        if not (torch.is_grad_enabled() and states.requires_grad):
            return v
        chance = self.choices.probabilities(q, -1).nan_to_num()
        row, listed = ((chance > 0) & q.isfinite()).nonzero().unbind(1)
        if not len(row):
            return v
        made = self.choices.choosing(states.take(row), listed)
        again = self.continuation.objective(self.w, made)(cube[row, listed])
        return v.index_add(0, row, chance[row, listed] * (again - again.detach()))

    def _again(self, w: Any) -> Self:
        return type(self)(self.continuation, w, self._precise)

    def _peaks(self, states: Points) -> newton.Peak:
        every = self.choices.repeated(states)

        def objective_of(rows: Tensor) -> newton.Objective:
            some = every if len(rows) == len(every) else every.take(rows)
            return self.continuation.objective(self.w, some)

        guess = self.w.guess(states).flatten(0, 1).nan_to_num(0.5)
        start = guess.clamp(_OFF_THE_FACES, 1 - _OFF_THE_FACES)
        f = objective_of(torch.arange(len(every)))
        if self._precise:
            start, value = newton.highest(f, _with_rivals(start))
            for rows in self._to_rescue(every, value).split(_ROWS_AT_ONCE // _RESCUE_POINTS):
                if len(rows):
                    candidates = _rescue_points(guess[rows])
                    start[rows], value[rows] = newton.highest(objective_of(rows), candidates)
            peak = newton.climb(objective_of, start, value)
        else:
            peak = newton.Peak(start, f(start), torch.zeros(len(start), dtype=torch.bool))
        return newton.Peak(*(x.unflatten(0, (len(states), -1)) for x in peak))

    def _to_rescue(self, every: Points, value: Tensor) -> Tensor:
        """Return the rows with no feasible start, unless their listed choice itself is barred."""
        lost, feasible = value == -math.inf, self.continuation.model.feasible
        if lost.any() and feasible is not None and all(name in every for name in feasible.names):
            lost = lost & feasible(every)
        return lost.nonzero()[:, 0]


def _with_rivals(guess: Tensor) -> Tensor:
    """Return the guess and, if the choices are few, some rivals of it, along a new first axis.

    A rival differs in one entry alone. Otherwise the choice that matters most would decide.
    """
    dimension = guess.shape[1]
    if dimension > _FEW_CHOICES:
        return guess[None]
    count = _RIVALS // dimension
    rivals = guess.repeat(dimension, count, 1, 1)
    for entry in range(dimension):
        rivals[entry, :, :, entry] = (torch.arange(count)[:, None] + 0.5) / count
    return torch.cat([guess[None], rivals.flatten(0, 1)])


def _lattice(count: int, dimension: int) -> Tensor:
    """Return fixed points that cover the cube evenly, with the axes (point, 1, entry)."""
    return balanced(generator(0), count, 1, dimension)


def _rescue_points(guess: Tensor) -> Tensor:
    """Return points all over the cube, and between the guess and the lowest and highest corners."""
    rows, dimension = guess.shape
    odds = torch.linspace(-_RESCUE_LOG_ODDS, _RESCUE_LOG_ODDS, _RESCUE_POINTS // 2)
    shares, guess = odds.double().sigmoid()[:, None, None], newton.inside(guess)
    spread = (_RESCUE_LOG_ODDS * (2 * _lattice(_RESCUE_POINTS, dimension) - 1)).sigmoid()
    parts = [guess * shares, 1 - (1 - guess) * shares, spread.expand(-1, rows, -1)]
    return newton.inside(torch.cat(parts))
