"""The residual T̂w − w of a user's oracle at an estimate, over draws that the run never saw.

Its mean is 0 at the root, so it tests any run whatever the solver. The draws fall into groups,
whose scatter gives its standard error. Along a chain, a group is a stretch of the trajectories.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Self

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling import streams
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.pool import pool
from faithful_sa.sampling.rollout import Rollout
from faithful_sa.sampling.samples import is_controlled, leaves
from faithful_sa.solvers.base import State
from faithful_sa.solvers.sampled.blockwise import Blockwise, most_steps
from faithful_sa.solvers.sampled.stochastic_loop import Phase, PhaseResult
from faithful_sa.user_oracle.intervals.residuals import GROUPS, ROUNDING, TINY, Residuals, scatter
from faithful_sa.user_oracle.newton.jacobian import MOST_ENTRIES, whitening

_PIECES = 8  # of each group along a chain, to see whether a group outlasts the chain's memory
# A group's variance over what independent pieces would give. At 3, intervals are a tenth too short.
_MOST_PERSISTENCE = 3.0
_FEWEST_IN_EFFECT = 8  # draws from which an entry's variance may come, without a warning
_LEAST_VARIANCE = 1e-6  # of that of independent draws: pieces that vary less have no noise to test
_SAME_MEAN_SQUARE = 1e-9  # the relative difference that summing in another order can make


@dataclass(frozen=True, kw_only=True)
class _Summing(Blockwise):
    """A solver that stays at its start, and sums the residuals there.

    As a solver it runs on the usual loop, and gets checkpoints and a progress bar. It keeps a sum
    for each *cell*, which is a group of independent draws, or a piece of a group along a chain.
    """

    steps: int
    dependent: bool

    def init(self, oracle: Oracle, w: Tensor) -> State:
        entries, cells = w[0].numel(), GROUPS * (_PIECES if self.dependent else 1)
        pairs = (entries, entries) if entries <= MOST_ENTRIES else (0, 0)
        shapes = {
            "sums": (cells, entries),
            "counts": (cells,),
            "squares": (entries,),
            "fourth_powers": (entries,),
            "products": pairs,
        }
        return {"w": w} | {name: w.new_zeros(shape).double() for name, shape in shapes.items()}

    def absorb(self, oracle: Oracle, state: State, draws: Minibatch, before: int) -> None:
        replicas = len(state["w"])
        residuals = draws.residuals(state["w"][0].reshape(-1).double())
        row = before * replicas + torch.arange(draws.rows, device=residuals.device)
        cell = self._cell_of(row, replicas)
        state["sums"].index_add_(0, cell, residuals)
        state["counts"] += cell.bincount(minlength=len(state["counts"]))
        state["squares"] += residuals.square().sum(0)
        state["fourth_powers"] += residuals.square().square().sum(0)
        if len(state["products"]):
            state["products"] += residuals.T @ residuals

    def _cell_of(self, row: Tensor, replicas: int) -> Tensor:
        """Return the cell of each row, where rows count all replicas' draws, step by step."""
        rows = self.steps * replicas
        if not self.dependent:
            return row * GROUPS // rows
        # Lay the replicas' trajectories end to end, and cut that line into groups.
        place = row % replicas * self.steps + row // replicas
        group = place * GROUPS // rows
        piece = place * max(GROUPS, replicas) * _PIECES // rows % _PIECES
        return group * _PIECES + piece


@dataclass(frozen=True, eq=False)
class FreshDraws(Residuals):
    """The sums of the fresh draws' residuals at w. `phase` can make the same draws again."""

    phase: Phase
    end: PhaseResult
    w: Tensor  # the estimate, flat and in float64

    @classmethod
    def after(cls, run: Phase, end: PhaseResult, w: Tensor, share: float, dependent: bool) -> Self:
        """Make that `share` of as many draws as the run took. A chain goes on where it ended."""
        steps = math.ceil(max(share * run.steps, GROUPS * _PIECES / run.replicas, _PIECES))
        solver, stream = _Summing(steps=steps, dependent=dependent), (run.stream[0], streams.CHECK)
        phase = replace(run, solver=solver, steps=steps, stream=stream, previous=end.last_sample)
        return cls(phase, phase.run(w), w.reshape(-1).double())

    def moved(self, by: Tensor) -> Self:
        """Return the sums of the same draws at the point w + `by`."""
        like, phase = self.end.state["w"][0], replace(self.phase, store=None)
        w = (self.w + by).to(like)
        return type(self)(phase, phase.run(w.view_as(like)), w.double())

    @property
    def rows(self) -> int:
        return self.phase.steps * self.phase.replicas

    @property
    def oracle(self) -> Oracle:
        return self.phase.oracle

    @property
    def like(self) -> Tensor:
        return self.end.state["w"][0]

    @property
    def mean(self) -> Tensor:
        return self.end.state["sums"].sum(0) / self.rows

    @property
    def mean_square(self) -> Tensor:
        return self.end.state["squares"] / self.rows

    def deviations(self, groups: int = GROUPS) -> Tensor:
        """Return each group's deviation from the mean, as `Residuals.deviations` scales it."""
        sums = self.end.state["sums"].view(groups, -1, len(self.w)).sum(1)
        counts = self.end.state["counts"].view(groups, -1).sum(1, True)
        return (sums - counts * self.mean) / (counts * self.rows).sqrt()

    def standard_error(self) -> Tensor:
        # A few groups can miss a rare outcome that the scatter of single draws shows.
        of_draws = (self.mean_square / self.rows).sqrt().clamp(min=TINY)
        return torch.maximum(scatter(self.deviations()), of_draws)

    def scores(self, travelled: Tensor) -> Tensor:
        """Return the size of the mean in standard errors, for each entry and along a few axes.

        An error can be too small to show in any one entry. So we also look along the way that the
        run has `travelled`, along a constant, and along the axes that whiten the noise.
        """
        mean, deviations = self.mean, self.deviations()
        axes = torch.stack([travelled, torch.ones_like(mean)])
        products = self.end.state["products"]
        if len(products):  # a large w has none
            white = whitening(products[None] / self.rows, torch.full_like(mean, TINY)[None])[0]
            axes = torch.cat([axes, white])
        along = axes @ mean / scatter(deviations @ axes.T).clamp(min=TINY)
        return torch.cat([mean / self.standard_error(), along]).abs()

    def mixes_slowly(self) -> bool:
        """Return whether groups scatter far more than independent pieces would make them."""
        cells = len(self.end.state["sums"])
        by_group, by_piece = scatter(self.deviations()), scatter(self.deviations(cells))
        noisy = by_piece**2 > _LEAST_VARIANCE * self.mean_square / self.rows
        return bool((noisy & (by_group**2 > _MOST_PERSISTENCE * by_piece**2)).any())

    def is_dominated_by_few(self) -> bool:
        """Return whether some entry's variance comes from just a few draws."""
        squares, fourth_powers = (self.end.state[name] for name in ("squares", "fourth_powers"))
        above_rounding = squares.sqrt() > ROUNDING * self.precision * self.w.abs()
        return bool((above_rounding & (squares**2 < _FEWEST_IN_EFFECT * fourth_powers)).any())

    def never_varies(self, start: Tensor) -> bool:
        """Return whether the oracle draws something, and yet every step has the same residuals.

        They must be the same at `start` too, since noise may vanish at the root.
        """
        if is_controlled(self.oracle):  # its samples may well be the same function of w each time
            return False
        replicas = self.phase.replicas
        draws = next(self.minibatches(max(GROUPS, _PIECES * replicas)))
        here, there = (
            draws.residuals_or_nan(w).view(-1, replicas, len(w)) for w in (self.w, start)
        )
        if len(here) == 1 or (here != here[0]).any() or (there != there[0]).any():
            return False
        first_square = here[0].square().mean(0)
        later_too = torch.allclose(first_square, self.mean_square, rtol=_SAME_MEAN_SQUARE, atol=0)
        # An oracle with no noise may draw a placeholder, such as None or 0.
        parts = leaves(next(self.phase.past(1).samples()))
        return later_too and not all(isinstance(part, int | str) for part in parts)

    @cached_property
    def pool(self) -> Minibatch:
        if is_controlled(self.oracle):
            return next(self.minibatches(self.rows))
        past = self.phase.past(self.phase.steps)
        return pool(self.oracle, past.samples, past.steps, self.end.state["w"])

    def minibatches(self, rows: int) -> Iterator[Minibatch]:
        phase, like = self.phase, self.end.state["w"]
        if is_controlled(self.oracle):
            yield from self._rollouts(rows)
            return
        samples = phase.past(min(math.ceil(rows / phase.replicas), phase.steps)).samples()
        while block := list(islice(samples, most_steps(phase.replicas, phase.sample_size))):
            yield Minibatch(self.oracle, block, like)

    def _rollouts(self, rows: int) -> Iterator[Rollout]:
        """Yield the phase's own blocks. None is cut short, which would hide part of the slope."""
        phase, like = self.phase, self.end.state["w"]
        rng, previous = generator(phase.seed, *phase.stream), phase.previous
        for first, last in phase.blocks(0):
            draws = Rollout(self.oracle, rng, previous, last - first, like)
            yield draws
            if last * phase.replicas >= min(rows, self.rows):
                return
            draws.residuals(self.w)  # this runs the chain at w, which sets `last`
            previous = draws.last
