"""Sample-average approximation: fix the draws, and solve w = (1/M) Σ T̂ₜw deterministically."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling import tally
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.solvers.base import DeterministicSolver, Past, State, StochasticSolver
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.loop import iterate


@dataclass(frozen=True, kw_only=True)
class SampleAverage(StochasticSolver):
    """Solves each replica's empirical problem with the deterministic `solver`.

    The unbiased oracles of models and simulators pool their draws into a sparse matrix. Any other
    oracle draws the same samples again for each iteration, which is slower.
    """

    solver: DeterministicSolver = field(default_factory=Anderson)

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
        T, image = as_operator(oracle), mean_image(oracle, state, past)
        F = lambda w: image(T.prepare(w))  # noqa: E731
        return solve_empirical(F, state["w"], oracle.beta, self.solver, 1e-10)[0]


def mean_image(oracle: Oracle, state: State, past: Past) -> Callable[[Tensor], Tensor]:
    """The mean of the samples so far, as a function of the replicas' prepared iterates."""
    if isinstance(oracle, UnbiasedOracle):
        empirical = tally.Empirical(oracle.problem, state, past.steps * oracle.batch)
        return partial(empirical.image, oracle.problem.decoder)

    def replayed(prepared: Tensor) -> Tensor:
        images = (as_operator(oracle).image(sample, prepared) for sample in past.samples())
        first = next(images)  # differences from it are small, and so lose fewer digits
        return first + sum(image - first for image in images) / past.steps

    return replayed


def solve_empirical(
    F: Callable[[Tensor], Tensor],
    start: Tensor,
    beta: float,
    solver: DeterministicSolver,
    reduction: float,
) -> tuple[Tensor, float]:
    """The fixed point of F and its error, which is `reduction` times that of the start."""
    equation = Equation.of(F, 1 / (1 - beta))
    first = equation.evaluate(start)
    outcome = iterate(equation, solver, first, tol=reduction * sum(equation.error(first)))
    if outcome.status == "max_iterations":
        raise ConvergenceError("The sampled problem is not stable. Take more steps.")
    return outcome.point.answer, sum(equation.error(outcome.point))
