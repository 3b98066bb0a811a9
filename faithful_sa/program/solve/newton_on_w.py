"""Newton's method on w and its slopes: what its loops for the conditions and the search share."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.program.expectation.slopes import SummedWithSlopes
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.points import Points
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.sweepable import Sweepable
from faithful_sa.solvers.exact.damped_newton import Trial, by_sweeps

# Residuals, as shares of each entry's size.
FOR_A_START = 1e-5  # is enough for a solution that only starts another
NEAR = 1e-3  # from here on, choices are made precisely
FAILED = 1e-2  # above this, a solver has failed


class NewtonOnW:
    """The equation w = Fw of a stage without a horizon, whose w is a spline."""

    def __init__(self, stage: Stage) -> None:
        assert isinstance(stage.expectation, SummedWithSlopes)
        self.stage, self.expectation = stage, stage.expectation
        self.spline = stage.expectation.continuation

    @property
    def zero(self) -> Tensor:
        """A flat w of 0, which stands for no start at all."""
        return torch.zeros(math.prod(self.spline.shape), dtype=torch.float64)

    @property
    def falls_without_bound(self) -> bool:
        """Whether the value goes to −∞ like a power, at an end of the grid."""
        return self.spline.pole is not None and self.spline.pole.power < 0

    def trial(self, step: Step, in_logs: bool = False) -> Trial:
        """Return the residual at this step, with the step as its details.

        With `in_logs`, the equation is log w = log Fw in each layer that keeps one sign. An Euler
        equation is nearly linear in those, so that steps from afar go well.
        """
        w, image, maximum = step.w, self.expectation.over_chains(step.values), step.maximum
        assert isinstance(maximum, ContinuousMaximum)
        size = self.spline.sizes(w.abs().maximum(image.abs()), maximum.measures_slopes).view(-1)
        residual, ratio, logs = image - w, torch.ones((), dtype=torch.float64), None
        if in_logs:
            logs = self._keeps_its_sign(w, image)
            ratio = (w / image).where(logs, 1)
            residual = torch.where(logs, -w * ratio.log(), residual)
            size = size * ratio.clamp(max=1)
        solver = by_sweeps(
            self.expectation.sites, lambda: self.linearised(step).M, ratio.numpy(), size
        )
        return Trial(residual, solver, step, size, in_logs=logs)

    def in_domain(self, trial: Trial) -> Trial:
        """Return the trial, refused if its w has values that the preferences cannot have."""
        values = trial.details.w.view(self.spline.shape)[0]
        return replace(trial, accepted=bool(self.stage.preferences.values.holds(values).all()))

    def linearised(self, step: Step) -> Sweepable:
        """Return the derivative of F."""
        jacobian = self.stage.linearise(step)
        assert isinstance(jacobian, Sweepable)
        return jacobian

    def guess(self) -> Tensor:
        """Return a first w. Where v must be positive, it has the shape of a middling reward."""
        spline, choices, expectation = self.spline, self.spline.choices, self.expectation
        if spline.preferences.values.holds(torch.zeros(())):
            return self.zero

        def reward(rows: Points) -> Tensor:
            chosen, _ = spline.intervals.choosing(choices.repeated(rows), spline.intervals.middle)
            rewards = spline.period.reward(chosen).expand(chosen.shape).nan_to_num(0, 0, 0)
            return rewards.reshape(len(rows), -1).amax(1)

        parts = [
            torch.stack([reward(rows), *(reward(probe) for probe, _ in spline.probes(rows))])
            for rows in spline.rows(spline.grid.cells, choices.count)
        ]
        v = torch.cat(parts, 1)
        v = v.where((v > 0).all(0), v.abs().mean() or 1.0)
        return expectation.over_chains(expectation.over_shocks(expectation.with_slopes([*v])))

    def _keeps_its_sign(self, w: Tensor, image: Tensor) -> Tensor:
        """Return the entries that are not 0, in layers of one sign.

        Values count only if they must be positive, since their level is otherwise arbitrary.
        """
        both = torch.cat([x.view(self.spline.layers, -1) for x in (w, image)], 1)
        one_sign = (both.amin(1) >= 0) | (both.amax(1) <= 0)
        one_sign[0] &= not self.stage.preferences.values.holds(torch.zeros(()))
        return one_sign.repeat_interleave(len(w) // len(one_sign)) & (w * image.sign() != 0)
