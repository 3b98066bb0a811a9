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
from faithful_sa.sampling.operator import Linearised, Pointwise
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.sampled.stochastic_loop import Phase

_ROUNDS = 30  # of policy iteration; it takes two or three from a good run
_SETTLED = 0.02  # of the margin: a smaller rise ends the iteration, and is added to the margin
_SOLVED_TO = 1e-10
_FEWEST_DRAWS, _MOST_DRAWS = 2**6, 2**16  # on which a group decodes


class Replayed:
    """`spread` is how far one draw can move each entry of w, the run's estimate."""

    def __init__(self, T: Pointwise, groups: Phase, w: Tensor) -> None:
        self._T, self._groups, self._w = T, groups, w
        self._fixed = _Groups.replayed(T, groups, w[None])
        self.spread = torch.maximum(T.spread(w).reshape(w.shape), self._fixed.range)

    def low(self, pools: int, allowance: Tensor) -> tuple[Tensor, Tensor]:
        """A w that is at most the truth on average, and each group's own."""
        fixed = self._fixed
        return fixed.solved(pools, -allowance).mean(0), fixed.solved(self._groups.replicas)

    def high(self, pools: int, allowance: Tensor, margin: Tensor) -> tuple[Tensor, Tensor]:
        """The same from above, solved until the rise is small beside the `margin` of error."""
        free, high = self._fixed, self._fixed.solved(pools, allowance)
        rise = torch.zeros_like(margin)
        for _ in range(_ROUNDS):
            if not high.isfinite().all():
                break
            free, before = _Groups.replayed(self._T, self._groups, high), high
            high = free.solved(pools, allowance)
            rise = (high - before).abs().amax(0)
            if (rise <= _SETTLED * margin + 100 * _SOLVED_TO * high.abs().amax(0)).all():
                break
        return high.mean(0) + rise, free.solved(self._groups.replicas)

    def decoded(self, low: Tensor, high: Tensor, tail: float) -> tuple[Tensor, Tensor] | None:
        """Ends for v. Where that is a mean over continuous shocks, each has fresh draws."""
        if not (low + high).isfinite().all():
            return None
        if not self._T.decodes_by_drawing:
            return self._T.decode_afresh(low, self._w, 0, 0), self._T.decode(high)
        lows, highs = self._by_group(low, self._w), self._by_group(high, None)
        lower = lows.mean(0) - margin_of_error(lows, tail)
        return lower, highs.mean(0) + margin_of_error(highs, tail)

    def _by_group(self, w: Tensor, decided_at: Tensor | None) -> Tensor:
        """Estimates of D w, each from about as many draws as a group took."""
        T, groups = self._T, self._groups
        affordable = groups.steps * T.batch * min(4 * w.numel() / T.size_of_v, 1)
        draws = 2 ** math.ceil(math.log2(min(max(affordable, _FEWEST_DRAWS), _MOST_DRAWS)))
        seeds = generator(groups.seed, groups.stream[0], 4).integers(2**31, size=groups.replicas)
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
        """Each group chooses what is best at its pool's w."""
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
        """The fixed point of each pool, with `extra` added to its rewards; NaN if not stable."""
        each = len(self.matrices) // pools
        constants = self.constants.unflatten(0, (pools, each)).mean(1) + extra
        points = []
        for pool, constant in enumerate(constants.flatten(1)):
            matrix = sum(
                self.matrices[pool * each + 1 : (pool + 1) * each], self.matrices[pool * each]
            )
            J, solve = Scaled(1 / each, matrix.sorted_indices()), LinearSolver()
            point, converged = solve(J, constant, _SOLVED_TO)
            stable = self.contracts or solve(J, torch.ones_like(constant), 1e-6).d.min() > 0
            points.append(point if converged and stable else torch.full_like(point, math.nan))
        return torch.stack(points).view(constants.shape)


def _joined(a: Linearised, b: Linearised) -> Linearised:
    lowest, highest = torch.minimum(a.lowest, b.lowest), torch.maximum(a.highest, b.highest)
    return Linearised(a.matrix + b.matrix, a.constant + b.constant, lowest, highest)
