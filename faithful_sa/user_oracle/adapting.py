"""Wraps a user's oracle into a plain one, and presents the results in the user's own terms."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_dtype, as_start, require_finite
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate
from faithful_sa.sampling.operator import as_operator, is_user_oracle
from faithful_sa.sampling.samples import trajectory
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.solvers.sampled.stochastic_loop import require_room
from faithful_sa.user_oracle.constraint_scale import measured_scale
from faithful_sa.user_oracle.survey.survey import trial_draws
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.named import Named, uses_dicts
from faithful_sa.user_oracle.wrappers.projection_check import is_constrained
from faithful_sa.user_oracle.wrappers.seeded import seeded

_TRIAL_STEPS = 4  # enough to call both `draw` and the method that continues a chain
_MOST_CLIPPED = 10_000  # entries: finding the set's extent takes their number squared


@dataclass(frozen=True, eq=False)
class Adapted:
    """A plain oracle with its start, and the way back to the form that the user wrote."""

    oracle: Oracle
    start: Tensor

    def user_w(self, w: Tensor) -> Any:
        """Return an iterate, or a batch of them, as the user knows it: feasible, and by name."""
        w = as_operator(self.oracle).bar(w)
        return self._named_w(self._feasible(w))

    def presented(self, estimate: Estimate) -> Estimate:
        """Return an estimate of the plain oracle in the user's form."""
        constrained, named = wrapper_of(self.oracle, Constrained), wrapper_of(self.oracle, Named)
        if constrained is None and named is None:
            return estimate
        w, replicas = self._feasible(estimate.w), self._feasible(estimate.w_replicas)
        lower, upper = estimate.lower, estimate.upper
        if constrained is not None and lower is not None and upper is not None:
            lower, upper = _within_the_set(constrained, w, estimate.v, lower, upper)
        estimate = replace(estimate, w=w, w_replicas=replicas, lower=lower, upper=upper)
        return estimate if named is None else _by_name(estimate, named)

    def _feasible(self, w: Tensor) -> Tensor:
        constrained = wrapper_of(self.oracle, Constrained)
        return w if constrained is None else constrained.feasible(w)

    def _named_w(self, w: Tensor) -> Any:
        named = wrapper_of(self.oracle, Named)
        return w if named is None else named.named_w(w)


@torch.no_grad()
def adapted(
    oracle: Oracle,
    start: Array | None = None,
    replicas: int = 1,
    dtype: torch.dtype = torch.float64,
    with_data: Callable[[Oracle], Oracle] | None = None,
) -> Adapted:
    """Wrap an oracle as far as it needs. `with_data` adds the wrapper that feeds it rows."""
    if not is_user_oracle(oracle):
        return Adapted(oracle, _checked_start(oracle, start, dtype))
    if uses_dicts(oracle):
        oracle = Named(oracle)
    if (named := wrapper_of(oracle, Named)) is not None:
        start = named.flat_start(start)
    require_room(oracle, replicas)
    w = _checked_start(oracle, start, dtype)
    constrained = wrapper_of(oracle, Constrained) is None and is_constrained(oracle)
    if constrained:
        w = Constrained(oracle).feasible(w)
    oracle = _seeded(oracle, w, replicas) if with_data is None else with_data(oracle)
    if constrained:
        oracle = _with_normal_map(oracle, w, replicas)
    return Adapted(oracle, w)


def _checked_start(oracle: Oracle, start: Array | None, dtype: torch.dtype) -> Tensor:
    w = oracle.start
    if start is not None:
        w = as_operator(oracle).unbar(as_start(start, oracle.start, oracle))
    require_finite(w, "start")
    return w.to(as_dtype(dtype))


def _seeded(oracle: Oracle, w: Tensor, replicas: int) -> Oracle:
    at = as_operator(oracle).replicate(w, replicas)
    return seeded(oracle, lambda: trajectory(oracle, generator(0), _TRIAL_STEPS, replicas, at=at))


def _with_normal_map(oracle: Oracle, w: Tensor, replicas: int) -> Constrained:
    if oracle.beta is not None:  # with γ = 1 the normal map is T̂∘Π, which contracts if T̂ does
        return Constrained(oracle)
    draws = trial_draws(oracle, as_operator(oracle).replicate(w, replicas))
    return Constrained(oracle, measured_scale(Constrained(oracle), draws, w))


def _within_the_set(
    oracle: Constrained, w: Tensor, v: Tensor, lower: Tensor, upper: Tensor
) -> tuple[Tensor, Tensor]:
    """Cut the intervals to the values that the constraint allows, if v is w itself."""
    if w.numel() > _MOST_CLIPPED or v.shape != w.shape or not torch.equal(v, w):
        return lower, upper
    elsewhere = oracle.feasible((lower + 2 * upper) / 3)  # `decode` may agree at w by chance
    if not torch.allclose(as_operator(oracle).decode(elsewhere), elsewhere, rtol=1e-6, atol=0):
        return lower, upper
    least, greatest = oracle.extent(w)
    return lower.maximum(least.minimum(v)) + 0.0, upper.minimum(greatest.maximum(v))  # not −0


def _by_name(flat: Estimate, named: Named) -> Estimate:
    flat.v  # noqa: B018, since decoding teaches `named` the layout of v
    w, replicas = named.named_w(flat.w), named.named_w(flat.w_replicas)

    def by_name(v: Tensor | None) -> Any:
        return None if v is None else named.named_v(v)

    return replace(
        flat,
        w=w,
        w_replicas=replicas,
        lower=by_name(flat.lower),
        upper=by_name(flat.upper),
        _standard_error=by_name(flat._standard_error),  # noqa: SLF001
        _decode=lambda given: by_name(flat.v if given is w else flat.v_replicas),
    )
