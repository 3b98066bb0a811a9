"""The value of the fitted policy, with the martingale of D w as a control.

Take off the rewards the increments (reward + b·Dw′) − E[reward + b·Dw′], whose mean is 0. Then the
sum telescopes, and with B for the discount so far, what remains is

    (D w)(start) + Σ B · (q̂ − q)  at the choices made.

q̂ is unbiased for E[reward + b·Dw′] whatever w is, so this is unbiased for the policy's value.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.bellman import Bellman, Fits
from faithful_sa.fitting.bounds.tail import refuse_endless, roulette
from faithful_sa.program.model.points import Points


def corrections(
    bellman: Bellman,
    w: Fits,
    points: Points,
    draws: int,
    periods: int,
    rng: np.random.Generator,
    tick: Callable[[], None],
) -> Tensor:
    """Return Σ B · (q̂ − q) for a path from each of the points."""
    paths, endless = bellman.paths, bellman.model.horizon is None
    path = torch.arange(len(points))
    total = torch.zeros(len(path), dtype=torch.float64)
    B = torch.ones_like(total)
    for t in range(periods):
        tick()
        q = bellman.checked_q(w, t, points)
        choice = bellman.choose(q, rng)
        chosen = bellman.choices.choosing(points, choice)
        total[path] += B * (bellman.q_hat(w, t, chosen, draws, rng) - q.gather(0, choice[None])[0])
        noisy = paths.with_noise(chosen, drawn := paths.fresh_draws(rng, len(path)))
        if (b := paths.period.discount.factor(noisy)).isnan().any():
            paths.period.require_numbers(noisy)
        B = B * b * roulette(B * b, rng) if endless else B * b
        going = B > 0
        if not going.any():
            return total
        points, path, B = paths.period.advance(noisy, drawn).take(going), path[going], B[going]
    if endless:
        refuse_endless(periods)
    return total
