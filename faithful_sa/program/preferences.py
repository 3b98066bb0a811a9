"""Recursive preferences: how a reward and the future combine, and how risk is averaged.

Each kind has a scale on which its certainty equivalent is (1/a) log E exp(a x): x is log v under
Epstein–Zin, and v itself under risk sensitivity. a is the `tilt`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_scalar
from faithful_sa.program.model.exponential import expm1_over, log1p_over, weighted_mean
from faithful_sa.program.model.functions import DISCOUNT, VALUE, Range

POSITIVE = Range(lambda x: (x > 0) & (x < math.inf), "With EpsteinZin it must be positive")
_LEAST = 1e-300
_STEEPEST = 600  # exponent, short of overflow
_IMPATIENT = 0.1  # a β below which 1 + (1 − β)(x − 1) would lose digits


class Preferences(ABC):
    """Its methods need its numbers as tensors, which `bound` gives."""

    ranges: ClassVar[dict[str, tuple[float, float, str]]]  # of its numbers
    values: ClassVar[Range] = VALUE  # of the reward and of v
    betas: ClassVar[Range] = DISCOUNT
    wall: ClassVar[float] = 1e150  # an x that counts as infinite

    def __post_init__(self) -> None:
        for name, limits in self.ranges.items():
            if not callable(number := getattr(self, name)):
                as_scalar(number, name, *limits)

    def bound(self, number: Callable[[str], Any]) -> Self:
        """With `number(name)` for each of its own."""
        numbers = {n: as_scalar(number(n), n, *limits) for n, limits in self.ranges.items()}
        return replace(self, **numbers)  # type: ignore[type-var]

    @property
    def numbers(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.ranges}

    @property
    @abstractmethod
    def tilt(self) -> Tensor:
        """a, which is negative where risk is disliked."""

    @abstractmethod
    def combined(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        """The value of a reward now, and then of a certainty equivalent that is `scaled`."""

    def checked(self, reward: Tensor, feasible: Tensor | None, broken: Tensor | None) -> Tensor:
        """Harmless where a choice is infeasible, and else NaN if it is out of range or `broken`."""
        if broken is not None:
            reward = reward.where(~broken | (reward == -math.inf), math.nan)
        reward = reward if feasible is None else reward.where(feasible, self.neutral)
        if self.values.holds(torch.stack(reward.detach().aminmax())).all():
            return reward
        return reward.where(self.values.holds(reward), math.nan)

    def scaled(self, v: Tensor) -> Tensor:
        """x."""
        return v

    def unscaled(self, x: Tensor) -> Tensor:
        """v."""
        return x

    def unit(self, v: Tensor) -> Tensor:
        """dv/dx."""
        return torch.ones_like(v)

    @property
    def neutral(self) -> float:
        """The v at x = 0, which fills the places that have no value."""
        return self.unscaled(torch.zeros(())).item()

    def reweighted(
        self, chances: scipy.sparse.csr_array, x: Tensor, mean: Tensor
    ) -> scipy.sparse.csr_array:
        """The derivative in x of its exponential `mean` under each row of `chances`."""
        z, level = (self.tilt.item() * y.detach().reshape(-1).numpy() for y in (x, mean))
        exponent = z[chances.indices] - np.repeat(level, np.diff(chances.indptr))
        weights = chances.data * np.exp(np.minimum(exponent, 700))
        return scipy.sparse.csr_array((weights, chances.indices, chances.indptr), chances.shape)

    def rounding(self, x: Tensor) -> float:
        """An allowance for the rounding of x in one period."""
        return 8 * torch.finfo(x.dtype).eps * (x.abs().max().item() + self.neutral)


@dataclass(frozen=True, kw_only=True, eq=False)
class EpsteinZin(Preferences):
    """Preferences of a `Program` that tell the dislike of risk from that of uneven consumption.

        v = [(1 − β) cᵖ + β (E (g v′)^(1−γ))^(p/(1−γ))]^(1/p),    p = 1 − 1/ψ.

    The `reward` is consumption c, and must be positive. Neither it nor β may take noise. Without a
    `terminal` value, the last period's v is c. At ψ = 1 or γ = 1, the limit is taken.

    Args:
        risk_aversion, eis: γ ≥ 0, and the elasticity of intertemporal substitution ψ > 0. Each is
            a number, or a function of `parameters`.
        growth: g, for a model that is scaled by a trend: a number, or a function, which may take
            noise.

    >>> import faithful_sa as fsa
    >>> gamble = fsa.Program(
    ...     shocks={"c": ([1.0, 4.0], [0.5, 0.5])},
    ...     reward=lambda c: c,
    ...     beta=0.5,
    ...     preferences=fsa.EpsteinZin(risk_aversion=1, eis=1),
    ... )
    >>> fsa.solve(gamble).w.round(decimals=6).tolist()
    [2.0]
    """

    risk_aversion: Any
    eis: Any
    growth: Any = None

    ranges: ClassVar = {"risk_aversion": (0, math.inf, "[)"), "eis": (0, math.inf, "()")}
    values: ClassVar = POSITIVE
    betas: ClassVar = Range(lambda x: (x >= 0) & (x < 1), "With EpsteinZin it must lie in [0, 1)")
    wall: ClassVar = 300.0

    @property
    def tilt(self) -> Tensor:
        return 1 - self.risk_aversion

    @property
    def power(self) -> Tensor:
        """p."""
        return (self.eis - 1) / self.eis

    def combined(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        p, now = self.power, reward.log()
        gap = now - later
        if beta.min() >= _IMPATIENT and p.abs() * gap.abs().max() < _STEEPEST:
            return (later + log1p_over(p, (1 - beta) * expm1_over(p, gap))).exp()
        now, later, beta = torch.broadcast_tensors(now, later, beta)
        return weighted_mean(p, torch.stack([now, later]), torch.stack([1 - beta, beta]), 0).exp()

    def scaled(self, v: Tensor) -> Tensor:
        return v.clamp(min=_LEAST).log()  # which matters where v is extrapolated

    def unscaled(self, x: Tensor) -> Tensor:
        return x.exp()

    def unit(self, v: Tensor) -> Tensor:
        return v

    def __str__(self) -> str:
        return f"Epstein–Zin with {_text('γ', self.risk_aversion)} and {_text('ψ', self.eis)}"


@dataclass(frozen=True, kw_only=True, eq=False)
class RiskSensitive(Preferences):
    """Preferences of a `Program` that weigh bad outcomes more, as a concern for robustness does.

        v = reward − (β/θ) log E exp(−θ v′).

    After an ending, v′ is 0. Neither the reward nor β may take noise.

    Args:
        theta: θ, a number or a function of `parameters`. At 0 these are ordinary preferences, and
            below 0 risk is liked.
    """

    theta: Any

    ranges: ClassVar = {"theta": (-math.inf, math.inf, "()")}

    @property
    def tilt(self) -> Tensor:
        return -self.theta

    def combined(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        return reward + beta * later

    def __str__(self) -> str:
        return f"risk-sensitive with {_text('θ', self.theta)}"


def _text(symbol: str, number: Any) -> str:
    number = number.detach() if isinstance(number, Tensor) else number
    return f"{symbol} a function" if callable(number) else f"{symbol} = {float(number):.6g}"
