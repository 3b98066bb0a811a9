"""What the oracles of a declared model share."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.errors import FaithfulWarning
from faithful_sa.core.inputs import operand
from faithful_sa.program.expectation.scale import Scale
from faithful_sa.program.model.points import size
from faithful_sa.program.results.remarks import remarks
from faithful_sa.program.sample.reference import Reference
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage
from faithful_sa.sampling import coupling
from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.pilot import Pace

Exact = Callable[[Tensor], Tensor] | None  # T or S, if the outcomes can be summed

_CHECK_DRAWS = 256  # that stand in for continuous shocks, while the grid's edges are checked
_MOST_CHECKED = 2**27  # action values, up to which a pass is spent on that check


def contraction(stage: Stage, reference: Reference | None) -> tuple[float, bool]:
    """Return the β that solvers tune themselves from, and whether every sample contracts."""
    if reference is not None:
        return 1 - 1 / reference.horizon, False
    horizon, largest_beta, _ = discounting(stage.on_grid)
    if math.isinf(horizon):
        raise ValueError(
            "With beta = 1, a Program can be sampled only if every policy ends. Use solve, a beta "
            "below 1, or a Simulator."
        )
    beta = largest_beta if stage.model.shifts else 1 - 1 / max(horizon, 1)
    return beta, largest_beta < 1 or stage.model.horizon is not None


def stage_to_check(stage: Stage) -> Stage | None:
    """Return the stage on which to check the grid's edges, or None if that would be costly."""
    table = stage.on_grid.with_draws(_CHECK_DRAWS, 0)
    each = max(table.choices.count * table.cost, table.split.whole.cost(table.grid))
    return Stage(table) if size(table.grid.cells) * each <= _MOST_CHECKED else None


@torch.no_grad()
def grid_warnings(stage: Stage | None, w: Tensor) -> list[FaithfulWarning]:
    """Return the warnings that `solve` would give about the policy at w."""
    return [] if stage is None else list(remarks(Policy(stage, w), with_coarseness=False).warnings)


class StageOperator(Operator):
    """An oracle of a stage. Solvers see its iterate y on the `scale`, and results show w.

    Attributes:
        reference: that of the scale, under recursive preferences. Otherwise it is None, and y is w.
    """

    stage: Stage
    reference: Reference | None
    scale: Scale

    def _set_stage(self, stage: Stage, exact: Exact, reference: Reference | None) -> None:
        self.stage, self._exact, self.reference = stage, exact, reference
        self.scale = Scale() if reference is None else reference.scale
        self.stretch = 1.0 if reference is None else reference.stretch

    def bar(self, w: Tensor) -> Tensor:
        return self.scale.value(w)

    def unbar(self, w: Tensor) -> Tensor:
        return self.scale.iterate(w)

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._exact is None else self.unbar(self._exact(self.bar(w)))

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        y, replicas = operand(w, self.start.shape, "w"), getattr(sample, "order", sample).replicas
        if y.shape[: y.ndim - self.start.ndim] not in ((), (1,), (replicas,)):
            raise ValueError(
                f"w has shape {tuple(y.shape)}, but the sample is for {replicas} replicas."
            )
        return self.image(sample, self.prepare(y.expand(replicas, *self.start.shape)))

    def warnings(self, w: Tensor) -> list[FaithfulWarning]:
        found = [] if self.reference is None else self.reference.warnings(w, self.batch)
        return found + grid_warnings(stage_to_check(self.stage), self.bar(w))


class DrawingOperator(StageOperator):
    """An oracle that calls the user's functions at each draw."""

    costly = True

    def __init__(
        self,
        stage: Stage,
        start: Tensor,
        exact: Exact,
        batch: int,
        stratified: bool,
        reference: Reference | None = None,
        biased: bool = False,
    ) -> None:
        super().__init__(start=start, batch=batch, biased=biased)
        self._set_stage(stage, exact, reference)
        self.beta, self.contracts = contraction(stage, reference)
        self.stratified, self.size_of_v = bool(stratified), size(stage.grid.axes)
        self._entries = size(stage.on_grid.split.axes)  # of one layer of w
        self._samplers: dict[int, Any] = {}  # for the last number of replicas

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_samplers": {}}  # they hold closures, and are made again

    def __repr__(self) -> str:
        return super().__repr__() + (", stratified" if self.stratified else "")

    @property
    def shifts(self) -> bool:
        # A constant moves a spline's values, but not its slopes.
        return self.stage.model.shifts and not self.stage.model.intervals

    @cached_property
    def pace(self) -> Pace:
        return coupling.pace(self) if self.reference is None else Pace(self.worst_horizon)

    def prepare(self, w: Tensor) -> Tensor:
        return self.bar(w).clone(memory_format=torch.contiguous_format)

    def _sampler(self, replicas: int, make: Callable[[Tensor], Any]) -> Any:
        """Return the sampler that `make` makes from all replicas' entries."""
        if replicas not in self._samplers:
            self._samplers = {replicas: make(torch.arange(self._entries).repeat(replicas))}
        return self._samplers[replicas]
