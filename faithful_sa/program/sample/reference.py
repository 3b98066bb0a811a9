"""The solution around which an oracle rescales w under recursive preferences.

It is the solution in which a few fixed draws stand in for any continuous shocks.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.expectation.sampler import extremes
from faithful_sa.program.expectation.scale import Rescaling
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.grid.chains import next_period
from faithful_sa.program.preferences import Preferences
from faithful_sa.program.solve.checks import require_full_pass
from faithful_sa.program.solve.enclosure import Enclosure
from faithful_sa.program.solve.finite_horizon import backward_induction
from faithful_sa.program.stage.stage import Stage

_DRAWS = 256  # that stand in for continuous shocks, with listed choices
_LARGEST_EXPONENT = 700  # exp overflows in float64 just above 709
_RARE = 100  # a `stretch` of this many batches earns a warning


@dataclass(frozen=True, eq=False)
class Reference:
    """
    Attributes:
        scale: the change from w to the iterate y.
        rough: the continuation with the few draws, and `v` the solution at its cells.
        horizon: the periods over which errors add up.
        stretch: the greatest mean square of one draw of w^(1−γ) or exp(−θ w), over its square.
    """

    scale: Rescaling
    rough: OnGrid
    v: Tensor
    horizon: float
    stretch: float

    @classmethod
    @torch.no_grad()
    def of(cls, stage: Stage, start: Tensor) -> "Reference | None":
        """Solve a model with listed choices from this start. Additive preferences need none."""
        if stage.preferences.additive:
            return None
        require_full_pass(stage.on_grid)
        rough = Stage(stage.on_grid.with_draws(_DRAWS, 0, tails=True))
        if stage.model.horizon is not None:
            w, maximum = backward_induction(rough)
            return cls.around(rough.on_grid, w, maximum.best.value, stage.model.horizon)
        loop = Enclosure(rough)
        u = loop.solved(loop.entered(start))
        w, maximum, _ = loop.step_at(u)
        horizon = loop.amplification(u).max().item()
        return cls.around(rough.on_grid, w.view(start.shape), maximum.best.value, horizon)

    @classmethod
    def around(cls, rough: OnGrid, w: Tensor, v: Tensor, horizon: float) -> "Reference":
        """Return the reference with these values of w, and this v at the cells."""
        grid, preferences = rough.grid, rough.preferences
        once, twice = (
            summed.over_chains(summed.over_shocks(v))
            for summed in (Summed(rough), Summed(rough, _TwiceAsTilted(preferences)))
        )
        log_stretch = 2 * preferences.tilt * (twice - once)
        if grid.possible is not None:  # no choice leads to where the next node may be impossible
            log_stretch = log_stretch * (next_period(grid, 1 - grid.indicator()) == 0)
        stretch = log_stretch.max().clamp(0, _LARGEST_EXPONENT).exp().item()
        # Both are rounded, so that another machine tunes a solver alike.
        horizon, stretch = (float(f"{max(x, 1):.2g}") for x in (horizon, stretch))
        return cls(Rescaling(preferences, w), rough, v, horizon, stretch)

    def spread(self, v: Tensor) -> Tensor:
        """Return how far one draw can move each entry of y, given v at the cells."""
        high, minus_low = extremes(self.rough.grid, v)
        shape = self.scale.reference.shape
        highest, lowest = (self.scale.iterate(x.view(shape)) for x in (high, -minus_low))
        return (highest - lowest).clamp(min=0)

    def warnings(self, y: Tensor, batch: int) -> list[FaithfulWarning]:
        """Return what the user should know of an estimate y, without its slopes."""
        found = []
        if self.stretch > _RARE * batch:
            found.append(
                "The certainty equivalent rests on rare outcomes: at some states it takes about "
                f"{self.stretch:.0e} draws to show them. With fewer, the risk is understated. "
                "Raise the oracle's batch to a tenth of that, or use solve."
            )
        if self.scale.is_outside(y):
            found.append(
                "The noise took the estimate of the certainty equivalent's power below 0, so v may "
                "be far off. Raise the oracle's batch, or steps."
            )
        return [AccuracyWarning(text) for text in found]


class _TwiceAsTilted(Preferences):
    """Its certainty equivalent is that of the square of a draw, on the other preferences' scale."""

    def __init__(self, preferences: Preferences) -> None:
        self._preferences = preferences
        self.values = preferences.values  # type: ignore[misc]

    @property
    def tilt(self) -> Tensor:
        return 2 * self._preferences.tilt

    def aggregate(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        return self._preferences.aggregate(reward, beta, later)

    def to_scale(self, v: Tensor) -> Tensor:
        return self._preferences.to_scale(v)
