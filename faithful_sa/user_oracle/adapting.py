"""Step 1: wraps a user's oracle into a plain one, and puts results back into the user's form."""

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
# Intervals are cut to the feasible set up to so many entries. The work grows with their square.
_MOST_CLIPPED = 10_000
_SAME_VALUES = 1e-6  # the relative difference up to which `decode` counts as returning w itself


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
    """Return the oracle inside the wrappers that it needs, with its start. A model's needs none.

    Args:
        start: the user's `start` argument, if any.
        with_data: adds the wrapper that feeds the oracle rows, in place of its own draws.
    """
    if not is_user_oracle(oracle):
        return Adapted(oracle, _checked_start(oracle, start, dtype))
    if uses_dicts(oracle):
        oracle = Named(oracle)
    if (named := wrapper_of(oracle, Named)) is not None:
        start = named.flat_start(start)
    require_room(oracle, replicas)
    w = _checked_start(oracle, start, dtype)
    needs_normal_map = wrapper_of(oracle, Constrained) is None and is_constrained(oracle)
    if needs_normal_map:  # the trial draws below must be made at a feasible point
        w = Constrained(oracle).feasible(w)
    oracle = _seeded(oracle, w, replicas) if with_data is None else with_data(oracle)
    if needs_normal_map:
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
    """Return the intervals cut to the values that the constraint allows, if v is w itself."""
    if w.numel() > _MOST_CLIPPED or v.shape != w.shape or not torch.equal(v, w):
        return lower, upper
    elsewhere = oracle.feasible((lower + 2 * upper) / 3)  # `decode` may agree at w by chance
    if not torch.allclose(
        as_operator(oracle).decode(elsewhere), elsewhere, rtol=_SAME_VALUES, atol=0
    ):
        return lower, upper
    least, greatest = oracle.extent(w)
    lower = lower.maximum(least.minimum(v)) + 0.0  # adding 0 turns −0 into 0, which prints better
    return lower, upper.minimum(greatest.maximum(v))


def _by_name(flat: Estimate, named: Named) -> Estimate:
    """Return the estimate with a dict of tensors wherever the user's w or v is one."""
    w_layout, v_layout = named.w_layout, named.v_layout(flat.w)

    def named_v(v: Tensor | None) -> Any:
        return v if v is None or v_layout is None else v_layout.named(v)

    def decode(w: Any) -> Any:
        if w_layout is not None:
            w = w_layout.flat(w, w_layout.batch_shape(w), "w")
        return named_v(flat._decode(w))  # noqa: SLF001

    estimate = replace(
        flat,
        w=named.named_w(flat.w),
        w_replicas=named.named_w(flat.w_replicas),
        lower=named_v(flat.lower),
        upper=named_v(flat.upper),
        _standard_error=named_v(flat._standard_error),  # noqa: SLF001
        _decode=decode,
    )
    _ = estimate.v  # decode it now, since the user may go on to change the oracle
    return estimate
