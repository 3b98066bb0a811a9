"""Newton's method on ever larger blocks of fresh draws, whose one-step estimates are pooled.

The first block's own root is found by a search. Each later block k, of nₖ draws, gives the mean
residual gₖ at the estimate so far, wₖ. With the Jacobian J, the estimate from all N draws is

    w = Σ nₖ (wₖ − J⁻¹gₖ) / N.

To first order that is the root of all N draws together, which no method can beat. All replicas
share the wₖ and J, and each has its own gₖ.

The blocks cannot be pooled in that way if w is too large to store J, or if a constraint gives the
residual kinks, so that no one J serves. The root of all N draws is then found directly, by
`pooled_root`.
"""

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.groups import t_quantile
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.pool import pool
from faithful_sa.sampling.samples import is_controlled, is_markov
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.solvers.base import Past, State
from faithful_sa.solvers.sampled.blockwise import Blockwise
from faithful_sa.user_oracle.newton.jacobian import (
    Slope,
    differences,
    has_room,
    in_parts,
    rows_for_jacobian,
    times,
)
from faithful_sa.user_oracle.newton.pooled_root import PooledRoot, pooled_root
from faithful_sa.user_oracle.newton.root_finding import find_root
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_FIRST_SHARE = 1 / 40  # of the draws, for the search
_FALSE_ALARM = 1e-3  # the chance that a block of a stationary chain discards those before it
_NEGLIGIBLE = 1e-9  # the weight of a block that gives a point to go on from, and nothing more
_ROUGHNESS_ALLOWED = 9  # times its variance, which is three standard deviations
_POOLED_TO = 1e-3  # standard errors in all, so that even a weak direction is solved for


@dataclass(frozen=True, kw_only=True)
class StochasticNewton(Blockwise):
    """Newton's method from draws, for an `Oracle` of your own. It needs no `beta` or step size.

    The replicas share their iterates and their Jacobian, so only the product of steps and replicas
    matters. With more than 600 entries that depend on each other, the method stores no Jacobian,
    and all replicas report the same estimate. A setting that is None is measured.

    Args:
        jumps: whether T̂ under one sample is discontinuous in w, as an indicator is. The Jacobian
            then comes from differences over a few standard errors.
        separable: whether each entry of T̂w depends only on the same entry of w.
    """

    jumps: bool | None = None
    separable: bool | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not isinstance(value, bool):
                raise ValueError(f"{name} must be True, False or None, not {value!r}.")

    def first_rows(self, entries: int, rows: int) -> int:
        k = 1 if self.separable else entries
        return max(math.ceil(_FIRST_SHARE * rows), (64 if self.jumps else 8) * k, 256)

    def init(self, oracle: Oracle, w: Tensor) -> State:
        if pools_all_draws(self, oracle):
            return {
                "w": w,
                "_solved": {},
            }  # the latest root, by its steps, as it is read repeatedly
        each = in_parts(w.reshape(len(w), -1).double(), bool(self.separable))
        parts, k = each.shape[1:]
        return {
            "w": w,
            "start": each[0].clone(),
            "sums": torch.zeros_like(each),  # Σ nₖgₖ, with each replica's own gₖ
            "points": torch.zeros_like(each[0]),  # Σ nₖwₖ
            "pooled": each.new_zeros(parts, 1),  # N; 0 while no root is known
            "measured": each.new_zeros(parts, 1, 1),  # the draws behind the Jacobian
            "settled": each.new_zeros(()),  # whether the last of them left it much as it was
            **{name: each.new_zeros(parts, k, k) for name in Slope._fields},
        }

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        if not pools_all_draws(self, oracle):
            return state["w"]
        like, solved = state["w"], state["_solved"]
        if past.steps not in solved:
            draws, start = pool(oracle, past.samples, past.steps, like), like[0].double().flatten()
            root = pooled_root(draws, start, bool(self.jumps), bool(self.separable), _POOLED_TO)
            solved.clear()
            solved[past.steps] = root, _each_replica(draws, root, len(like)).to(like).view_as(like)
        return solved[past.steps][1]

    def absorb(self, oracle: Oracle, state: State, draws: Minibatch, before: int) -> None:
        if pools_all_draws(self, oracle):
            return
        sums, jumps = state["sums"], bool(self.jumps)
        w = state["w"].double().mean(0).view(sums.shape[1:])
        residuals = _residuals(draws, w)
        own = residuals.view(-1, *sums.shape).mean(0)
        is_finite = bool(own.isfinite().all())
        if not (is_finite or draws.redraws):  # a chain is tried at other points before we give up
            state["w"].fill_(math.nan)
            return
        kept = (state["pooled"][:, 0] > 0) & is_finite
        if kept.any():
            _measure_slope(state, draws, w, jumps)
        growing = 3 * draws.rows >= before * len(own)  # only then is it worth all earlier ones
        if kept.any() and growing:
            kept &= _is_linear(draws, slope_of(state), w, own.mean(0), draws.roughness(residuals))
            if is_markov(oracle) and _drifts(slope_of(state), own, draws.rows, state["pooled"]):
                _forget(state, torch.zeros_like(kept))
        counted = draws.rows * torch.ones_like(state["pooled"])
        if not kept.all():
            w, kept = _search_again(state, draws, w, kept, jumps)
            own = _residuals(draws, w).view(-1, *sums.shape).mean(0)
            if before == 0 and is_markov(oracle):  # the chain may not have forgotten its start
                counted *= _NEGLIGIBLE
        state["pooled"] += counted * kept[:, None]
        state["points"] += counted * w
        sums += counted * own
        estimates = (state["points"] + times(slope_of(state).inverse(), sums)) / state["pooled"]
        state["w"].copy_(torch.where(kept[:, None], estimates, w).view_as(state["w"]))


def pools_all_draws(solver: StochasticNewton, oracle: Oracle) -> bool:
    """Return whether the solver takes all draws at once, and not block by block."""
    has_kinks = wrapper_of(oracle, Constrained) is not None and not is_controlled(oracle)
    return has_kinks or not has_room(oracle.start.numel(), solver.separable)


def found_root(state: State) -> bool:
    """Return whether a finished run found a root in every part of w."""
    return _last_root(state).found if "_solved" in state else bool(state["pooled"].all())


def final_slope(state: State) -> Slope | None:
    """Return the Jacobian that a finished run has left, unless w is too large for one."""
    return _last_root(state).slope if "_solved" in state else slope_of(state)


def slope_of(state: State) -> Slope:
    return Slope(*(state[name] for name in Slope._fields))


def _last_root(state: State) -> PooledRoot:
    ((root, _),) = state["_solved"].values()
    return root


def _each_replica(draws: Minibatch, root: PooledRoot, replicas: int) -> Tensor:
    """Return each replica's own flat estimate, by one Newton step from the root of all draws."""
    if root.slope is None or not root.found:
        return root.w.repeat(replicas, 1)
    shape = (replicas, *root.slope.basis.shape[:2])
    sums = root.w.new_zeros(shape)
    for part in draws.parts(root.w):
        sums += part.view(-1, *shape).sum(0)
    own = (sums - sums.mean(0)) * replicas / draws.rows
    return root.w + times(root.slope.inverse(), own).flatten(1)


def _residuals(draws: Minibatch, w: Tensor) -> Tensor:
    """Return each row's residual at w. If a chain cannot be run at that w, they are NaN."""
    if not draws.redraws:
        return draws.residuals(w.reshape(-1))
    with suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
        return draws.residuals(w.reshape(-1))
    return w.new_full((draws.rows, w.numel()), math.nan)


def _measure_slope(state: State, draws: Minibatch, w: Tensor, jumps: bool) -> None:
    """Average this block's Jacobian into the run's, unless that is known well enough already."""
    enough = state["measured"].min() >= rows_for_jacobian(w.shape[1], jumps)
    # A short stretch of a chain shows only a part of its response to w, so later ones count too.
    if enough and state["settled"] and not draws.redraws:
        return
    slope = slope_of(state)
    state["measured"] += draws.rows
    change = differences(draws, w, slope.basis, jumps)
    change = slope.change.lerp(change, draws.rows / state["measured"])
    state["settled"].fill_(slope.agrees_with(change))
    slope.change.copy_(change)


def _search_again(
    state: State, draws: Minibatch, w: Tensor, kept: Tensor, jumps: bool
) -> tuple[Tensor, Tensor]:
    """Begin afresh from this block's own root, in the parts that are not `kept`.

    Return the new point, and which parts now have a root.
    """
    root = find_root(draws, state["start"], jumps)
    _forget(state, kept)
    state["settled"].zero_()
    state["measured"][~kept] = draws.rows
    for stored, new in zip(slope_of(state), slope_of(state).where(kept, root.slope), strict=True):
        stored.copy_(new)
    return torch.where(kept[:, None], w, root.w), kept | root.found


def _forget(state: State, kept: Tensor) -> None:
    """Drop the blocks so far from the estimate, but in the parts that are `kept`."""
    for name in ("sums", "points", "pooled"):
        state[name] *= kept[:, None]


def _drifts(slope: Slope, own: Tensor, rows: int, pooled: Tensor) -> bool:
    """Whether all replicas' residuals point one way, as when the chains' start showed till now."""
    replicas = len(own)
    if replicas == 1:
        return False
    steps = times(slope.inverse(), own)
    error = (steps.var(0) / replicas * (1 + rows / pooled)).sqrt()
    quantile = t_quantile(replicas, _FALSE_ALARM / 2 / error.numel())
    return bool((steps.mean(0).abs() > quantile * error).any())


def _is_linear(draws: Minibatch, slope: Slope, w: Tensor, g: Tensor, roughness: float) -> Tensor:
    """Whether Newton's step from w leaves little of the residual g, or no more than noise."""
    left = draws.mean(w + times(slope.inverse(), g))
    before, after = times(slope.standardising(), torch.stack([g, left])).square().sum(2)
    noise = (1 + _ROUGHNESS_ALLOWED * roughness) * w.shape[1] / draws.rows
    return (after <= before / 4 + noise) & ~slope.is_flat()
