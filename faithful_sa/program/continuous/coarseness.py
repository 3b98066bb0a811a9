"""Whether a grid's first step is too long for how sharply the value bends there."""

import torch

from faithful_sa.program.continuous.interval_policy import IntervalPolicy

_STEEP = 100  # the ratio of w's slopes at a step's two ends, beyond which no spline follows it


@torch.no_grad()
def doubts(policy: IntervalPolicy) -> list[str]:
    problem = policy.problem
    return [
        f"The value bends too sharply between the first two points of the grid of {name}, and the "
        "policy leads there. So v and the choices may be far off, also at other states. Use a "
        "grid that is denser at its low end, such as log_grid makes."
        for name in problem.sloped
        if problem.pole is None and _is_steep(policy, name) and _is_entered(policy, name)
    ]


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
