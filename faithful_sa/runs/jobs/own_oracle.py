"""What the command adds to a user's oracle: a batch, and the ground truth from its `exact`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import as_count
from faithful_sa.core.oracle import ExactOracle, Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator, is_own
from faithful_sa.sampling.samples import is_markov, trajectory
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.deterministic_loop import iterate
from faithful_sa.solvers.sampled.root_finding import find_root
from faithful_sa.solvers.sampled.slope import MOST_ENTRIES, times


class _Batched(Oracle):
    """The mean of several samples of another oracle."""

    def __init__(self, one: Oracle, count: int) -> None:
        super().__init__(start=one.start, beta=one.beta, batch=one.batch * count, biased=one.biased)
        self._one, self._count = one, count

    def draw(self, rng: np.random.Generator, replicas: int) -> list[Any]:
        return trajectory(self._one, rng, self._count, replicas)

    def apply(self, sample: list[Any], w: Tensor) -> Tensor:
        T = as_operator(self._one)
        return torch.stack([T.image(part, w) for part in sample]).mean(0)

    def decode(self, w: Tensor) -> Tensor:
        return self._one.decode(w)

    def exact(self, w: Tensor) -> Tensor | None:
        return self._one.exact(w)


class _BatchedChain(_Batched):
    def draw_after(self, previous: list[Any], rng: np.random.Generator, replicas: int) -> Any:
        return trajectory(self._one, rng, self._count, replicas, previous[-1])


def batched(oracle: Oracle, batch: int) -> Oracle:
    if (count := as_count(batch, "oracle.batch")) == 1:
        return oracle
    return (_BatchedChain if is_markov(oracle) else _Batched)(oracle, count)


def exact_fixed_point(oracle: Oracle) -> Tensor | None:
    """The w = oracle.exact(w), if one is found."""
    T: Any = oracle.exact
    image = T(oracle.start.clone())
    if not isinstance(image, Tensor) or image.shape != oracle.start.shape:
        raise ValueError(f"exact must return a tensor shaped like w, {tuple(oracle.start.shape)}.")
    if image.numel() > MOST_ENTRIES or not is_own(oracle):
        equation = Equation.of(lambda w: T(w.clone()), None)
        tol = 1e-12 * (image - oracle.start).abs().max().item()
        outcome = iterate(
            equation, Anderson(), equation.evaluate(image), tol=tol, max_iterations=10**4
        )
        return outcome.point.answer if outcome.status in ("converged", "precision_limit") else None
    noiseless = ExactOracle(T, oracle.decode, start=oracle.start, beta=0)
    mean = Minibatch(noiseless, [None], oracle.start[None])
    w, slope, found = find_root(mean, oracle.start.reshape(1, -1), jumps=False)
    if not found.all() or slope.is_flat().any():
        return None
    for _ in range(3):  # the search stops short of the last digits
        w = w + times(slope.inverse(), mean.mean(w))
    return w.view_as(oracle.start)
