"""How fast an operator forgets its start, measured by coupling, where its draws make no matrix.

Two starts are iterated under the same draws, so that only their difference is watched.
"""

import math

import torch

from faithful_sa.core.noise import generator
from faithful_sa.sampling.operator import Operator
from faithful_sa.sampling.pilot import SHORT, Pace, cautious_horizon

_LAZY = 0.25  # the step size: each step has one sample, and a periodic chain must settle too
_STEPS = 400
_WORK = 2**26  # draws, beyond which a trial would cost more than it can save


@torch.no_grad()
def pace(T: Operator) -> Pace:
    worst = T.worst_horizon
    # Without a shift, the early choices of a trial may end the process sooner than the best do.
    if worst <= SHORT or not T.shifts or T.width * _STEPS > _WORK:
        return Pace(worst)
    if T.start.numel() == 1:  # then the level is all there is
        return Pace(SHORT)
    rng = generator(0, 2**31, 1)  # the trial's own, so that all runs are tuned alike
    w, gap = T.start[None].clone(), 1 + torch.from_numpy(rng.random((1, *T.start.shape)))
    shrinking = []
    for _ in range(_STEPS):
        sample = T.draw(rng, 1)
        image = T.image(sample, T.prepare(w))
        # The difference is kept small, so that both starts make the same choices.
        unit = 1e-6 * (image.abs().max().item() or 1.0)
        gap = gap.lerp((T.image(sample, T.prepare(w + unit * gap)) - image) / unit, _LAZY)
        gap -= gap.mean()
        if not (size := gap.abs().max().item()) > 0:
            return Pace(worst)
        shrinking.append(-math.log(size))
        w, gap = w.lerp(image, _LAZY), gap / size
    rate = sum(shrinking[_STEPS // 2 :]) / (_STEPS // 2) / _LAZY
    horizon = cautious_horizon(1 / rate if rate > 0 else math.inf, worst)
    return Pace(horizon, mixes=rate * worst > 1.1)
