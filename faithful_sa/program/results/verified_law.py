"""A chain's stationary law by iteration, returned only with a proof that it is the right one.

A small residual r = ψP − ψ proves nothing alone. If the chain has several recurrent classes, or
parts that barely communicate, then any split of the mass between them has a small residual.

The proof is Foster's drift condition. Pick one node. If some h ≥ 0 has h − Ph ≥ 1 at all other
nodes, then each node i reaches that one within hᵢ steps on average. So there is one stationary law,
and ψ is within 2 Σ |rᵢ| hᵢ of it, in total mass.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.krylov import krylov
from faithful_sa.core.noise import generator
from faithful_sa.solvers.algebra.gauss_seidel import GaussSeidel, Sites

# The proved error in total mass. The bound is usually a thousand times the true error.
_TOLERANCE = 1e-7
# How far each round reduces the residual. Sweeps are cheap, and a slow chain needs their restarts.
_KRYLOV_ROUNDS = (1e-7, 1e-7, 1e-3)
_SWEEP_ROUNDS = (1e-11, *[1e-7] * 7)
# A later round aims at this share of the residual that would just be enough.
_SPARE = 0.01
# The residual in total mass from which a proof is attempted.
_SMALL_RESIDUAL = 1e-11
# The error allowed in h − Ph = 1 at any node. It loosens the bound by about that share.
_DRIFT_ERROR = 0.1


class Chain(NamedTuple):
    """A Markov chain over the nodes, known by its products with a vector.

    Attributes:
        forward: from a law ψ to the next period's, ψP.
        expect: from a function f to its expected next value, Pf.
        possible: 1 at the nodes that belong to the chain, and 0 elsewhere.
    """

    forward: Callable[[Tensor], Tensor]
    expect: Callable[[Tensor], Tensor]
    possible: Tensor


def law_by_krylov(chain: Chain) -> Tensor | None:
    """Return the only stationary law, or None if a Krylov method cannot find it and prove it."""

    def improved(law: Tensor, rtol: float) -> Tensor:
        return law + krylov(chain.forward, chain.forward(law) - law, rtol).d

    def hitting_times(others: Tensor, rtol: float) -> Tensor:
        return krylov(lambda times: others * chain.expect(times), others, rtol).d

    return _verified_law(chain, improved, hitting_times, _KRYLOV_ROUNDS)


def law_by_sweeps(chain: Chain, sites: Sites, moves: scipy.sparse.csr_array) -> Tensor | None:
    """Return the same by Gauss–Seidel sweeps, for a chain that is `moves` and then `sites`."""
    sweeps = GaussSeidel(sites.reversed(), moves.T.tocsr())

    def improved(law: Tensor, rtol: float) -> Tensor:
        return sweeps.swept(law, torch.zeros_like(law), rtol).d

    def hitting_times(others: Tensor, rtol: float) -> Tensor:
        # The sweeps solve for the expected times between the two parts of a step.
        stopped = moves.copy()
        stopped.data *= others.numpy().repeat(moves.indptr[1:] - moves.indptr[:-1])
        first_step = torch.from_numpy(sites.expect(others.numpy()))
        midway = GaussSeidel(sites, stopped).swept(torch.zeros_like(others), first_step, rtol).d
        return others + torch.from_numpy(stopped @ midway.numpy())

    return _verified_law(chain, improved, hitting_times, _SWEEP_ROUNDS)


def _verified_law(
    chain: Chain,
    improved: Callable[[Tensor, float], Tensor],
    hitting_times: Callable[[Tensor, float], Tensor],
    rounds: tuple[float, ...],
) -> Tensor | None:
    """Improve a random start until its error is proved to be small. Return None if it never is."""
    law = torch.from_numpy(generator(0).exponential(size=len(chain.possible))) ** 4 * chain.possible
    law, times, needed = law / law.sum(), None, 0.0
    for rtol in rounds:
        # A law that is nearly good enough is near rounding, where a whole round cannot end early.
        law = improved(law, max(rtol, _SPARE * needed)).clamp(min=0)
        law = law / law.sum()
        residual = (chain.forward(law) - law).abs()
        if not residual.sum() < _SMALL_RESIDUAL:
            needed = (_SMALL_RESIDUAL / residual.sum()).nan_to_num(0).item()
            continue
        if times is None:
            times = _bound_on_hitting_times(chain, int(law.argmax()), hitting_times)
        if times is None:
            return None
        if (bound := 2 * residual @ times) < _TOLERANCE:
            return law
        needed = (_TOLERANCE / bound).nan_to_num(0).item()
    return None


def _bound_on_hitting_times(
    chain: Chain, target: int, hitting_times: Callable[[Tensor, float], Tensor]
) -> Tensor | None:
    """Return an h that meets the drift condition for `target`, or None if none was found."""
    others = chain.possible.clone()
    others[target] = 0
    times = others * hitting_times(others, _DRIFT_ERROR / math.sqrt(len(others))).clamp(min=0)
    drift = (times - chain.expect(times)).where(others > 0, 1).min()
    # Where the target is out of reach, the times are so large that rounding could pass for a drift.
    rounding = 1e3 * torch.finfo(torch.float64).eps * times.max()
    return times / (drift - rounding) if drift > rounding else None
