"""The interface of preferences. The value of a choice is

    q = aggregate(reward, β, m),    m = (1/a) log E exp(a · x(v′)).

x is the preferences' own scale, a is their `tilt`, and m is the certainty equivalent of the next
value on that scale. At a = 0, m is the plain mean.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_scalar
from faithful_sa.program.preferences.exponential import exponential_mean, weighted_mean
from faithful_sa.program.ranges import DISCOUNT, VALUE, Range

_LARGEST_EXPONENT = 700  # exp overflows in float64 just above 709
_ROUNDING_UNITS = 8  # units in the last place that the logs and powers of one period may lose


class Preferences(ABC):
    """Subclass it as a frozen dataclass, with `tilt` and `aggregate`.

    `aggregate` must rise with its last argument. On the preferences' scale, adding a constant to
    that argument must add no more than that constant to the result. The error bound rests on both.
    """

    # For each of its own numbers, the limits that `as_scalar` checks. The user may give each as a
    # function of parameters, and `bound` then turns it into a tensor.
    ranges: ClassVar[dict[str, tuple[float, float, str]]] = {}
    # The range of the reward and of v, and that of β.
    values: ClassVar[Range] = VALUE
    betas: ClassVar[Range] = DISCOUNT
    # Whether the value is an expected sum of discounted rewards. Every mean is then linear, so
    # discounts, chances and interpolation weights can be multiplied together.
    additive: ClassVar[bool] = False
    # Whether the Bellman operator contracts v itself at the rate β.
    has_modulus: ClassVar[bool] = True
    # The size of x from which a value counts as infinite. Its square still fits in float64.
    largest: ClassVar[float] = 1e150
    # The value of a state in which the reward is as bad as it can be.
    ruin: ClassVar[float] = -math.inf
    # Why the process may not end, or None if it may.
    objection_to_ends: ClassVar[str | None] = None
    # A factor on the next value, for a model that is scaled by a trend.
    growth: Any = None

    def __post_init__(self) -> None:
        for name, limits in self.ranges.items():
            if not callable(number := getattr(self, name)):
                as_scalar(number, name, *limits)

    @property
    @abstractmethod
    def tilt(self) -> Tensor:
        """The coefficient a of the certainty equivalent. It is negative if risk is disliked."""

    @abstractmethod
    def aggregate(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        """Return the value of a reward now, followed by the certainty equivalent `later`.

        `later` is on the preferences' scale, and the result is in the units of v.
        """

    def to_scale(self, v: Tensor) -> Tensor:
        """Return x(v)."""
        return v

    def from_scale(self, x: Tensor) -> Tensor:
        """Return the v whose x this is."""
        return x

    def unit(self, v: Tensor) -> Tensor:
        """Return dv/dx at v."""
        return torch.ones_like(v)

    def first_guess(self, rewards: Tensor) -> float:
        """Return a constant w to start from, given the best reward at some states."""
        return self.neutral

    def explain_divergence(self, state: str, upward: bool) -> str:
        """Return the error message for a model whose x passes `largest` at this state."""
        return (
            f"The model has no finite value: at {state}, no policy is sure enough to end. Lower "
            f"{' or '.join(['beta', *self.ranges])}, or give a horizon."
        )

    @property
    def numbers(self) -> dict[str, Any]:
        """Its own numbers, by name."""
        return {name: getattr(self, name) for name in self.ranges}

    def bound(self, number: Callable[[str], Any]) -> Self:
        """Return a copy in which each of its own numbers is the tensor `number(name)`."""
        numbers = {
            name: as_scalar(number(name), name, *limits) for name, limits in self.ranges.items()
        }
        return replace(self, **numbers)  # type: ignore[type-var]

    @property
    def neutral(self) -> float:
        """The v at x = 0. It is a harmless filler for the places that have no value."""
        return self.from_scale(torch.zeros(())).item()

    def mean(self, x: Tensor, chance: Tensor, dim: int) -> Tensor:
        """Return the certainty equivalent of x along `dim`, whose outcomes have these chances."""
        return weighted_mean(self.tilt, x, chance, dim)

    def expect(self, x: Tensor, linear_mean: Callable[[Tensor], Tensor], dim: int) -> Tensor:
        """Return the certainty equivalent of x, where `linear_mean` takes means along `dim`."""
        return exponential_mean(self.tilt, x, linear_mean, dim)

    def tilted(
        self, chances: scipy.sparse.csr_array, x: Tensor, mean: Tensor
    ) -> scipy.sparse.csr_array:
        """Return the derivative in x of `mean`, its certainty equivalent under each row."""
        tilt = self.tilt.item()
        outcomes = tilt * x.detach().reshape(-1).numpy()
        levels = tilt * mean.detach().reshape(-1).numpy()
        exponent = outcomes[chances.indices] - np.repeat(levels, np.diff(chances.indptr))
        weights = chances.data * np.exp(np.minimum(exponent, _LARGEST_EXPONENT))
        return scipy.sparse.csr_array((weights, chances.indices, chances.indptr), chances.shape)

    def rounding(self, x: Tensor) -> float:
        """Return an allowance for the rounding of x in one period."""
        return _ROUNDING_UNITS * torch.finfo(x.dtype).eps * (x.abs().max().item() + self.neutral)

    def __str__(self) -> str:
        return type(self).__name__


def described(symbol: str, number: Any) -> str:
    """Return one of the preferences' numbers as `print` shows it."""
    if callable(number):
        return f"{symbol} a function"
    number = number.detach() if isinstance(number, Tensor) else number
    return f"{symbol} = {float(number):.6g}"
