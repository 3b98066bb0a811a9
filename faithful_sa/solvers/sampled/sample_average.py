"""Sample-average approximation: fix the draws, and solve w = (1/M) Σ T̂ₜw deterministically."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling import tally
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.solvers.base import DeterministicSolver, Past, State, StochasticSolver
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.sampled.empirical import fixed_point, pooled


@dataclass(frozen=True, kw_only=True)
class SampleAverage(StochasticSolver):
    """Sample average approximation, which keeps all draws and solves the model that they define.

    The result's `v` is the solution for the draws of all replicas together. The unbiased oracles of
    models and simulators pool their draws in a sparse matrix. Any other oracle draws the same
    samples again for each iteration, which is slower.

    Args:
        solver: the deterministic solver for the sampled model.
    """

    solver: DeterministicSolver = Anderson()  # noqa: RUF009, since it is frozen

    def __post_init__(self) -> None:
        if not isinstance(self.solver, DeterministicSolver):
            raise ValueError(f"solver must be a deterministic solver, not {self.solver!r}.")

    def init(self, oracle: Oracle, w: Tensor) -> State:
        if isinstance(oracle, UnbiasedOracle):
            return {"w": w, **tally.empty(oracle.problem, len(w))}
        return {"w": w}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        if isinstance(oracle, UnbiasedOracle):
            tally.add(state, sample)

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        T = as_operator(oracle)
        return fixed_point(T, T.prepare, mean_image(oracle, state, past), state["w"], self.solver)

    @torch.no_grad()
    def from_all_draws(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        """Return the solution for all replicas' draws, which is less biased than each one's own."""
        T, start = as_operator(oracle), state["w"]
        image = pooled(mean_image(oracle, state, past), len(start))
        return fixed_point(T, T.prepare, image, start[:1], self.solver)[0]


def mean_image(oracle: Oracle, state: State, past: Past) -> Callable[[Tensor], Tensor]:
    """Return the mean of T̂ over the samples so far, as a function of the prepared iterates."""
    if isinstance(oracle, UnbiasedOracle):
        empirical = tally.Empirical(oracle.problem, state, past.steps * oracle.batch)
        return partial(empirical.image, oracle.problem.decoder)

    def replayed(prepared: Tensor) -> Tensor:
        images = (as_operator(oracle).image(sample, prepared) for sample in past.samples())
        first = next(images)  # differences from it are small, and so lose fewer digits
        return first + sum(image - first for image in images) / past.steps

    return replayed
