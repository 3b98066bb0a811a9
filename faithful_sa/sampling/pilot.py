"""How fast a problem forgets its start, judged from a few draws that serve for tuning alone.

1/(1 − β) is the worst case. Where the operator shifts, what counts is the time that the chain takes
to mix; where episodes end, their length. Both are read off the pilot's empirical problem. A rare
transition that it missed makes it look slower than it is, which is the safe side.
"""

import math
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.sampling.problem import Problem
from faithful_sa.sampling.tally import Empirical

FORGET = 14  # a start counts as forgotten once it has shrunk by exp(−14), or a millionth
_MARGIN = 2  # on the horizon: too long a one costs a little noise, too short a one the answer
SHORT = 20  # a shorter horizon gains little, and would trust a small sample too far
_LAZY = 0.7  # the step size, which is below 1 so that a periodic chain settles too
_WORK = 2**27  # multiplications for each of the iterations below


class Pace(NamedTuple):
    horizon: float  # the steps at α = 1 that shrink the start's trace by a factor e
    law: Tensor | None = None  # the stationary law over the nodes, if the operator shifts
    mixes: bool = True  # whether differences between states die faster than by discounting alone
    traps: bool = False  # whether noise can lift w onto a free cycle, which hardly lets it down


def draws(problem: Problem) -> int:
    """How many to take for each entry; 0 if a pilot would cost more than it can save."""
    if problem.beta == 1:  # then nothing else is known, and an ending may be rare
        return min(max(2**19 // problem.start.numel(), 32), 2**14)
    count = min(2**22 // problem.start.numel(), 64)
    return count if count >= 8 else 0


def pace(problem: Problem, empirical: Empirical, shifts: bool, worst: float) -> Pace:
    """`empirical` is one replica's, and `worst` the horizon that is known without it."""
    parts, decoder = problem.parts if shifts else 0, problem.decoder
    affordable = max(_WORK // empirical.matrix.nnz, 30)
    g = decoder.prepare(problem.start[None])

    def size(x: np.ndarray) -> float:
        return np.ptp(x.reshape(parts, -1), axis=1).max() if parts else np.abs(x).max()

    def residuals() -> Iterator[float]:
        while True:
            gap = decoder.prepare(empirical.image(decoder, g)) - g
            g.add_(gap, alpha=_LAZY)
            yield size(gap.cpu().numpy())

    deciding = _forgetting(residuals(), min(affordable, 400 if worst < math.inf else 20_000))
    slopes = decoder.slopes(empirical.image(decoder, g)[0])
    if slopes is None:
        return Pace(worst)
    # The chain of the best choices shows slow modes too that these rewards happen not to stir.
    chain = slopes @ empirical.by_entry()

    def traces() -> Iterator[float]:
        f = 1 + np.random.default_rng(0).random(problem.nodes)
        while True:
            yield size(f := f + _LAZY * (chain @ f - f))

    most = min(affordable, 2000 if worst < math.inf else 100_000)
    mixing = _forgetting(traces(), most)
    horizon = cautious_horizon(max(deciding, mixing) / FORGET, worst)
    law = _law(chain, parts, int(min(mixing / _LAZY, most))) if parts and problem.beta else None
    if parts:
        by_discounting = _LAZY * FORGET / -math.log1p(-_LAZY / worst)
        return Pace(horizon, law, mixes=mixing < 0.9 * by_discounting)
    if not 3 * horizon <= worst < math.inf or empirical.matrix.nnz <= empirical.matrix.shape[0]:
        return Pace(horizon)  # it is let down soon enough, has no free cycles, or has no noise
    settled, lift = g.clone(), g.abs().max().item()
    g += lift
    list(islice(residuals(), min(affordable, 400)))
    return Pace(horizon, traps=bool((g - settled).max() > lift / 4))


def cautious_horizon(measured: float, worst: float) -> float:
    """With two digits, so that rounding on another machine gives the same settings."""
    return min(float(f"{max(_MARGIN * measured, SHORT):.2g}"), worst)


def _forgetting(sizes: Iterator[float], most: int) -> float:
    """The time in which `sizes` fall by exp(−FORGET). Beyond `most` of them, it is extrapolated."""
    seen = [next(sizes)]
    while seen[-1] > (goal := seen[0] * math.exp(-FORGET)) and len(seen) < most:
        seen.append(next(sizes))
    if seen[-1] <= goal:
        return _LAZY * len(seen)
    rate = math.log(seen[-most // 4] / seen[-1]) / (most // 4) if math.isfinite(seen[-1]) else 0
    return _LAZY * (most + math.log(seen[-1] / goal) / rate) if rate > 1e-12 else math.inf


def _law(chain: scipy.sparse.csr_array, parts: int, steps: int) -> Tensor:
    forward = (chain / chain.sum(1).max()).T.tocsr()
    law = np.ones(chain.shape[0])
    for _ in range(steps):
        law += _LAZY * (forward @ law - law)
    law[law < 1e-4] = 0  # what is left on states that the chain leaves for good
    law = law.reshape(parts, -1)
    return torch.from_numpy(law / law.sum(1, keepdims=True))
