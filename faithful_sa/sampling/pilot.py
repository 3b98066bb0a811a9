"""How fast a problem forgets its start, judged from a few draws that serve for tuning alone.

1/(1 − β) is the worst case. Where the operator shifts, what counts is the time that the chain takes
to mix; where episodes end, their length. Both are read off the pilot's empirical problem. A rare
transition that it missed makes it look slower than it is, which is the safe side.
"""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.sampling.problem import Problem
from faithful_sa.sampling.tally import Empirical

FORGET = 14  # a start counts as forgotten once it has shrunk by exp(−14), or a millionth
SHORT_HORIZON = 20  # a shorter one gains little, and would trust a small sample too far
TRAP_RATIO = 3  # traps can matter only if 1/(1 − β) is so many times the measured horizon
_MARGIN = 2  # on the horizon: too long a one costs a little noise, too short a one the answer
_STEP_SIZE = 0.7  # below 1, so that a periodic chain converges too
_MIXES_BELOW = 0.9  # of the time that discounting alone would take: then the chain counts as mixing
_TRAPPED_SHARE = 1 / 4  # of a lift of all values: if more is left after iterating, there is a trap
_TRANSIENT_MASS = 1e-4  # of the uniform law: less is what is left on states that are left for good
_LEAST_RATE = 1e-12  # a size that falls more slowly, in each step, is not falling
_RATE_FROM_THE_LAST = 4  # the rate of an unfinished iteration is measured on its last quarter

# The pilot's draws for each entry of w: (fewest, most), within a total over all entries. Without
# discounting nothing else is known of the horizon, and an ending may be rare, so it takes more.
_DRAWS, _TOTAL_DRAWS = (8, 64), 2**22
_DRAWS_UNDISCOUNTED, _TOTAL_DRAWS_UNDISCOUNTED = (32, 2**14), 2**19

# The most iterations on the pilot's problem, with discounting and without. All are cut to what
# `_WORK` multiplications allow, but never below the fewest.
_VALUE_STEPS, _VALUE_STEPS_UNDISCOUNTED = 400, 20_000
_CHAIN_STEPS, _CHAIN_STEPS_UNDISCOUNTED = 2000, 100_000
_WORK, _FEWEST_STEPS = 2**27, 30


class Pace(NamedTuple):
    """How fast an operator forgets its start.

    Attributes:
        horizon: the steps at α = 1 that shrink the start's error by a factor e.
        law: the stationary law over the nodes, if the operator shifts.
        mixes: whether differences between states die out faster than by discounting alone.
        traps: whether there is a *trap*, which is a cycle of choices that costs nothing and never
            ends. If noise lifts the values on it, only discounting brings them down again.
    """

    horizon: float
    law: Tensor | None = None
    mixes: bool = True
    traps: bool = False


def draws(problem: Problem) -> int:
    """Return the pilot's draws for each entry, or 0 if it would cost more than it can save."""
    entries = problem.start.numel()
    if problem.beta == 1:
        fewest, most = _DRAWS_UNDISCOUNTED
        return min(max(_TOTAL_DRAWS_UNDISCOUNTED // entries, fewest), most)
    fewest, most = _DRAWS
    count = min(_TOTAL_DRAWS // entries, most)
    return count if count >= fewest else 0


def pace(problem: Problem, empirical: Empirical, shifts: bool, worst: float) -> Pace:
    """Return the pace of the pilot's `empirical` problem, which has one replica.

    `worst` is the horizon that is known without a pilot: 1/(1 − β), or ∞.
    """
    affordable = max(_WORK // empirical.matrix.nnz, _FEWEST_STEPS)
    if worst < math.inf:
        value_steps, chain_steps = _VALUE_STEPS, _CHAIN_STEPS
    else:
        value_steps, chain_steps = _VALUE_STEPS_UNDISCOUNTED, _CHAIN_STEPS_UNDISCOUNTED
    value_steps, chain_steps = min(affordable, value_steps), min(affordable, chain_steps)
    size = partial(_span, parts=problem.parts) if shifts else _sup_norm

    values = _ValueIteration(problem, empirical)
    value_time = _time_to_forget(map(size, values.residuals()), value_steps)
    chain = values.chain_of_best_choices()
    if chain is None:
        return Pace(worst)
    # The chain also shows slow modes that these rewards happen not to excite.
    mixing_time = _time_to_forget(map(size, _propagated_errors(chain, problem.nodes)), chain_steps)
    horizon = cautious_horizon(max(value_time, mixing_time) / FORGET, worst)

    if shifts:
        steps = int(min(mixing_time / _STEP_SIZE, chain_steps))
        law = _stationary_law(chain, problem.parts, steps) if problem.beta else None
        by_discounting = _STEP_SIZE * FORGET / -math.log1p(-_STEP_SIZE / worst)
        return Pace(horizon, law, mixes=mixing_time < _MIXES_BELOW * by_discounting)
    has_noise = empirical.matrix.nnz > empirical.matrix.shape[0]
    # Without discounting, a cycle that costs nothing has been dealt with already.
    may_have_traps = has_noise and TRAP_RATIO * horizon <= worst < math.inf
    return Pace(horizon, traps=may_have_traps and values.stays_lifted(value_steps))


def cautious_horizon(measured: float, worst: float) -> float:
    """Return the horizon to tune from: the `measured` one with a margin, and at most the worst."""
    return min(two_digits(max(_MARGIN * measured, SHORT_HORIZON)), worst)


def two_digits(measured: float) -> float:
    """Return a measured setting rounded, so that another machine arrives at the same one."""
    return float(f"{measured:.2g}")


class _ValueIteration:
    """Damped value iteration on the pilot's problem. It keeps the values g of the nodes."""

    def __init__(self, problem: Problem, empirical: Empirical) -> None:
        self._decoder, self._empirical = problem.decoder, empirical
        self._g = problem.decoder.prepare(problem.start[None])

    def residuals(self) -> Iterator[np.ndarray]:
        """Take steps for as long as they are asked for, and yield the residual of each."""
        while True:
            yield self._step().cpu().numpy()

    def chain_of_best_choices(self) -> scipy.sparse.csr_array | None:
        """Return the discounted transitions between nodes, if the decoder's derivative is known."""
        slopes = self._decoder.slopes(self._empirical.image(self._decoder, self._g)[0])
        return None if slopes is None else slopes @ self._empirical.by_entry()

    def stays_lifted(self, steps: int) -> bool:
        """Lift all values by their size, and return whether some stay high after so many steps."""
        before, lift = self._g.clone(), self._g.abs().max().item()
        self._g += lift
        for _ in range(steps):
            self._step()
        return bool((self._g - before).max() > _TRAPPED_SHARE * lift)

    def _step(self) -> Tensor:
        residual = self._decoder.prepare(self._empirical.image(self._decoder, self._g)) - self._g
        self._g.add_(residual, alpha=_STEP_SIZE)
        return residual


def _propagated_errors(chain: scipy.sparse.csr_array, nodes: int) -> Iterator[np.ndarray]:
    """Yield what is left of a random error in the values, after each damped step of the chain."""
    error = 1 + np.random.default_rng(0).random(nodes)
    while True:
        error = error + _STEP_SIZE * (chain @ error - error)
        yield error


def _sup_norm(x: np.ndarray) -> float:
    return np.abs(x).max()


def _span(x: np.ndarray, parts: int) -> float:
    """Return the largest difference between two entries of one part, which ignores the level."""
    return np.ptp(x.reshape(parts, -1), axis=1).max()


def _time_to_forget(sizes: Iterator[float], most: int) -> float:
    """Return the time, in steps at α = 1, in which `sizes` fall by a factor exp(−FORGET).

    If the first `most` of them have not fallen so far, the time is extrapolated.
    """
    seen = [next(sizes)]
    goal = seen[0] * math.exp(-FORGET)
    while seen[-1] > goal and len(seen) < most:
        seen.append(next(sizes))
    if seen[-1] <= goal:
        return _STEP_SIZE * len(seen)
    if not math.isfinite(seen[-1]):
        return math.inf
    earlier = seen[-most // _RATE_FROM_THE_LAST]
    rate = math.log(earlier / seen[-1]) / (most // _RATE_FROM_THE_LAST)
    if rate > _LEAST_RATE:
        return _STEP_SIZE * (most + math.log(seen[-1] / goal) / rate)
    return math.inf


def _stationary_law(chain: scipy.sparse.csr_array, parts: int, steps: int) -> Tensor:
    """Return the law after so many damped steps from the uniform one, with a row for each part."""
    forward = (chain / chain.sum(1).max()).T.tocsr()  # the division takes the discount out
    law = np.ones(chain.shape[0])
    for _ in range(steps):
        law += _STEP_SIZE * (forward @ law - law)
    law[law < _TRANSIENT_MASS] = 0
    law = law.reshape(parts, -1)
    return torch.from_numpy(law / law.sum(1, keepdims=True))
