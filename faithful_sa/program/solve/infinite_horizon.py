"""An infinite horizon: the fixed point of u = Fu, where F is a stage's backward step.

u is the expected value of the next period's nodes. It has one entry for each state, whatever the
shocks and the noise.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Scaled, Unformed
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.stage.stage import Stage, Step


class InfiniteHorizon(ABC):
    """F and its derivative. It remembers its last step, which the solver and the result reuse."""

    def __init__(self, stage: Stage) -> None:
        self.stage, self.discounting = stage, discounting(stage.on_grid)
        self.tracked = stage.model.tracked()
        self.last: tuple[Tensor, Step] | None = None

    @abstractmethod
    def equation(self) -> Equation:
        """Return F with all that is known of it, for `solve`."""

    @torch.no_grad()
    def step_at(self, u: Tensor) -> Step:
        """Return the backward step from u, without gradients."""
        if self.last is None or not torch.equal(self.last[0], u):
            near, u = None if self.last is None else self.last[1].maximum, u.detach().clone()
            self.last = u, self.stage.backward(u, near=near)
        return self.last[1]

    def image(self, step: Step) -> Tensor:
        """Return Fu, from the step at u."""
        return self.stage.expectation.over_chains(step.values)

    def apply(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return Fx and the w of x, in x's precision, and with any gradients."""
        step = self.step_at(x.double())
        tracked = torch.is_grad_enabled() and (self.tracked or x.requires_grad)
        with torch.set_grad_enabled(tracked):
            if tracked:
                step = self.stage.repeat(step, x.double())
            image, w = self.image(step), step.w.view(self.stage.on_grid.shape)
        if image.requires_grad and not w.requires_grad:  # `solve` tells by w whether to attach
            w = w.clone().requires_grad_()
        return image.to(x), w.to(x)

    def jacobian(self, point: Point) -> Scaled | Unformed:
        """Return the derivative of F."""
        return self.stage.linearise(self.step_at(point.x.double()))
