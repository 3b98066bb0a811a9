"""The distribution from which a transition starts, if that is not the steady state's."""

from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import require_finite
from faithful_sa.economy.relations import Relations
from faithful_sa.economy.trials import Steady
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.model.labelled import by_label
from faithful_sa.program.model.points import size
from faithful_sa.program.results.cross_section import CrossSection
from faithful_sa.program.results.cross_section.cross_section import law_of

_ROUNDING = 1e-6  # of a mass or a mean, which allows for float32 and for the solvers' errors


def first_law(start: Any, grid: Grid) -> Tensor:
    """Return the user's `start` as a law over the flat nodes. The shocks are drawn afresh."""
    if isinstance(start, CrossSection):
        return law_of(start, grid)
    mass = by_label(grid.model, list(grid.axes), start, "start", 0.0).detach().double()
    if mass.shape != tuple(grid.axes.values()):
        raise ValueError(f"start must have an axis for each of {', '.join(grid.axes)}, as v has.")
    require_finite(mass, "start")
    if mass.min() < -_ROUNDING or abs(mass.sum() - 1) > _ROUNDING:
        raise ValueError(
            "start must give the share of the households in each state, so none may be negative "
            f"and all must add up to 1. The least is {mass.min():.3g}, and the sum is "
            f"{mass.sum():.8g}."
        )
    law = mass.clamp(min=0).reshape(size(grid.nodes), -1).sum(1)
    grid.period.require_possible(grid.rows(law.nonzero()[:, 0], grid.nodes), "start has mass at")
    return law / law.sum()


def warn_of_stale_lags(relations: Relations, steady: Steady, law: Tensor) -> None:
    """Warn where a lag stands for a stock that this law changes.

    A lag at t = 0 is read from the steady state. So if `K_lag` is the households' wealth, firms
    would go on using capital that the households no longer have.
    """
    functions = [*relations.derived.values(), *relations.conditions.values()]
    lags = {
        word: steady.values[name]
        for function in functions
        for word, (name, offset) in function.arguments.items()
        if offset < 0 and name not in relations.given and not steady.values[name].ndim
    }
    for state in steady.population.gridded:
        before = steady.values[state]
        after = torch.tensordot(law, steady.population.tables[state], 1)
        slack = _ROUNDING * steady.size(state)
        for word, level in lags.items():
            if (level - before).abs() <= slack < (after - before).abs():
                warn(
                    f"At t = 0, {word} is the steady state's {level:.6g}, but start moves the mean "
                    f"of {state} to {after:.6g}. If they are one stock, date it by the start of "
                    f"the period, and put its condition on {state}.",
                    InputWarning,
                )
