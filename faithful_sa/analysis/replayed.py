"""Solves the empirical problems of groups of draws, where the drawn points never repeat.

Such draws cannot be counted by node, and are not kept. They are made again from their seed, and
pooled under fixed choices into a linear problem. The run's own choices give a solution that is too
low on average. Policy iteration on the same draws frees the max, and gives one that is too high.
"""

import math
from dataclasses import dataclass

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.groups import margin_of_error
from faithful_sa.core.noise import generator
from faithful_sa.sampling import streams
from faithful_sa.sampling.operator import Linearised, Pointwise
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.sampled.stochastic_loop import Phase

_ROUNDS = 30  # of policy iteration; it takes two or three from a good run
_SMALL_RISE = 0.02  # of the margin: a smaller rise ends the iteration, and is added to the margin
_SOLVED_TO = 1e-10  # the relative residual of a linear solve
_SOLVE_ERROR = 100 * _SOLVED_TO  # of w: a smaller rise may be only the error of such a solve
_SIGN_SOLVED_TO = 1e-6  # in the test of stability, where only the signs of the solution matter
_FEWEST_DRAWS, _MOST_DRAWS = 2**6, 2**16  # on which a group decodes
_DECODING_WORK = 4  # the most that decoding may cost, as a multiple of the group's own draws
_SEEDS = 2**31  # the range of the groups' seeds


class Replayed:
    """The groups' draws for an interval around the estimate w.

    Attributes:
        spread: how far one draw can move each entry of w.
    """

    def __init__(self, T: Pointwise, groups: Phase, w: Tensor) -> None:
        self._T, self._groups, self._w = T, groups, w
        self._fixed = _Groups.replayed(T, groups, w[None])
        self.spread = torch.maximum(T.spread(w).reshape(w.shape), self._fixed.range)

    def low(self, pools: int, allowance: Tensor) -> tuple[Tensor, Tensor]:
        """Return a w that is at most the truth on average, and each group's own solution.

        The first is a mean over `pools` of groups, with `allowance` taken off the rewards.
        """
        fixed = self._fixed
        return fixed.solved(pools, -allowance).mean(0), fixed.solved(self._groups.replicas)

    def high(self, pools: int, allowance: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        """Return the same from above, solved until its rise is small beside the `margin`."""
        free, high = self._fixed, self._fixed.solved(pools, allowance)
        rise = torch.zeros_like(margin)
        for _ in range(_ROUNDS):
            if not high.isfinite().all():
                break
            free, before = _Groups.replayed(self._T, self._groups, high), high
            high = free.solved(pools, allowance)
            rise = (high - before).abs().amax(0)
            if (rise <= _SMALL_RISE * margin + _SOLVE_ERROR * high.abs().amax(0)).all():
                break
        return high.mean(0) + rise, free.solved(self._groups.replicas)

    def decoded(self, low: Tensor, high: Tensor, tail: float) -> tuple[Tensor, Tensor] | None:
        """Return ends for v. Where that is a mean over continuous shocks, each has fresh draws."""
        if not (low + high).isfinite().all():
            return None
        if not self._T.decodes_by_drawing:
            return self._T.decode_afresh(low, self._w, 0, 0), self._T.decode(high)
        lows, highs = self._by_group(low, self._w), self._by_group(high, None)
        lower = lows.mean(0) - margin_of_error(lows, tail)
        return lower, highs.mean(0) + margin_of_error(highs, tail)

    def _by_group(self, w: Tensor, decided_at: Tensor | None) -> Tensor:
        """Return an estimate of D w for each group, from about as many draws as it took."""
        T, groups = self._T, self._groups
        affordable = groups.steps * T.batch * min(_DECODING_WORK * w.numel() / T.size_of_v, 1)
        draws = 2 ** math.ceil(math.log2(min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)))
        rng = generator(groups.seed, groups.stream[0], streams.DECODING)
        seeds = rng.integers(_SEEDS, size=groups.replicas)
        return torch.stack([T.decode_afresh(w, decided_at, draws, int(seed)) for seed in seeds])


@dataclass(frozen=True, eq=False)
class _Groups:
    """Each group's mean of T̂ with fixed choices: w ↦ constants[g] + matrices[g] · w."""

    matrices: list[scipy.sparse.csr_array]
    constants: Tensor
    range: Tensor  # of the draws of each entry
    contracts: bool

    @classmethod
    def replayed(cls, T: Pointwise, groups: Phase, pools: Tensor) -> "_Groups":
        """Make the groups' draws again. Each group chooses what is best at its pool's w."""
        count, size = groups.replicas, pools[0].numel()
        at = pools.flatten(1).repeat_interleave(count // len(pools), 0)
        rng, total = generator(groups.seed, *groups.stream), None
        for first, last in groups.blocks(0):
            more = T.linearised(rng, last - first, at)
            total = more if total is None else _joined(total, more)
            if groups.report is not None:
                groups.report(last / groups.steps)
        assert total is not None
        draws, shape = groups.steps * T.batch, (count, *pools.shape[1:])
        cuts = [slice(g * size, (g + 1) * size) for g in range(count)]
        span = total.highest.view(shape).amax(0) - total.lowest.view(shape).amin(0)
        matrices = [total.matrix[cut, cut] / draws for cut in cuts]
        return cls(matrices, total.constant.view(shape) / draws, span, T.contracts)

    def solved(self, pools: int, extra: Tensor | float = 0.0) -> Tensor:
        """Return each pool's fixed point, with `extra` added to its rewards; NaN if unstable."""
        each = len(self.matrices) // pools
        constants = self.constants.unflatten(0, (pools, each)).mean(1) + extra
        points = []
        for pool, constant in enumerate(constants.flatten(1)):
            first, *others = self.matrices[pool * each : (pool + 1) * each]
            matrix = sum(others, first)
            J, solve = Scaled(1 / each, matrix.sorted_indices()), LinearSolver()
            point, converged = solve(J, constant, _SOLVED_TO)
            stable = (
                self.contracts or solve(J, torch.ones_like(constant), _SIGN_SOLVED_TO).d.min() > 0
            )
            points.append(point if converged and stable else torch.full_like(point, math.nan))
        return torch.stack(points).view(constants.shape)


def _joined(a: Linearised, b: Linearised) -> Linearised:
    lowest, highest = torch.minimum(a.lowest, b.lowest), torch.maximum(a.highest, b.highest)
    return Linearised(a.matrix + b.matrix, a.constant + b.constant, lowest, highest)
