"""Epstein–Zin preferences. Their scale is log v."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from faithful_sa.program.preferences.base import Preferences, described
from faithful_sa.program.preferences.exponential import expm1_over, log1p_over, weighted_mean
from faithful_sa.program.ranges import Range

POSITIVE = Range(lambda x: (x > 0) & (x < math.inf), "With EpsteinZin it must be positive")

_SMALLEST_VALUE = 1e-300  # a value that is extrapolated below 0 counts as this, to have a log
_LARGEST_EXPONENT = 600  # safely short of overflow in float64
_LEAST_BETA = 0.1  # below this, 1 + (1 − β)(x − 1) would lose digits


@dataclass(frozen=True, kw_only=True, eq=False)
class EpsteinZin(Preferences):
    """Preferences for a `Program` that separate risk aversion from intertemporal substitution.

        v = [(1 − β) cᵖ + β (𝔼 (g v′)^(1−γ))^(p/(1−γ))]^(1/p),    p = 1 − 1/ψ.

    The `reward` is consumption c, and must be positive. Neither the reward nor β may depend on
    noise. Without a `terminal` value, v equals c in the last period. At ψ = 1 or γ = 1, the limit
    of the formula is used.

    Args:
        risk_aversion, eis: the relative risk aversion γ ≥ 0, and the elasticity of intertemporal
            substitution ψ > 0. Each is a number, or a function of the `parameters`.
        growth: the growth factor g, for a model that is scaled by a trend. It is a number or a
            function, and may depend on noise.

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
    has_modulus: ClassVar = False
    largest: ClassVar = 300.0  # of log v, so that v² still fits in float64
    ruin: ClassVar = 0.0
    objection_to_ends: ClassVar = (
        "no value after the end is neutral. Let beta fall with the chance of ending, or declare "
        "the end as a state with its reward"
    )

    @property
    def tilt(self) -> Tensor:
        return 1 - self.risk_aversion

    def aggregate(self, reward: Tensor, beta: Tensor, later: Tensor) -> Tensor:
        power, now = (self.eis - 1) / self.eis, reward.log()
        gap = now - later
        if beta.min() >= _LEAST_BETA and power.abs() * gap.abs().max() < _LARGEST_EXPONENT:
            return (later + log1p_over(power, (1 - beta) * expm1_over(power, gap))).exp()
        # The same mean of now and later, by a slower way that cannot overflow.
        now, later, beta = torch.broadcast_tensors(now, later, beta)
        weights = torch.stack([1 - beta, beta])
        return weighted_mean(power, torch.stack([now, later]), weights, 0).exp()

    def to_scale(self, v: Tensor) -> Tensor:
        return v.clamp(min=_SMALLEST_VALUE).log()

    def from_scale(self, x: Tensor) -> Tensor:
        return x.exp()

    def unit(self, v: Tensor) -> Tensor:
        return v

    def first_guess(self, rewards: Tensor) -> float:
        return rewards.median().item()  # v is in the units of consumption

    def explain_divergence(self, state: str, upward: bool) -> str:
        if self.growth is None:
            return super().explain_divergence(state, upward)
        if self.eis == 1:
            return (
                f"The value is finite, but too {'large' if upward else 'small'} to compute: at "
                f"{state}, |log v| passes {self.largest:g}. Lower beta, or give a horizon."
            )
        fate = "v grows without bound" if upward else "v shrinks to 0"
        return (
            f"The model has no finite value: at {state}, {fate}. β · g^(1 − 1/ψ) must be below 1 "
            "in the long run, where g is the certainty equivalent of growth. Lower beta, bring eis "
            "nearer to 1, or give a horizon."
        )

    def __str__(self) -> str:
        numbers = described("γ", self.risk_aversion), described("ψ", self.eis)
        return f"Epstein–Zin with {' and '.join(numbers)}"
