"""What the command adds to a user's oracle: a batch, a ground truth, and results without dicts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import as_count
from faithful_sa.core.oracle import ExactOracle, Oracle
from faithful_sa.core.results import Estimate, Progress
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.samples import is_controlled, trajectory
from faithful_sa.sampling.wrapper import Wrapper, wrapper_of
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.deterministic_loop import iterate
from faithful_sa.user_oracle.newton.jacobian import MOST_ENTRIES, matvec
from faithful_sa.user_oracle.newton.root_finding import find_root
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.named import Layout, Named, uses_dicts

_TOLERANCE = 1e-12  # of the ground truth by iteration, as a share of the first step
_MOST_ITERATIONS = 10_000
_POLISHING_STEPS = 3  # of Newton's, since the search stops short of the last digits


class _Batched(Wrapper):
    """The mean of several samples of another oracle. Along a chain, they follow each other."""

    def __init__(self, wrapped: Oracle, count: int) -> None:
        super().__init__(wrapped)
        self.batch, self._count = wrapped.batch * count, count

    def draw(self, rng: np.random.Generator, replicas: int) -> list[Any]:
        if is_controlled(self.wrapped):  # it only starts the chain
            return [self.wrapped.draw(rng, replicas)]
        return trajectory(self.wrapped, rng, self._count, replicas)

    def draw_after(self, previous: list[Any], rng: np.random.Generator, replicas: int) -> list[Any]:
        return trajectory(self.wrapped, rng, self._count, replicas, previous[-1])

    def draw_at(self, w: Tensor, previous: list[Any], rng: np.random.Generator) -> list[Any]:
        return trajectory(self.wrapped, rng, self._count, len(w), previous[-1], at=w)

    def apply(self, sample: list[Any], w: Tensor) -> Tensor:
        T = as_operator(self.wrapped)
        return torch.stack([T.image(part, w) for part in sample]).mean(0)


def batched(oracle: Oracle, batch: int) -> Oracle:
    """Return an oracle that averages `batch` samples of this one in each step."""
    if (count := as_count(batch, "oracle.batch")) == 1:
        return oracle
    return _Batched(Named(oracle) if uses_dicts(oracle) else oracle, count)


def feasible(oracle: Oracle, iterate: Tensor) -> Tensor:
    """Return the w that a plain oracle's iterate stands for. Only a constraint parts the two."""
    constrained = wrapper_of(oracle, Constrained)
    return iterate if constrained is None else constrained.feasible(iterate)


def flat(parts: Any, batch_axes: int = 0) -> Any:
    """Return a dict of tensors as one tensor, with its entries last, and anything else as it is."""
    if not isinstance(parts, Mapping):
        return parts
    return torch.cat([x.reshape(*x.shape[:batch_axes], -1) for x in parts.values()], dim=-1)


def plain_iterates(progress: Progress) -> Tensor:
    """Return the replicas' iterates of the plain oracle. A constraint applies to their mean."""
    iterates = progress._iterate  # noqa: SLF001
    assert iterates is not None
    return iterates


def flat_estimate(estimate: Estimate) -> Estimate:
    """Return the estimate with a flat tensor for each dict, for a run's files and figures."""
    if not (isinstance(estimate.w, Mapping) or isinstance(estimate.v, Mapping)):
        return estimate
    w = flat(estimate.w)
    layout = Layout.of(estimate.w) if isinstance(estimate.w, Mapping) else None

    def decode(points: Tensor) -> Tensor:
        in_users_form: Any = points if layout is None else layout.named(points)
        v = estimate._decode(in_users_form)  # noqa: SLF001
        return flat(v, batch_axes=points.ndim - w.ndim)

    return replace(
        estimate,
        w=w,
        w_replicas=flat(estimate.w_replicas, 1),
        lower=flat(estimate.lower),
        upper=flat(estimate.upper),
        _decode=decode,
    )


def exact_fixed_point(oracle: Oracle) -> Tensor | None:
    """Return the w = oracle.exact(w) of a plain oracle, or None unless a single one is found."""
    T: Any = oracle.exact
    image = T(oracle.start.clone())
    if not isinstance(image, Tensor) or image.shape != oracle.start.shape:
        raise ValueError(f"exact must return a tensor shaped like w, {tuple(oracle.start.shape)}.")
    if image.numel() <= MOST_ENTRIES and is_user_oracle(oracle):
        return _by_search(oracle)

    equation = Equation.of(lambda w: T(w.clone()), None)
    tol = _TOLERANCE * (image - oracle.start).abs().max().item()
    first = equation.evaluate(image)
    outcome = iterate(equation, Anderson(), first, tol=tol, max_iterations=_MOST_ITERATIONS)
    return outcome.point.answer if outcome.status in ("converged", "precision_limit") else None


def _by_search(oracle: Oracle) -> Tensor | None:
    """Return that fixed point by the root finder of `StochasticNewton`, which needs no β."""
    T: Any = oracle.exact
    noiseless = ExactOracle(T, oracle.decode, start=oracle.start, beta=0)
    residual = Minibatch(noiseless, [None], oracle.start[None])
    w, jacobian, found = find_root(residual, oracle.start.reshape(1, -1), jumps=False)
    if not found.all() or jacobian.is_flat().any():
        return None
    for _ in range(_POLISHING_STEPS):
        w = w + matvec(jacobian.inverse(), residual.mean(w))
    return w.view_as(oracle.start)
