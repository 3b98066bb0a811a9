"""Newton's method on ever larger blocks of fresh draws, whose one-step estimates are pooled.

The first block's own root is found by a search. Each later block k, of nₖ draws, gives the mean
residual gₖ at the estimate so far, wₖ. With the Jacobian J, the estimate from all N draws is

    w = Σ nₖ (wₖ − J⁻¹gₖ) / N.

To first order that is the root of all N draws together, which no method can beat. All replicas
share the wₖ and J, and each has its own gₖ.

The blocks cannot be pooled in that way if w is too large to store J, or if a constraint gives the
residual kinks, so that no one J serves. The root of all N draws is then found directly, by
`pooled_root`.

The state of a run by blocks has these entries, whose names are stored in checkpoints. Each is in
parts, as in `jacobian.py`, and each part keeps or discards its earlier blocks on its own.

    w          each replica's estimate
    start      the point from which a search begins
    sums       Σ nₖgₖ, with each replica's own gₖ
    points     Σ nₖwₖ
    pooled     N, which is 0 while no root is known
    measured   the number of draws behind the Jacobian
    settled    whether the last block left the Jacobian much as it was
    basis, change, white    the `Jacobian`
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
    Jacobian,
    can_store_jacobian,
    differences,
    in_parts,
    matvec,
    rows_for_jacobian,
)
from faithful_sa.user_oracle.newton.pooled_root import PooledRoot, pooled_root
from faithful_sa.user_oracle.newton.root_finding import find_root
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_FIRST_SHARE = 1 / 40  # of the draws, for the search
# The search takes at least so many draws, and so many for each entry of a part.
_FEWEST_ROWS, _ROWS_PER_ENTRY, _ROWS_PER_ENTRY_WITH_JUMPS = 256, 8, 64
_LINEAR = 1 / 4  # g counts as linear if Newton's step leaves this share of its square, or less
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
        per_entry = _ROWS_PER_ENTRY_WITH_JUMPS if self.jumps else _ROWS_PER_ENTRY
        return max(math.ceil(_FIRST_SHARE * rows), per_entry * k, _FEWEST_ROWS)

    def init(self, oracle: Oracle, w: Tensor) -> State:
        if pools_all_draws(self, oracle):
            # `_solved` keeps the latest root under its number of steps, as it is read repeatedly.
            return {"w": w, "_solved": {}}
        each = in_parts(w.reshape(len(w), -1).double(), bool(self.separable))
        parts, k = each.shape[1:]
        return {
            "w": w,
            "start": each[0].clone(),
            "sums": torch.zeros_like(each),
            "points": torch.zeros_like(each[0]),
            "pooled": each.new_zeros(parts, 1),
            "measured": each.new_zeros(parts, 1, 1),
            "settled": each.new_zeros(()),
            **{name: each.new_zeros(parts, k, k) for name in Jacobian._fields},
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
        shape, jumps = state["sums"].shape, bool(self.jumps)  # (replicas, parts, k)
        w = state["w"].double().mean(0).view(shape[1:])
        residuals = _residuals(draws, w)
        by_replica = residuals.view(-1, *shape).mean(0)
        is_finite = bool(by_replica.isfinite().all())
        if not (is_finite or draws.redraws):  # a chain is tried at other points before we give up
            state["w"].fill_(math.nan)
            return

        has_root = (state["pooled"][:, 0] > 0) & is_finite
        if has_root.any():
            _measure_jacobian(state, draws, w, jumps)
            # Only a block with a third as many draws as all earlier ones may overrule them.
            if 3 * draws.rows >= before * len(by_replica):
                jacobian, g = _stored_jacobian(state), by_replica.mean(0)
                has_root &= _is_linear(draws, jacobian, w, g, draws.roughness(residuals))
                if is_markov(oracle) and _drifts(jacobian, by_replica, draws.rows, state["pooled"]):
                    _forget(state, kept=torch.zeros_like(has_root))

        weight = draws.rows * torch.ones_like(state["pooled"])
        if not has_root.all():
            w, has_root = _search_again(state, draws, w, has_root, jumps)
            by_replica = _residuals(draws, w).view(-1, *shape).mean(0)
            if before == 0 and is_markov(oracle):  # the chain may not have forgotten its start
                weight *= _NEGLIGIBLE
        _pool_block(state, w, by_replica, weight, has_root)


def pools_all_draws(solver: StochasticNewton, oracle: Oracle) -> bool:
    """Return whether the solver takes all draws at once, and not block by block."""
    has_kinks = wrapper_of(oracle, Constrained) is not None and not is_controlled(oracle)
    return has_kinks or not can_store_jacobian(oracle.start.numel(), solver.separable)


def found_root(state: State) -> bool:
    """Return whether a finished run found a root in every part of w."""
    return _last_root(state).found if "_solved" in state else bool(state["pooled"].all())


def final_jacobian(state: State) -> Jacobian | None:
    """Return the Jacobian that a finished run has left, unless w is too large for one."""
    return _last_root(state).jacobian if "_solved" in state else _stored_jacobian(state)


def _stored_jacobian(state: State) -> Jacobian:
    return Jacobian(*(state[name] for name in Jacobian._fields))


def _last_root(state: State) -> PooledRoot:
    ((root, _),) = state["_solved"].values()
    return root


def _each_replica(draws: Minibatch, root: PooledRoot, replicas: int) -> Tensor:
    """Return each replica's own flat estimate, by one Newton step from the root of all draws."""
    if root.jacobian is None or not root.found:
        return root.w.repeat(replicas, 1)
    shape = (replicas, *root.jacobian.basis.shape[:2])
    sums = root.w.new_zeros(shape)
    for part in draws.parts(root.w):
        sums += part.view(-1, *shape).sum(0)
    own = (sums - sums.mean(0)) * replicas / draws.rows
    return root.w + matvec(root.jacobian.inverse(), own).flatten(1)


def _pool_block(
    state: State, w: Tensor, by_replica: Tensor, weight: Tensor, has_root: Tensor
) -> None:
    """Add a block's mean residuals at w to the sums, and update the estimate from them."""
    state["pooled"] += weight * has_root[:, None]
    state["points"] += weight * w
    state["sums"] += weight * by_replica
    steps = matvec(_stored_jacobian(state).inverse(), state["sums"])
    estimates = (state["points"] + steps) / state["pooled"]
    state["w"].copy_(torch.where(has_root[:, None], estimates, w).view_as(state["w"]))


def _residuals(draws: Minibatch, w: Tensor) -> Tensor:
    """Return each row's residual at w. If a chain cannot be run at that w, they are NaN."""
    if not draws.redraws:
        return draws.residuals(w.reshape(-1))
    with suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
        return draws.residuals(w.reshape(-1))
    return w.new_full((draws.rows, w.numel()), math.nan)


def _measure_jacobian(state: State, draws: Minibatch, w: Tensor, jumps: bool) -> None:
    """Average this block's Jacobian into the run's, unless that is known well enough already."""
    enough = state["measured"].min() >= rows_for_jacobian(w.shape[1], jumps)
    # A short stretch of a chain shows only a part of its response to w, so later ones count too.
    if enough and state["settled"] and not draws.redraws:
        return
    jacobian = _stored_jacobian(state)
    state["measured"] += draws.rows
    change = differences(draws, w, jacobian.basis, jumps)
    change = jacobian.change.lerp(change, draws.rows / state["measured"])
    state["settled"].fill_(jacobian.agrees_with(change))
    jacobian.change.copy_(change)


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
    jacobian = _stored_jacobian(state)
    for stored, new in zip(jacobian, jacobian.where(kept, root.jacobian), strict=True):
        stored.copy_(new)
    return torch.where(kept[:, None], w, root.w), kept | root.found


def _forget(state: State, kept: Tensor) -> None:
    """Drop the blocks so far from the estimate, except in the parts that are `kept`."""
    for name in ("sums", "points", "pooled"):
        state[name] *= kept[:, None]


def _drifts(jacobian: Jacobian, by_replica: Tensor, rows: int, pooled: Tensor) -> bool:
    """Return whether all replicas' residuals point one way, by a t-test on Newton's steps.

    That happens if the chains' start still showed in the earlier blocks.
    """
    replicas = len(by_replica)
    if replicas == 1:
        return False
    steps = matvec(jacobian.inverse(), by_replica)
    error = (steps.var(0) / replicas * (1 + rows / pooled)).sqrt()
    quantile = t_quantile(replicas, _FALSE_ALARM / 2 / error.numel())
    return bool((steps.mean(0).abs() > quantile * error).any())


def _is_linear(
    draws: Minibatch, jacobian: Jacobian, w: Tensor, g: Tensor, roughness: float
) -> Tensor:
    """Return, for each part, whether Newton's step from w removes the residual g but for noise."""
    left = draws.mean(w + matvec(jacobian.inverse(), g))
    before, after = matvec(jacobian.standardised_inverse(), torch.stack([g, left])).square().sum(2)
    noise = (1 + _ROUGHNESS_ALLOWED * roughness) * w.shape[1] / draws.rows
    return (after <= _LINEAR * before + noise) & ~jacobian.is_flat()
