"""Whether a grid's steps are too long for how sharply the value, or the policy, bends there."""

import torch

from faithful_sa.program.continuous.endogenous import Endogenous
from faithful_sa.program.continuous.interval_policy import IntervalPolicy

_STEEP = 100  # the ratio of w's slopes at a step's two ends, beyond which no spline follows it
_BENT = 0.014  # an error of one period. Over many, it grew to 2% to 46% in the households tried.


@torch.no_grad()
def doubts(policy: IntervalPolicy) -> list[str]:
    problem = policy.problem
    steep = [
        f"The value bends too sharply between the first two points of the grid of {name}, and the "
        "policy leads there. So v and the choices may be far off, also at other states. Use a "
        "grid that is denser at its low end, such as log_grid makes."
        for name in problem.sloped
        if problem.pole is None and _is_steep(policy, name) and _is_entered(policy, name)
    ]
    error, place = max(_bend(x) if isinstance(x, Endogenous) else (0, 0) for x in policy.maxima)
    if error > _BENT and not steep:
        return [
            f"The grid of {problem.sloped[0]} is too coarse near {place:.3g}, where the policy "
            "bends, so the choices may be 10% off or more. Use more points, or a grid that is "
            "denser there, such as log_grid makes. model.accuracy estimates the error."
        ]
    return steep


def _bend(found: Endogenous) -> tuple[float, float]:
    """The worst relative error of spending that is linear between its points, and where it is."""
    x, spent, knots = found.x, found.inverse.depth.exp(), found.budget.knots
    turn = (spent.diff() / x.diff()).diff().abs()
    error = turn * x.diff()[:, :-1] / 4 / (spent[:, :-2] + spent[:, 1:-1])
    error = error * ((x[:, 1:-1] > knots[1]) & (x[:, :-2] < knots[-1]))
    if not error.numel():
        return 0, 0
    return error.max().item(), knots[error.amax(0).argmax()].item()


def _is_steep(policy: IntervalPolicy, name: str) -> bool:
    """And whether that step holds most of w's whole rise."""
    problem = policy.problem
    w = policy.w.view(problem.shape).movedim(1 + list(policy.grid.nodes).index(name), 1)
    values, slopes = w[0], w[1 + problem.sloped.index(name)]
    steep = (slopes[1] > 0) & (slopes[0] > _STEEP * slopes[1])
    return bool((steep & (values[1] - values[0] > values[-1] - values[1])).any())


def _is_entered(policy: IntervalPolicy, name: str) -> bool:
    period, (first, second) = policy.grid.period, policy.problem.knots[name][:2]
    rule = period.rules[name].function
    for points, share in policy.taken():
        noisy, chance = period.with_noise(points, rule.names)
        within = (rule(noisy) > first) & (rule(noisy) < second)
        if (within & (chance * share > 0) & (noisy[name] >= second)).any():
            return True
    return False
