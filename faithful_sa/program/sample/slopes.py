"""T̂ for continuous choices: draw the next Markov states and shocks, and then choose.

Nodes that differ only in what was chosen share their draws. So each sample of w is a smooth
function along the grid, of which the sampled slopes are the true slopes.
"""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.core.inputs import operand
from faithful_sa.program.continuation.spline import REPLICA, Spline
from faithful_sa.program.expectation.drawn import DrawnRows
from faithful_sa.program.expectation.sampler import range_of_draws
from faithful_sa.program.expectation.slopes import terminal_layers
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.maximise.conditions.maximiser import FirstOrderConditions
from faithful_sa.program.maximise.selection import FirstApplicable
from faithful_sa.program.sample.base import Exact, contraction, grid_warnings
from faithful_sa.program.sample.pointwise import BackwardOnDraws
from faithful_sa.program.sample.reference import Reference
from faithful_sa.program.solve.continuous import Estimated
from faithful_sa.program.solve.finite_horizon import backward_induction
from faithful_sa.program.solve.newton_on_w import FOR_A_START
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage

# Draws that stand in for continuous shocks: in the start, in a start that is also the reference
# of a certainty equivalent, and in a decoding.
_START_DRAWS, _REFERENCE_DRAWS, _DECODING_DRAWS = 16, 64, 64
_ASTRAY = 0.5  # of the values' size: a run that moves most of them this far has gone wrong


class SlopeOracle(BackwardOnDraws):
    """It starts from the solution under a few fixed draws, since a w of 0 has no useful slopes."""

    has_solved_start = True  # so its last digits change with the solver
    resolution = 1e-4  # a search leaves noise in each slope

    @torch.no_grad()
    def __init__(self, stage: Stage, exact: Exact, batch: int, stratified: bool) -> None:
        spline, additive = stage.on_grid, stage.preferences.additive
        assert isinstance(spline, Spline)
        self._spline = spline
        self._rough = spline.with_draws(_START_DRAWS if additive else _REFERENCE_DRAWS, 0)
        start, reference = _solved(Stage(self._rough)), None
        if not additive:
            horizon = 1 / (1 - contraction(stage, None)[0])
            reference = Reference.around(self._rough, start[0], self._rough_v(start), horizon)
        stage = Stage(spline, FirstApplicable(spline).pointwise())
        own = None if exact is None else partial(_image, stage)
        super().__init__(stage, start, own, batch, stratified, reference)
        # The test for stability needs order, which slopes do not keep.
        self.contracts = self.contracts or not additive

    @property
    def width(self) -> int:
        return self.start.numel() * self.batch * self._spline.choices.count * self._spline.cost

    def bar(self, w: Tensor) -> Tensor:
        layer = -self.start.ndim
        return self.scale.value_layers(w.movedim(layer, 0)).movedim(0, layer).to(w)

    def unbar(self, w: Tensor) -> Tensor:
        layer = -self.start.ndim
        return self.scale.iterate_layers(w.movedim(layer, 0)).movedim(0, layer).to(w)

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[DrawnRows]:
        return [self._drawn(rng, 1, replicas) for _ in range(steps)]

    def decode(self, w: Tensor) -> Tensor:
        return self._decoded(self._spline, w)

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        return self._decoded(self._spline.with_draws(_DECODING_DRAWS, seed), w)

    @torch.no_grad()
    def spread(self, w: Tensor) -> Tensor:
        v, span = self._rough_v(self.bar(w)), torch.zeros_like(self.start)
        if self.reference is None:
            span[0] = range_of_draws(Summed(self._rough), v).view(span[0].shape)
        else:
            span[0] = self.reference.spread(v)
        return span

    @torch.no_grad()
    def warnings(self, w: Tensor) -> list[FaithfulWarning]:
        found = [] if self.reference is None else self.reference.warnings(w[0], self.batch)
        w, start = self.bar(w), self.start[0]
        sizes = start.abs() + (start - start.median()).abs().median()
        if ((w[0] - start).abs() / sizes).median() <= _ASTRAY:
            return found + grid_warnings(Stage(self._spline.with_draws(_DECODING_DRAWS, 0)), w)
        astray = (
            "The run ended far from the solution under a few fixed draws, at which it began, so v "
            "may be far off. Noise can do that where the value falls steeply, as towards −∞. "
            "Raise the oracle's batch, or use RobbinsMonro() or solve."
        )
        return [*found, AccuracyWarning(astray)]

    def _drawn(self, rng: np.random.Generator, steps: int, replicas: int) -> DrawnRows:
        spline, horizon = self._spline, self.stage.model.horizon
        states, goes_on, _ = self._arrival(rng, steps, replicas)
        replica = torch.arange(replicas).repeat_interleave(self._entries)
        states = spline.on_knots(states).plus({REPLICA: replica})
        terminal = torch.zeros(spline.layers, *goes_on.shape, dtype=torch.float64)
        if horizon is not None:
            after_last = states.plus({"t": torch.tensor(horizon)})
            terminal = terminal_layers(spline, after_last) * (1 - goes_on)
        draw, place = goes_on.nonzero().unbind(1)
        rows = states.take((draw, place))
        return DrawnRows(replicas, self._scale_of(replicas), rows, draw, place, terminal)

    def _for_stage(self, w: Tensor) -> Tensor:
        return w.reshape(-1, self._spline.layers, self._entries).transpose(0, 1)

    def _rough_v(self, w: Tensor) -> Tensor:
        """Return v at the knots, under the few draws."""
        maximum = FirstApplicable(self._rough).pointwise().maximise(w)
        return maximum.layers(by_node=False)[0].view(tuple(self._rough.grid.cells.values()))

    def _decoded(self, spline: Spline, y: Tensor) -> Tensor:
        w = self.bar(operand(y, self.start.shape, "w"))
        # A drawn w has noise, for which the search's spline is the safer one.
        stage = Stage(spline, FirstApplicable(spline, {FirstOrderConditions: "w was drawn"}))
        parts = [Policy(stage, x).values(x) for x in w.reshape(-1, *self.start.shape)]
        return torch.stack(parts).view(w.shape[: w.ndim - self.start.ndim] + parts[0].shape)


def _image(stage: Stage, w: Tensor) -> Tensor:
    """Return the mean of the oracle's draws. It is T, with the choices made as the oracle's are."""
    expectation, shape = stage.expectation, stage.on_grid.shape
    parts = [
        expectation.over_chains(stage.backward(x).values)
        for x in w.double().reshape(-1, math.prod(shape))
    ]
    return torch.stack(parts).view(w.shape).to(w)


def _solved(stage: Stage) -> Tensor:
    """Return w, accurately enough for a start."""
    if stage.model.horizon is not None:
        return backward_induction(stage)[0]
    zero = torch.zeros(math.prod(stage.on_grid.shape), dtype=torch.float64)
    return Estimated(stage).solved(zero, FOR_A_START).w.view(stage.on_grid.shape)
