"""The interval of `intervals`, for an oracle whose drawn points never repeat.

Its draws cannot be pooled by node, and are not kept. They are made again from their seed, and
pooled under fixed choices into a linear problem. The run's own choices give the lower end. Policy
iteration on the same draws frees the max, and gives the upper end.

Where v is a mean over continuous shocks, each end is then decoded on fresh draws, whose error takes
half of the chance to miss.
"""

import math
from dataclasses import dataclass

import scipy.sparse
import scipy.special
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.noise import generator
from faithful_sa.sampling.operator import Linearised, Pointwise
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.sampled.loop import Phase

_ROUNDS = 30  # of policy iteration; it takes two or three from a good run
_SETTLED = 0.02  # of the margin: a smaller rise ends the iteration, and is added to the margin
_SOLVED_TO = 1e-10
_DECODING_DRAWS = 2**6, 2**16  # the fewest and the most for a group


def interval(
    T: Pointwise, groups: Phase, pools: int, w: Tensor, *, miss: float, simultaneous: bool
) -> tuple[Tensor, Tensor] | None:
    """Ends for v that miss with probability `miss`. None if the draws make an unstable problem."""
    count, drawing = groups.replicas, T.decodes_by_drawing
    tail = miss / 2 / (2 if drawing else 1)
    tail_of_w = tail / (w.numel() if simultaneous else 1)
    fixed = _Groups.replayed(T, groups, w.reshape(1, -1))
    # As in `intervals`, allow for the likeliest outcome that no draw might have shown.
    unseen = -math.log(tail_of_w) / (count * groups.steps * T.batch)
    allowance = unseen * torch.maximum(T.spread(w).reshape(-1), fixed.range)

    margin = _margin(fixed.solved(count), tail_of_w)
    free, high = fixed, fixed.solved(pools, allowance)
    for _ in range(_ROUNDS):
        if not high.isfinite().all():
            return None
        free, before = _Groups.replayed(T, groups, high), high
        high = free.solved(pools, allowance)
        rise = (high - before).abs().amax(0)
        if (rise <= _SETTLED * margin + 100 * _SOLVED_TO * high.abs().amax(0)).all():
            break
    # A free max can hide the scatter of a risky choice, which the fixed one shows.
    margin = torch.maximum(margin, _margin(free.solved(count), tail_of_w))
    margin += 100 * _SOLVED_TO * w.reshape(-1).abs()
    low = (fixed.solved(pools, -allowance).mean(0) - margin).view(w.shape)
    high = (high.mean(0) + rise + margin).view(w.shape)
    if not (low + high).isfinite().all():
        return None

    if drawing:
        tail_of_v = tail / (T.size_of_v if simultaneous else 1)
        lower = _decoded(T, groups, low, w, tail_of_v)[0]
        upper = _decoded(T, groups, high, None, tail_of_v)[1]
    else:
        lower, upper = T.decode_afresh(low, w, 0, 0), T.decode(high)
    # Widened to hold the estimate, the width also bounds the estimate's own error.
    v = T.decode(w)
    return torch.minimum(lower, v), torch.maximum(upper, v)


def _margin(by_group: Tensor, tail: float) -> Tensor:
    quantile = -float(scipy.special.stdtrit(len(by_group) - 1, tail))
    return quantile * by_group.std(0) / math.sqrt(len(by_group))


def _decoded(
    T: Pointwise, groups: Phase, w: Tensor, decided_at: Tensor | None, tail: float
) -> tuple[Tensor, Tensor]:
    """An interval for D w, from about as many draws as the groups took."""
    affordable = groups.steps * T.batch * min(4 * w.numel() / T.size_of_v, 1)
    draws = 2 ** math.ceil(math.log2(min(max(affordable, _DECODING_DRAWS[0]), _DECODING_DRAWS[1])))
    seeds = generator(groups.seed, groups.stream[0], 4).integers(2**31, size=groups.replicas)
    values = torch.stack([T.decode_afresh(w, decided_at, draws, int(seed)) for seed in seeds])
    mean, margin = values.mean(0), _margin(values, tail)
    return mean - margin, mean + margin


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
        count, size = groups.replicas, pools.shape[1]
        at = pools.repeat_interleave(count // len(pools), 0)
        rng, total = generator(groups.seed, *groups.stream), None
        for first, last in groups.blocks(0):
            more = T.linearised(rng, last - first, at)
            total = more if total is None else _joined(total, more)
            if groups.report is not None:
                groups.report(last / groups.steps)
        assert total is not None
        draws, cuts = (
            groups.steps * T.batch,
            [slice(g * size, (g + 1) * size) for g in range(count)],
        )
        span = total.highest.view(count, -1).amax(0) - total.lowest.view(count, -1).amin(0)
        matrices = [total.matrix[cut, cut] / draws for cut in cuts]
        return cls(matrices, total.constant.view(count, -1) / draws, span, T.contracts)

    def solved(self, pools: int, extra: Tensor | float = 0.0) -> Tensor:
        """The fixed point of each pool, with `extra` added to its rewards; NaN if not stable."""
        each = len(self.matrices) // pools
        constants = self.constants.view(pools, each, -1).mean(1) + extra
        points = []
        for pool, constant in enumerate(constants):
            matrix = sum(
                self.matrices[pool * each + 1 : (pool + 1) * each], self.matrices[pool * each]
            )
            J, solve = Scaled(1 / each, matrix.sorted_indices()), LinearSolver()
            point, converged = solve(J, constant, _SOLVED_TO)
            stable = self.contracts or solve(J, torch.ones_like(constant), 1e-6).d.min() > 0
            points.append(point if converged and stable else torch.full_like(point, math.nan))
        return torch.stack(points)


def _joined(a: Linearised, b: Linearised) -> Linearised:
    lowest, highest = torch.minimum(a.lowest, b.lowest), torch.maximum(a.highest, b.highest)
    return Linearised(a.matrix + b.matrix, a.constant + b.constant, lowest, highest)
