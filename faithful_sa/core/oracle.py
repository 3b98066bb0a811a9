"""A random operator T̂, in two steps: draw a sample, then apply it to a point."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_count, as_real, as_tensor


class Oracle(ABC):
    """A random operator T̂, for which `approximate` solves w = 𝔼 T̂w.

    Subclass it, and define `draw` and `apply`. To solve 𝔼 g(w, ξ) = 0, let `apply` return w + g.

    Args:
        start: an initial guess for w, for one replica. If it is a dict of numbers or arrays, every
            method takes and returns w as a dict of tensors with those keys.
        beta: the contraction modulus of 𝔼 T̂, if you know one.
        batch: the number of draws that one sample uses for each entry of w.
        biased: whether 𝔼 T̂ differs from the operator whose fixed point you want.
    """

    def __init__(
        self, *, start: Array, beta: float | None = None, batch: int = 1, biased: bool = False
    ) -> None:
        self.start: Tensor = _checked_start(start)  # solvers never see a dict: see `Named`
        self.beta = None if beta is None else as_real(beta, "beta", 0, 1, "[)")
        self.batch = as_count(batch, "batch")
        self.biased = biased

    def draw(self, rng: np.random.Generator, replicas: int) -> Any:
        """Return one independent sample for each of the `replicas`, drawn from `rng`.

        An oracle that is used only with `data` does not need this method.
        """
        raise ValueError(
            f"{type(self).__name__} has no draw method. Define draw(self, rng, replicas), or pass "
            "a data set to approximate as data=."
        )

    def draw_after(self, previous: Any, rng: np.random.Generator, replicas: int) -> Any:
        """Return the sample that follows `previous`. Define this if the samples form a chain.

        `rng` and `replicas` are as in `draw`, which then supplies only the first sample.
        """
        return self.draw(rng, replicas)

    def draw_at(self, w: Tensor, previous: Any, rng: np.random.Generator) -> Any:
        """Return the sample that follows `previous` at w. Define this if samples depend on w.

        w has a row for each replica. `rng` is as in `draw`, which then supplies only the initial
        state of the chain. The solution is the w at which T̂w − w has mean zero under the
        stationary distribution of the samples at that same w.
        """
        return self.draw_after(previous, rng, len(w))

    @abstractmethod
    def apply(self, sample: Any, w: Tensor) -> Tensor:
        """Return T̂w under this sample, without changing either argument.

        w has the shape of `start`, after a first axis for the replicas.
        """

    def project(self, w: Tensor) -> Tensor:
        """Return each replica's nearest point in a closed convex set. Define this to constrain w.

        With g = T̂w − w, the equation then becomes w = project(w + 𝔼 g). If g is the negative
        gradient of a loss, that is the first-order condition for minimising the loss over the set.
        """
        return w

    def decode(self, w: Tensor) -> Tensor:
        """Return the v to report for a single w, without replicas. By default it is w itself."""
        return w

    def exact(self, w: Tensor) -> Tensor | None:
        """Return the exact operator that the samples estimate, at w, or None if it is unknown."""
        return None

    def __repr__(self) -> str:
        kind = "biased" if self.biased else "unbiased"
        modulus = "no β" if self.beta is None else f"β = {self.beta:.10g}"
        if isinstance(self.start, Mapping):
            shape: Any = {name: tuple(part.shape) for name, part in self.start.items()}
        else:
            shape = tuple(self.start.shape)
        return (
            f"{type(self).__name__}: {kind}, on w of shape {shape}, {modulus}, batch {self.batch:,}"
        )


def _checked_start(start: Array) -> Any:
    if not isinstance(start, Mapping):
        return as_tensor(start, "start").detach()
    if not start:
        raise ValueError("start is empty.")
    return {name: as_tensor(part, f"start[{name!r}]").detach() for name, part in start.items()}


class ExactOracle(Oracle):
    """An operator without noise. All replicas are then equal, so one is computed."""

    def __init__(
        self,
        T: Callable[[Tensor], Tensor],
        decode: Callable[[Tensor], Tensor],
        *,
        start: Tensor,
        beta: float,
    ) -> None:
        super().__init__(start=start, beta=beta)
        self._T, self._decode = T, decode

    def draw(self, rng: np.random.Generator, replicas: int) -> None:
        return None

    def apply(self, sample: None, w: Tensor) -> Tensor:
        return self.exact(w)

    def decode(self, w: Tensor) -> Tensor:
        return at_each(self._decode, w, self.start.ndim)

    def exact(self, w: Tensor) -> Tensor:
        return at_each(self._T, w, self.start.ndim)


def at_each(function: Callable[[Tensor], Any], w: Tensor, ndim: int) -> Tensor:
    """Return a user's function at w, a point with `ndim` axes or a batch of them, one by one."""
    if w.ndim == ndim:
        image = function(w)
        return image if isinstance(image, Tensor) else torch.tensor(np.asarray(image))
    if (w == w[0]).all():
        first = at_each(function, w[0], ndim)
        return first.expand(len(w), *first.shape)
    return torch.stack([at_each(function, part, ndim) for part in w])
