"""The choices at all dates of a saver with a power utility, by the steps that `solve` takes too."""

import numpy as np
import torch

from faithful_sa.economy.batches.dated import DatedModel
from faithful_sa.economy.relations import Values
from faithful_sa.program.grid.chains import Chains
from faithful_sa.program.maximise.power_utility.budget import Budget
from faithful_sa.program.maximise.power_utility.euler import EulerStep
from faithful_sa.program.maximise.power_utility.maximum import PowerMaximum


def choices_by_euler(dated: DatedModel, rest: PowerMaximum) -> Values:
    """Return the choice at each date and cell. Raise `NotApplicable` if the method fails anywhere.

    The choices need only w's slopes, so its values are never computed.
    """
    budget, at_rest = Budget(dated.spline()), rest.budget
    ages, chains = dated.rest.model.horizon or 1, Chains(at_rest.layout)
    slopes = rest.table[1].numpy()[at_rest.nodes]
    node_lines = len(slopes) // ages
    after_last = slopes[-node_lines:] if at_rest.layout.has_periods else None
    by_date = budget.terms.split(ages, dated.periods, node_lines)
    savings = np.empty((dated.periods, *at_rest.shape))
    on_grid = dated.rest.model.values[budget.state].numpy()
    for t in reversed(range(dated.periods)):
        step = EulerStep(by_date[t], budget.knots, slopes)
        located = step.located(by_date[t].cash(on_grid)) if dated.rest.moved else step.at_knots
        savings[t] = located.s
        slopes = chains.expect(step.node_slopes()).reshape(slopes.shape)
        if after_last is not None:
            slopes[-node_lines:] = after_last
    levels = at_rest.by_cell(torch.from_numpy(savings))
    for dates, states in dated.cells(budget.spline):
        levels[dates] = budget.allowed_level(states, levels[dates])
    return {budget.choice: levels}
