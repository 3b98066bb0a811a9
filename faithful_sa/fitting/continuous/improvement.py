"""Whether other choices beat the policy's, when valued one period ahead and not by w itself.

Choices are compared by their values, so this also sees what slopes cannot, such as a jump.
"""

import math

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.continuous import newton
from faithful_sa.fitting.continuous.bellman import Decisions, Fits, SlopedBellman
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.walks import strayed

_BOLDNESS = 0.1  # the most that w may expect a stray choice to lose, in its own units


def gains(
    bellman: SlopedBellman,
    w: Fits,
    t: int,
    decisions: Decisions,
    scenarios: Scenarios,
    rng: np.random.Generator,
) -> Tensor:
    """Return what the best of a few rivals gains over the policy at each row, in w's own units.

    The winner is picked on some draws and valued on others, so luck does not lift the mean gain.
    """
    peaks = bellman.peaks(w, t, decisions.states)
    ranked = peaks.value.argsort(dim=1, descending=True, stable=True)
    policy = Decisions.at_peaks(decisions.states, peaks, ranked[:, 0])
    options = [
        policy,
        _corrected(bellman, w, t, policy, scenarios, rng),
        policy._replace(cube=strayed(bellman, w, t, policy, _BOLDNESS, rng)),
    ]
    if bellman.choices.count > 1:
        options.append(Decisions.at_peaks(decisions.states, peaks, ranked[:, 1]))

    def valued(options: list[Decisions]) -> Tensor:
        """Return each option's q̂ on the same draws."""
        seed, values = int(rng.integers(2**62)), []
        for option in options:
            feasible = bellman.objective(w, t, option)(option.cube) > -math.inf
            q = bellman.q_hat(w, t, option, scenarios, generator(seed))
            values.append(q.where(feasible & q.isfinite(), -math.inf))
        return torch.stack(values)

    q = valued(options)
    best, rows = q.argmax(0), torch.arange(q.shape[1])
    if scenarios.exact:
        gain = q[best, rows] - q[0]
    else:
        gain = valued([policy, Decisions.joined(options).take(best * len(rows) + rows)]).diff(dim=0)
    # One wild row must not hide all the others behind its variance.
    return (gain.view(-1) / bellman.unit(w, t, policy)).nan_to_num(0, 0, 0).clamp(-1, 1)


def _corrected(
    bellman: SlopedBellman,
    w: Fits,
    t: int,
    policy: Decisions,
    scenarios: Scenarios,
    rng: np.random.Generator,
) -> Decisions:
    """Return the choices after one Newton step, with the slope of q̂ in place of that of q."""

    def q_hat(rows: Decisions) -> Tensor:
        return bellman.q_hat(w, t, rows, scenarios, rng)

    slopes = [bellman.with_slope(q_hat, rows).slope for rows in bellman.pieces(policy, scenarios)]
    gradient = torch.cat(slopes)[:, -bellman.dimension :].nan_to_num(0, 0, 0)
    _, hessian = newton.derivatives(bellman.objective(w, t, policy), policy.cube)
    step = newton.newton_step(policy.cube, gradient, hessian)
    return policy._replace(cube=newton.inside(policy.cube + step))
