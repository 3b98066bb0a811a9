"""Whether a grid's steps are too long for how sharply the value, or the policy, bends there."""

from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.stage.policy import Policy

_STEEP = 100  # the ratio of w's slopes at a step's two ends, beyond which no spline follows it
_BENT = 0.014  # an error of one period. Over many, it grew to 2% to 46% in the households tried.


def warnings(policy: Policy) -> list[str]:
    """Return a text for each grid that is too coarse for these continuous choices."""
    maximum = policy.maximum
    assert isinstance(maximum, ContinuousMaximum)
    spline = maximum.spline
    steep = [
        f"The value bends too sharply between the first two points of the grid of {name}, and the "
        "policy leads there. So v and the choices may be far off, also at other states. Use a "
        "grid that is denser at its low end, such as log_grid makes."
        for name in spline.sloped
        if spline.pole is None
        and _first_step_is_steep(policy, spline, name)
        and _first_step_is_entered(policy, spline, name)
    ]
    error, place = maximum.coarseness()
    if steep or error <= _BENT:
        return steep
    return [
        f"The grid of {spline.sloped[0]} is too coarse near {place:.3g}, where the policy bends, "
        "so the choices may be 10% off or more. Use more points, or a grid that is denser there, "
        "such as log_grid makes. model.accuracy estimates the error."
    ]


def _first_step_is_steep(policy: Policy, spline: Spline, name: str) -> bool:
    """Return whether it is so steep that it also holds most of w's whole rise."""
    w = policy.w.view(spline.shape).movedim(1 + list(spline.grid.nodes).index(name), 1)
    values, slopes = w[0], w[1 + spline.sloped.index(name)]
    steep = (slopes[1] > 0) & (slopes[0] > _STEEP * slopes[1])
    return bool((steep & (values[1] - values[0] > values[-1] - values[1])).any())


def _first_step_is_entered(policy: Policy, spline: Spline, name: str) -> bool:
    """Return whether the policy leads into it from above."""
    first, second = spline.knots[name][:2]
    rule = spline.period.rules[name].function
    for chosen, share in policy.taken():
        noisy, chance = spline.period.with_noise(chosen, rule.names)
        following = rule(noisy)
        within = (following > first) & (following < second)
        if (within & (chance * share > 0) & (noisy[name] >= second)).any():
            return True
    return False
