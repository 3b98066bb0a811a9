"""The unbiased and the biased oracle of a problem with finitely many states, in batched torch.

(T̂ w)(x, a) = r + β [D w + d](x′)              unbiased: the draw is outside the max
(Ŝ v)(x)    = max over a of r + β [v + d](x′)   biased upward, by Jensen's inequality
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, FaithfulWarning
from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle
from faithful_sa.markov.episodes import Episodes
from faithful_sa.sampling import free_cycles, pilot, tally
from faithful_sa.sampling.best import Best
from faithful_sa.sampling.level import Level
from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.order import DrawnTransitions, Order
from faithful_sa.sampling.outcomes import Outcomes
from faithful_sa.sampling.problem import Drawn, KernelRows, Problem
from faithful_sa.sampling.streams import tuning_generator

_HARMLESS_EXCESS = 0.03  # of v, over what can be earned: the noise of an ordinary run


class UnbiasedOracle(Operator):
    """T̂: the mean of `batch` transitions for each entry of w."""

    def __init__(self, problem: Problem, batch: int, stratified: bool) -> None:
        super().__init__(start=problem.start, beta=0, batch=batch)
        self.beta = problem.beta  # which may be 1 here, unlike in a user's oracle
        self.episodes: Episodes | None = None  # of a simulator without discounting
        if problem.beta == 1 and problem.contracts:
            problem = replace(problem, shifts=False, contracts=False)
            if problem.source.costly:
                self.episodes = free_cycles.episodes(problem, _pilot(problem, stratified=False))
        if self.episodes is not None:
            problem = free_cycles.with_rule_of(problem, self.episodes)
        self.problem, self.stratified = problem, bool(stratified)
        self.contracts, self.costly = problem.contracts, problem.source.costly
        self.size_of_v = problem.size_of_v
        self._decoder, reward = problem.decoder, problem.reward
        self._reward = None if reward is None else self.replicate(reward.detach(), 1)
        self._sampler: tuple[Order, Callable[[Noise], Drawn]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_sampler": None}  # it holds closures, and is made again

    def __repr__(self) -> str:
        text = super().__repr__()
        return f"{text}, stratified" if self.stratified else text

    def decode(self, w: Tensor) -> Tensor:
        return self._decoder.value(operand(w, self.start.shape, "w"))

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self.problem.exact is None else self.problem.exact(w)

    def apply(self, sample: DrawnTransitions, w: Tensor) -> Tensor:
        w, replicas = self.unbar(operand(w, self.start.shape, "w")), sample.order.replicas
        if w.shape[: w.ndim - self.start.ndim] not in ((), (1,), (replicas,)):
            raise ValueError(
                f"w has shape {tuple(w.shape)}, but the sample is for {replicas} replicas."
            )
        return self.image(sample, self.prepare(w.expand(replicas, *self.start.shape)))

    def transitions(self, rng: np.random.Generator, steps: int, replicas: int) -> Drawn:
        """Return the draws of several steps, as the problem's source gives them."""
        if self._sampler is None or self._sampler[0].replicas != replicas:
            order = Order(self.problem, replicas)
            self._sampler = order, self.problem.source.sampler(order.entries())
        return self._sampler[1](Noise(rng, steps, self.batch, self.stratified))

    def block(
        self, rng: np.random.Generator, steps: int, replicas: int
    ) -> Sequence[DrawnTransitions]:
        node, reward, weight = self.transitions(rng, steps, replicas)
        assert self._sampler is not None
        order = self._sampler[0]
        node = node.to(order.first_node.dtype).add_(order.first_node)

        def by_step(part: Tensor | None) -> Iterable[Any]:
            if part is None:
                return repeat(None)
            return part.to(self.start.device).reshape(steps, -1).unbind()

        parts = by_step(node), by_step(reward), by_step(weight)
        return list(map(DrawnTransitions, repeat(order), *parts))

    def prepare(self, w: Tensor) -> Tensor:
        return self._decoder.prepare(w)

    def image(self, sample: DrawnTransitions, prepared: Tensor) -> Tensor:
        values = self._decoder.lookup(prepared, sample.node)
        if sample.weight is not None:
            values *= sample.weight
        if sample.reward is not None:
            values += sample.reward
        if self.batch > 1:
            values = values.view(self.batch, -1).mean(0)
        values = sample.order.unflatten(values)
        return values if self._reward is None else values.add_(self._reward)

    def extrapolate(self, sample: DrawnTransitions, before: Tensor, now: Tensor, t: int) -> Tensor:
        if self._decoder.affine:  # then one gather serves both points
            return self.image(sample, before.lerp_(now, t))
        return super().extrapolate(sample, before, now, t)

    @property
    def shifts(self) -> bool:
        return self.problem.shifts and not self.problem.source.ends()

    def level(self, law: Tensor | None = None) -> Level:
        discounted = isinstance(self._decoder, Best)  # then g has the factor β already
        gain = self.worst_horizon if discounted else self.beta * self.worst_horizon
        return Level(gain, self.problem.parts, law)

    @cached_property
    @torch.no_grad()
    def pace(self) -> pilot.Pace:
        problem = self.problem
        if not pilot.draws(problem) or not problem.decoder.affine:
            return pilot.Pace(self.worst_horizon)
        pace = pilot.pace(
            problem, _pilot(problem, self.stratified), self.shifts, self.worst_horizon
        )
        if math.isinf(pace.horizon):
            raise ValueError(
                "With beta = 1, episodes must end, but in a sample of the transitions they took "
                "too long to be measured. Use a beta below 1."
            )
        return pace

    def replicate(self, w: Tensor, replicas: int) -> Tensor:
        return Order(self.problem, replicas).replicate(w)

    def bar(self, w: Tensor) -> Tensor:
        return w if self.problem.choice is None else self.problem.choice.bar(w)

    def unbar(self, w: Tensor) -> Tensor:
        return w if self.problem.choice is None else self.problem.choice.unbar(w)

    def capped(self, w: Tensor) -> Tensor:
        cap = self.problem.within_reach
        return w if cap is None else w.clamp(max=cap(self.bar(w).max().item()))

    def warnings(self, w: Tensor) -> list[FaithfulWarning]:
        if self.problem.within_reach is None:
            return []
        reached, most = self.bar(w).max(), self.bar(self.capped(w)).max()
        if reached - most <= _HARMLESS_EXCESS * self.decode(w).abs().max():
            return []
        return [
            AccuracyWarning(
                f"v reached {reached:.4g}, and was cut to {most:.4g}, since no path can earn more. "
                "Lower values may be too high as well. Raise steps or the oracle's batch, or use "
                "SampleAverage(), which stays within what its draws earned."
            )
        ]


@torch.no_grad()
def _pilot(problem: Problem, stratified: bool) -> tally.Empirical:
    """Return the empirical problem of a few draws that serve for tuning alone."""
    draws, counts = pilot.draws(problem), tally.empty(problem, 1)
    tally.add(counts, UnbiasedOracle(problem, draws, stratified).draw(tuning_generator(1), 1))
    return tally.Empirical(problem, counts, draws)


class BiasedOracle(Operator):
    """Ŝ, for a problem whose w is one table. Its iterate is v, and its draws are those of T̂."""

    def __init__(self, unbiased: UnbiasedOracle, exact: Callable[[Tensor], Any] | None) -> None:
        start = unbiased.start[:, 0]
        super().__init__(start=start, beta=0, batch=unbiased.batch, biased=True)
        self.beta = unbiased.beta
        assert isinstance(unbiased.problem.decoder, Best)
        self.unbiased, self._decoder, self._exact = unbiased, unbiased.problem.decoder, exact
        self.contracts, self.costly = unbiased.contracts, unbiased.costly

    def decode(self, w: Tensor) -> Tensor:
        return w

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._exact is None else self._exact(w)

    def apply(self, sample: DrawnTransitions, w: Tensor) -> Tensor:
        v = operand(w, self.start.shape, "v").expand(sample.order.replicas, -1)
        return self.image(sample, self.prepare(v))

    @property
    def width(self) -> int:
        return self.unbiased.width

    def block(
        self, rng: np.random.Generator, steps: int, replicas: int
    ) -> Sequence[DrawnTransitions]:
        return self.unbiased.block(rng, steps, replicas)

    def prepare(self, w: Tensor) -> Tensor:
        return self._decoder.discounted(w)

    def image(self, sample: DrawnTransitions, prepared: Tensor) -> Tensor:
        return self._decoder.value(self.unbiased.image(sample, prepared))

    def level(self, law: Tensor | None = None) -> Level:
        return self.unbiased.level(law)

    @property
    def shifts(self) -> bool:
        return self.unbiased.shifts

    @property
    def pace(self) -> pilot.Pace:
        return self.unbiased.pace


def with_mean_rewards(oracle: Oracle) -> Oracle:
    """Return the same oracle, but paying an MDP's mean reward whichever state comes next."""
    if isinstance(oracle, BiasedOracle):
        unbiased = with_mean_rewards(oracle.unbiased)
        assert isinstance(unbiased, UnbiasedOracle)
        return oracle if unbiased is oracle.unbiased else BiasedOracle(unbiased, oracle.exact)
    if not (isinstance(oracle, UnbiasedOracle) and isinstance(oracle.problem.source, Outcomes)):
        return oracle
    source = KernelRows(oracle.problem.source.kernel, oracle.problem.source.rows)
    return UnbiasedOracle(replace(oracle.problem, source=source), oracle.batch, oracle.stratified)
