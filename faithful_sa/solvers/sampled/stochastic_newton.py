"""Newton's method on ever larger blocks of fresh draws, whose one-step estimates are pooled.

The first block's own root is found by a search. Each later block k, of nₖ draws, gives the mean
residual gₖ at the estimate so far, wₖ. With the Jacobian J, the estimate from all N draws is

    w = Σ nₖ (wₖ − J⁻¹gₖ) / N.

To first order that is the root of all N draws together, which no method can beat. All replicas
share the wₖ and J, and each has its own gₖ.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.core.groups import t_quantile
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.samples import is_markov
from faithful_sa.solvers.base import State
from faithful_sa.solvers.sampled.blockwise import Blockwise
from faithful_sa.solvers.sampled.root_finding import find_root
from faithful_sa.solvers.sampled.slope import Slope, differences, in_parts, rows_for_jacobian, times

_FIRST_SHARE = 1 / 40  # of the draws, for the search
_FALSE_ALARM = 1e-3  # the chance that a block of a stationary chain discards those before it


@dataclass(frozen=True, kw_only=True)
class StochasticNewton(Blockwise):
    """Newton's method from draws, for an `Oracle` of your own. It needs no `beta` and no step size.

    Its replicas share their points and their Jacobian, so only steps × replicas matters. w may have
    up to 600 entries, or any number if it is `separable`. Settings left at None are measured.

    Args:
        jumps: whether a sample's T̂ is discontinuous in w, as an indicator is. The Jacobian then
            comes from differences over a few standard errors.
        separable: whether each entry of T̂w depends on that entry of w alone.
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

    def absorb(self, oracle: Oracle, state: State, draws: Minibatch, before: int) -> None:
        sums, jumps = state["sums"], bool(self.jumps)
        w = state["w"].double().mean(0).view(sums.shape[1:])
        own = draws.residuals(w.reshape(-1)).view(-1, *sums.shape).mean(0)
        if not own.isfinite().all():
            state["w"].fill_(math.nan)
            return
        slope, kept = slope_of(state), state["pooled"][:, 0] > 0
        enough = state["measured"].min() >= rows_for_jacobian(w.shape[1], jumps)
        if kept.any() and not (enough and state["settled"]):
            state["measured"] += draws.rows
            change = differences(draws, w, slope.basis, jumps)
            change = slope.change.lerp(change, draws.rows / state["measured"])
            state["settled"].fill_(slope.agrees_with(change))
            slope.change.copy_(change)
        growing = 3 * draws.rows >= before * len(own)  # only then is it worth all earlier ones
        if kept.any() and growing:
            kept &= _is_linear(draws, slope, w, own.mean(0))
            if is_markov(oracle) and _drifts(slope, own, draws.rows, state["pooled"]):
                _forget(state, torch.zeros_like(kept))
        counted = draws.rows * torch.ones_like(state["pooled"])
        if not kept.all():
            root = find_root(draws, state["start"], jumps)
            slope, w = slope.where(kept, root.slope), torch.where(kept[:, None], w, root.w)
            own = draws.residuals(w.reshape(-1)).view(-1, *sums.shape).mean(0)
            _forget(state, kept)
            state["settled"].zero_()
            state["measured"][~kept] = draws.rows
            for stored, new in zip(slope_of(state), slope, strict=True):
                stored.copy_(new)
            kept |= root.found
            if before == 0 and is_markov(oracle):  # the chain may not have forgotten its start
                counted *= 1e-9
        state["pooled"] += counted * kept[:, None]
        state["points"] += counted * w
        sums += counted * own
        estimates = (state["points"] + times(slope_of(state).inverse(), sums)) / state["pooled"]
        state["w"].copy_(torch.where(kept[:, None], estimates, w).view_as(state["w"]))


def slope_of(state: State) -> Slope:
    return Slope(*(state[name] for name in Slope._fields))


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


def _is_linear(draws: Minibatch, slope: Slope, w: Tensor, g: Tensor) -> Tensor:
    """Whether Newton's step from w leaves little of the residual g, or no more than noise."""
    left = draws.mean(w + times(slope.inverse(), g))
    before, after = times(slope.standardising(), torch.stack([g, left])).square().sum(2)
    return (after <= before / 4 + w.shape[1] / draws.rows) & ~slope.is_flat()
