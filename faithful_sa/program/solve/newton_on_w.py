"""Newton's method on w and its slopes: what its loops for the conditions and the search share."""

import math
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.cells import in_numpy
from faithful_sa.program.continuation.spline import ALL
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

    @cached_property
    def _may_be_zero(self) -> bool:
        """Whether the preferences allow a value of 0."""
        return bool(self.stage.preferences.values.holds(torch.zeros(())))

    @property
    def falls_without_bound(self) -> bool:
        """Whether the value goes to −∞ like a power, at an end of the grid."""
        return self.spline.pole is not None and self.spline.pole.power < 0

    @np.errstate(all="ignore")
    def trial(self, step: Step, in_logs: bool = False, layers: slice = ALL) -> Trial:
        """Return the residual at this step, with the step as its details.

        With `in_logs`, the equation is log w = log Fw in each layer that keeps one sign. An Euler
        equation is nearly linear in those, so that steps from afar go well. Only the equations of
        some `layers` may count, and the others then stay as they are.
        """
        w, image, maximum = step.w, self.expectation.over_chains(step.values), step.maximum
        assert isinstance(maximum, ContinuousMaximum)
        size = self.spline.sizes(w.abs().maximum(image.abs()), maximum.measures_slopes).view(-1)
        residual, logs = image - w, self._keeps_its_sign(w, image) if in_logs else None
        ratio = np.broadcast_to(1.0, len(w))
        if logs is not None:
            x = in_numpy(w)
            ratio = np.where(logs, x / in_numpy(image), 1)
            residual = torch.from_numpy(np.where(logs, -x * np.log(ratio), in_numpy(residual)))
            size = size * torch.from_numpy(np.minimum(ratio, 1))
        derivative = partial(self.derivative, step, layers)
        if layers == ALL:
            solver = by_sweeps(self.expectation.sites, derivative, ratio, size)
            return Trial(residual, solver, step, size, in_logs=logs)
        own = self.spline.entries(layers, self.spline.grid.nodes)
        sites = self.expectation.sites_of_layers(len(range(self.spline.layers)[layers]))
        solver = by_sweeps(sites, derivative, ratio[own], size[own])
        return Trial(residual, solver, step, size, in_logs=logs).within(own)

    def in_domain(self, trial: Trial) -> Trial:
        """Return the trial, refused if its w has values that the preferences cannot have."""
        values = trial.details.w.view(self.spline.shape)[0]
        return replace(trial, accepted=bool(self.stage.preferences.values.holds(values).all()))

    def linearised(self, step: Step) -> Sweepable:
        """Return the derivative of F."""
        jacobian = self.stage.linearise(step)
        assert isinstance(jacobian, Sweepable)
        return jacobian

    def derivative(self, step: Step, layers: slice) -> scipy.sparse.csr_array:
        """Return the block of the matrix of `linearised` that these layers span."""
        M, own = self.linearised(step).M, self.spline.entries(layers, self.spline.grid.nodes)
        return M if layers == ALL else M[own, own]

    def guess(self) -> Tensor:
        """Return a first w that suits any model. It is 0, unless v must be positive."""
        return self.zero if self._may_be_zero else self.middling()

    def middling(self) -> Tensor:
        """Return the w of one last period, in which each interval is chosen at its middle."""
        spline, choices, expectation = self.spline, self.spline.choices, self.expectation

        def reward(rows: Points) -> Tensor:
            chosen, _ = spline.intervals.choosing(choices.repeated(rows), spline.intervals.middle)
            rewards = spline.period.reward(chosen).expand(chosen.shape).nan_to_num(0, 0, 0)
            return rewards.reshape(len(rows), -1).amax(1)

        parts = [
            torch.stack([reward(rows), *(reward(probe) for probe, _ in spline.probes(rows))])
            for rows in spline.rows(spline.grid.cells, choices.count)
        ]
        v = torch.cat(parts, 1)
        if not self._may_be_zero:
            v = v.where((v > 0).all(0), v.abs().mean() or 1.0)
        return expectation.over_chains(expectation.over_shocks(expectation.with_slopes([*v])))

    def _keeps_its_sign(self, w: Tensor, image: Tensor) -> np.ndarray:
        """Return the entries that are not 0, in layers of one sign.

        Values count only if they must be positive, since their level is otherwise arbitrary.
        """
        both = np.stack([in_numpy(x).reshape(self.spline.layers, -1) for x in (w, image)], 1)
        one_sign = (both.min((1, 2)) >= 0) | (both.max((1, 2)) <= 0)
        one_sign[0] &= not self._may_be_zero
        return (one_sign[:, None] & (both != 0).all(1)).ravel()
