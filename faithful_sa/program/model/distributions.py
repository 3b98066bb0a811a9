"""The distributions of shocks and noise: a list with weights, or one from torch or SciPy."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import Noise
from faithful_sa.markov.convert import as_weights
from faithful_sa.markov.stored import DenseKernel
from faithful_sa.program.model.discrete_laws import Outcomes, listed_outcomes
from faithful_sa.program.model.quantiles import is_seeded, sampler_of
from faithful_sa.program.variables import as_listed, axis_of

_EDGE = 2**-52  # uniform numbers keep this far from 0 and 1, where a quantile is infinite


class Finite:
    """A distribution with a list of values.

    Attributes:
        values, weights: the outcomes and their chances.
        listed: the values, with their labels and their type.
        function: the user's function for the weights, or None. With one, `weights` is even.
        tails: the outcomes that were too rare to list, if there are any.
    """

    shape: tuple[int, ...] = ()  # of the uniform numbers for one draw

    def __init__(
        self, values: Array, weights: Array, name: str, tails: Outcomes | None = None
    ) -> None:
        label = f"The values of {name}"
        self.tails, outcomes = tails, axis_of(values, label)
        self.function = weights if callable(weights) else None
        if callable(weights):
            weights = np.full(len(values), 1 / max(len(values), 1))
        self.weights = as_weights(weights, f"The weights of {name}", outcomes)
        self.listed = as_listed(values, label, outcomes, vectors=True)
        self.values = self.listed.values
        if len(self.values) != len(self.weights):
            raise ValueError(f"{name} has {len(values)} values, but {len(self.weights)} weights.")
        self._row = DenseKernel(self.weights.detach()[None])

    def from_uniforms(self, u: Tensor) -> Tensor:
        """Return the positions of the values that u draws, or u itself if the weights can move."""
        if self.function is not None:
            return u
        cumulative = self.weights.detach().cumsum(0)
        return torch.searchsorted(cumulative[:-1], u * cumulative[-1], right=True)

    def draw(self, noise: Noise, count: int) -> Tensor:
        """Return fresh draws in the same form, with shape (draws, count)."""
        if self.function is not None:
            return noise.uniforms((count,))
        return self._row.sampler(torch.zeros(count, dtype=torch.int64))(noise).long()


class Distribution:
    """A distribution from torch or SciPy.

    Attributes:
        shape: that of one draw, which is made from as many uniform numbers.
    """

    def __init__(self, law: Any, name: str) -> None:
        while isinstance(law, torch.distributions.Independent):
            law = law.base_dist
        self._law = law
        self._sampler, self.shape = sampler_of(law, name)
        medians = self.from_uniforms(torch.full((2, *self.shape), 0.5).double())
        if not medians.isfinite().all():
            raise ValueError(f"{name} gives draws that are not finite. Check its parameters.")

    @property
    def draws_by_row(self) -> bool:
        """Whether each draw follows from its own uniform numbers, whatever the batch."""
        return not is_seeded(self._sampler)

    def as_list(self, name: str) -> Finite | None:
        """Return a discrete law as a list, without its far tails. Return None if that fails."""
        found = None if self.shape else listed_outcomes(self._law)
        if found is None:
            return None
        outcomes, tails = found
        return Finite(outcomes.values, outcomes.weights, name, tails)

    def from_uniforms(self, u: Tensor) -> Tensor:
        """Return draws in the shape of u, which is (..., *shape)."""
        draws = self._sampler(self._law, u.reshape(-1, *self.shape).clamp(_EDGE, 1 - _EDGE))
        return torch.as_tensor(draws).detach().double().reshape(u.shape)

    def draw(self, noise: Noise, count: int) -> Tensor:
        """Return fresh draws, with shape (draws, count, *shape)."""
        # A stratified source keeps its first call in order, which would tie a vector's components.
        if math.prod(self.shape) > 1:
            noise.uniforms((0,))
        return self.from_uniforms(noise.uniforms((count, *self.shape)))


Law = Finite | Distribution


def as_laws(given: dict[str, Any], group: str, most: int) -> dict[str, Law]:
    """Return the distributions of the shocks or of the noise, which is the `group`.

    Discrete ones become lists, unless all lists would then have more than `most` joint outcomes.
    """
    laws = {name: _as_law(value, f"{group}[{name!r}]") for name, value in given.items()}
    listed = laws | {
        name: found
        for name, law in laws.items()
        if isinstance(law, Distribution) and (found := law.as_list(f"{group}[{name!r}]"))
    }
    joint = math.prod(len(law.values) for law in listed.values() if isinstance(law, Finite))
    return listed if joint <= most else laws


def _as_law(value: Any, name: str) -> Law:
    if isinstance(value, tuple | list):
        if len(value) != 2 or not hasattr(value[0], "__len__"):
            raise ValueError(f"{name} must be a pair (values, weights), or a distribution.")
        return Finite(value[0], value[1], name)
    return Distribution(value, name)
