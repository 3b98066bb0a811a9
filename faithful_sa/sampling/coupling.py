"""How fast an operator forgets its start, measured by coupling, where its draws make no matrix.

Two starts are iterated under the same draws, so that only their difference is watched.
"""

import math

import torch

from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.pilot import SHORT_HORIZON, Pace, cautious_horizon
from faithful_sa.sampling.streams import tuning_generator

_STEP_SIZE = 0.25  # each step has only one sample, and a periodic chain must converge too
_STEPS = 400  # the rate is measured on the second half, once the fast modes have died out
_DIFFERENCE = 1e-6  # of w. It is so small that both starts make the same choices
_MIXES_ABOVE = 1.1  # times the rate of discounting alone: then the chain counts as mixing
_WORK = 2**26  # draws, beyond which a trial would cost more than it can save


@torch.no_grad()
def pace(T: Operator) -> Pace:
    """Return the pace of T, or the worst case where coupling cannot improve on that."""
    worst = T.worst_horizon
    # Without a shift, the early choices of a trial may end the process sooner than the best do.
    if worst <= SHORT_HORIZON or not T.shifts or T.width * _STEPS > _WORK:
        return Pace(worst)
    if T.start.numel() == 1:  # then the level is all there is
        return Pace(SHORT_HORIZON)
    rng = tuning_generator(1)
    w, gap = T.start[None].clone(), 1 + torch.from_numpy(rng.random((1, *T.start.shape)))
    log_decays = []
    for _ in range(_STEPS):
        sample = T.draw(rng, 1)
        image = T.image(sample, T.prepare(w))
        unit = _DIFFERENCE * (image.abs().max().item() or 1.0)
        gap = gap.lerp((T.image(sample, T.prepare(w + unit * gap)) - image) / unit, _STEP_SIZE)
        gap -= gap.mean()
        size = gap.abs().max().item()
        if not size > 0:
            return Pace(worst)
        log_decays.append(-math.log(size))
        w, gap = w.lerp(image, _STEP_SIZE), gap / size
    rate = sum(log_decays[_STEPS // 2 :]) / (_STEPS // 2) / _STEP_SIZE
    horizon = cautious_horizon(1 / rate if rate > 0 else math.inf, worst)
    return Pace(horizon, mixes=rate * worst > _MIXES_ABOVE)
