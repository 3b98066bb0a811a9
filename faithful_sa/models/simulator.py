"""A decision problem known only through a simulator: w(s, a) = E[reward + β (D w)(s′)]."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, in_order
from faithful_sa.core.choice import Choice, ChoiceRule
from faithful_sa.core.frames import result_frame
from faithful_sa.core.inputs import (
    Array,
    as_count,
    as_real,
    as_tensor,
    unchecked_tensor,
    with_start_axes,
)
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline, counted
from faithful_sa.core.pairs import by_state_and_action
from faithful_sa.core.results import Estimate
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.models.policy_mixture import Mixture, mixture
from faithful_sa.models.rewards import require_an_action
from faithful_sa.models.steps import Steps
from faithful_sa.sampling.best import Best, ChoiceTable
from faithful_sa.sampling.oracles import BiasedOracle, UnbiasedOracle
from faithful_sa.sampling.problem import Problem
from faithful_sa.sampling.streams import tuning_generator

# A biased run has no action values, so its policy comes from fresh draws for each state and choice.
_POLICY_DRAWS, _POLICY_BATCH = 1024, 16
_COPIES_OF_W = 4  # that the smallest run holds
# A user's decoder is tested for shifts on values of these sizes, and with these constants added.
_TRIAL_SIZES, _TRIAL_SHIFTS = (1e-2, 1, 1e2), (-1e6, -1, 1, 1e6)
_SHIFT_TOLERANCE = 1e-9  # of the constant


class Simulator(FixedParameters):
    """A decision problem that is given by a vectorised step function, with no transition matrix.

    Args:
        step: a function `step(states, choices, u)` that returns `(next_states, rewards)`, or
            `(next_states, rewards, terminated)`. States and choices are integer tensors of shape
            (n,). `u` holds uniform numbers in (0, 1), has shape (n, `uniforms`), and must be the
            only source of randomness.
        states, choices: the number of states and of choices. Both are numbered from 0.
        beta: the discount factor. It may be 1 if episodes end.
        uniforms: the number of random numbers that one transition needs.
        feasible: booleans of shape (states, choices). `step` is called only for feasible pairs. The
            labels of a DataFrame name the states and the choices, in the order of their numbers.
        decode: "max", "min", or your own function from shape (..., states, choices) to shape
            (..., states), which must be non-expansive in the sup norm. With your own function there
            are no confidence intervals.
        taste_shock_scale: the scale σ of Gumbel taste shocks. If it is positive, "max" becomes
            σ·logsumexp(w/σ).

    >>> import faithful_sa as fsa
    >>> def coin(states, choices, u):
    ...     return (u[:, 0] < 0.5).long(), states * choices
    >>> simulator = Simulator(step=coin, states=2, choices=2, beta=0.5)
    >>> fsa.approximate(simulator.oracle(), steps=20_000).v.round(decimals=1).tolist()
    [0.5, 1.5]
    """

    @fixes(free=("beta",))
    def __init__(
        self,
        *,
        step: Callable[[Tensor, Tensor, Tensor], Sequence[Array]],
        states: int,
        choices: int,
        beta: float,
        uniforms: int = 1,
        feasible: Array | None = None,
        decode: str | Callable[[Tensor], Tensor] = "max",
        taste_shock_scale: float = 0.0,
    ) -> None:
        if not callable(step):
            raise ValueError(f"step must be a function of (states, choices, u), not {step!r}.")
        if not (callable(decode) or decode in ("max", "min")):
            raise ValueError(f'decode must be "max", "min" or a function, not {decode!r}.')
        scale = as_real(taste_shock_scale, "taste_shock_scale", 0, math.inf, "[)")
        if scale and decode != "max":
            raise ValueError('taste_shock_scale goes with decode="max" only.')
        self.beta = as_real(beta, "beta", 0, 1, "[]")
        uniforms = as_count(uniforms, "uniforms")
        self._shape = (as_count(states, "states"), as_count(choices, "choices"))
        require_memory(_COPIES_OF_W * math.prod(self._shape), f"A simulator of shape {self._shape}")
        self._feasible = torch.ones(self._shape, dtype=torch.bool)
        self._axes = tuple(Axis(n, range(n), "the simulator", counts=True) for n in self._shape)
        if feasible is not None:
            feasible = by_state_and_action(
                feasible, "feasible", self._axes[0], self._axes[1], absent=0
            )
            self._feasible = as_tensor(feasible, "feasible").bool()
            if self._feasible.shape != self._shape:
                raise ValueError(f"feasible must have shape {self._shape}, (states, choices).")
            require_an_action(self._feasible, "feasible", self._axes[0])
        self._choice = Choice.among(
            self._feasible, minimise=decode == "min", scale=as_tensor(scale, "taste_shock_scale")
        )
        self._rule = _OwnRule(decode, self._choice) if callable(decode) else self._choice
        self._source, self._uniforms = Steps(step, uniforms, self._feasible), uniforms

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the unbiased oracle T̂. If `stratified`, a batch of u is a Latin hypercube."""
        return with_start_axes(UnbiasedOracle(self._problem(), batch, stratified), self._axes)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the oracle Ŝ, which is biased because it takes the best of the sampled values."""
        oracle = BiasedOracle(UnbiasedOracle(self._problem(), batch, stratified), None)
        return with_start_axes(oracle, self._axes[:1])

    def following(self, policy: Any) -> "Simulator":
        """Return this simulator with its choices fixed, so that v is the value of `policy`.

        Args:
            policy: the policy, in any form that `MDP.following` accepts. It replaces `decode`.
        """
        given = mixture(policy, self._axes, self._feasible, self._feasible.sum(1) == 1)
        step = _StepUnder(given, self._source, self._uniforms, self._choice.scale)
        return FollowedSimulator(step, self.beta, self._axes[0])

    def policy(self, w: Array) -> Tensor:
        """Return the best choice in each state."""
        w = self._w_of(w) if isinstance(w, Estimate) else w
        w = unchecked_tensor(in_order(w, "w", self._axes), "w")
        episodes = UnbiasedOracle(self._problem(), 1, False).episodes if self.beta == 1 else None
        return self._choice.best(w) if episodes is None else episodes.policy(w)

    def table(self, result: Estimate) -> Any:
        """Return a DataFrame by state of v, any confidence interval, and the policy."""
        return result_frame(self.outline(), result, self._w_of)

    def _w_of(self, result: Estimate) -> Tensor:
        """Return a result's action values. A biased run has none, so they are drawn from its v."""
        if result.w.shape == self._shape:
            return result.w
        T = UnbiasedOracle(self._problem(), _POLICY_BATCH, stratified=True)
        after, rng = self.beta * result.v.detach().double()[None], tuning_generator(3)
        rounds = _POLICY_DRAWS // _POLICY_BATCH
        total = torch.zeros(self._shape, dtype=torch.float64)
        for _ in range(rounds):
            total += T.image(T.draw(rng, 1), after)[0]
        return total / rounds

    def outline(self) -> Outline:
        states, choices = self._shape
        return Outline(
            axes={"state": states},
            facts=(counted(choices, "choice"), f"β = {self.beta:.10g}"),
            decide=lambda w: {"policy": self.policy(w)},
            labels={"state": self._axes[0].labels if self._axes[0].named else None},
            options={"policy": self._axes[1].labels if self._axes[1].named else None},
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self.outline()}"

    def _problem(self) -> Problem:
        return Problem(
            start=torch.zeros(self._shape, dtype=torch.float64),
            beta=self.beta,
            nodes=self._shape[0],
            source=self._source,
            decoder=Best(tables=(ChoiceTable(*self._shape, self._rule),), discount=self.beta),
            choice=self._choice,
            shifts=self._rule_shifts(),
        )

    def _rule_shifts(self) -> bool:
        """Return whether adding a constant to all choices' values adds it to the state's."""
        if self._rule is self._choice:
            return True
        w = torch.from_numpy(generator(0).normal(size=(len(_TRIAL_SIZES), *self._shape)))
        w *= torch.tensor(_TRIAL_SIZES).view(-1, 1, 1)
        for constant in _TRIAL_SHIFTS:
            change = self._rule.value(w + constant) - self._rule.value(w)
            if not ((change - constant).abs() < _SHIFT_TOLERANCE * abs(constant)).all():
                return False
        return True


class _StepUnder:
    """A step with one choice, which is to follow a policy. A random one takes a further uniform."""

    def __init__(self, given: Mixture, source: Steps, uniforms: int, scale: Tensor | None) -> None:
        self.given, self._source, self._own_uniforms = given, source, uniforms
        chance, state = given.chance.detach(), torch.from_numpy(given.state)
        self._pairs = torch.from_numpy(given.pairs)[chance > 0]
        self._last = state[chance > 0].bincount().cumsum(0) - 1  # each state's last entry
        self._cumulative = chance[chance > 0].cumsum(0)  # state s has the part from s to s + 1
        self._from_shocks = given.from_shocks(scale).detach()
        is_random = len(self._pairs) > len(self._last)
        self.uniforms = uniforms + 1 if is_random else uniforms

    def __call__(self, states: Tensor, choices: Tensor, u: Tensor) -> list[Tensor]:
        entry = self._last[states]
        if self.uniforms > self._own_uniforms:
            first = torch.where(states > 0, self._last[states - 1] + 1, 0)
            entry = torch.searchsorted(self._cumulative, states + u[:, -1]).clamp(first, entry)
        own = u[None, :, : self._own_uniforms].contiguous()
        target, reward, *ended = (x[0] for x in self._source.outcomes(self._pairs[entry], own))
        return [target, reward + self._from_shocks[states], *ended]


class FollowedSimulator(Simulator):
    """What `Simulator.following` returns. Its `policy` repeats the given one."""

    def __init__(self, step: _StepUnder, beta: float, states: Axis) -> None:
        self._given, count = step.given, step.given.shape[0]
        super().__init__(step=step, states=count, choices=1, beta=beta, uniforms=step.uniforms)
        self._axes = (states, self._axes[1])

    def policy(self, w: Array) -> Tensor:
        return self._given.table().argmax(1)

    def outline(self) -> Outline:
        return self._given.outline(super().outline())


@dataclass(frozen=True, eq=False)
class _OwnRule(ChoiceRule):
    """A user's `decode`, as the rule of choice."""

    decode: Callable[[Tensor], Tensor]
    choice: Choice

    def value(self, w: Tensor) -> Tensor:
        v = torch.as_tensor(self.decode(self.choice.bar(w).clone()))
        if v.shape != w.shape[:-1]:
            raise ValueError(
                f"decode turned shape {tuple(w.shape)} into {tuple(v.shape)}. "
                "It must reduce the last axis alone."
            )
        return v.to(w)
