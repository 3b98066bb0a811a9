"""`equilibrium`: from a household and some conditions to an economy's steady state."""

import itertools
from collections.abc import Callable, Mapping

import torch

from faithful_sa.core.autograd_mode import outside_inference_mode
from faithful_sa.core.inputs import Array, require_callback
from faithful_sa.core.parameters import Parameters
from faithful_sa.core.progress import Meter
from faithful_sa.economy.relations import ENTRY, Relations
from faithful_sa.economy.state import Equilibrium
from faithful_sa.economy.steady import Economy, Row, SteadySearch
from faithful_sa.program.program import Formula, Program


@outside_inference_mode
@torch.no_grad()
def equilibrium(
    household: Program,
    *,
    start: Mapping[str, Array],
    conditions: Mapping[str, Formula],
    given: Mapping[str, Array] | None = None,
    derived: Mapping[str, Formula] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    entrants: Array | None = None,
    callback: Callable[[dict[str, Row]], object] | None = None,
    progress: bool | None = None,
) -> Equilibrium:
    """Find the steady state of an economy of many households, and return an `Equilibrium`.

    An unknown, a given or a derived value that is named like one of the household's parameters
    sets it. A function may take any of those, and any of the household's variables, which stands
    for its mean; a state's is that at the start of the period. `K_lag` and `K_lead` are K a period
    earlier and later. `entry_value` is the entrants' mean of v. If no steady state is found, it
    raises.

    Args:
        household: a `Program` with `parameters`.
        start: each unknown's first value: a number or an array.
        conditions: functions by name, as many as there are unknowns. Each is to be 0.
        given: numbers or arrays by name.
        derived: functions by name, whose results other functions may take, such as prices.
        bounds: (low, high) for some unknowns, with None for no bound.
        entrants: as in `Program.distribution`.
        callback: called after each trial with a dict of its `unknowns` and its `residuals`.
        progress: as in `solve`.

    >>> import faithful_sa as fsa
    >>> buyer = fsa.Program(
    ...     choices={"q": fsa.Interval(0.0, 10.0)},
    ...     parameters={"p": 1.0},
    ...     reward=lambda q, p: 4 * q.log() - p * q,
    ...     beta=0.9,
    ... )
    >>> market = fsa.equilibrium(buyer, start={"p": 1}, conditions={"goods": lambda q, p: q - p})
    >>> round(market.values["p"], 6)
    2.0
    """
    if not isinstance(household, Program):
        raise ValueError(f"household must be a Program, not {type(household).__name__}.")
    require_callback(callback)
    relations = Relations(household.as_declaration(), start, given, derived, conditions)
    unknowns, trials = Parameters(relations.unknowns, bounds), itertools.count(1)
    if relations.free_entry and entrants is None:
        raise ValueError(f"{ENTRY} is the entrants' mean of v, so it needs entrants.")
    economy = Economy(household, relations, bounds, entrants)
    with Meter(progress, "equilibrium") as meter:

        def report(values: Row, residuals: Row) -> None:
            largest = max(map(abs, residuals.values()))
            meter.show(f"trial {next(trials)}, residual {largest:.1g}")
            if callback is not None:
                callback({"unknowns": values, "residuals": dict(residuals)})

        steady, message = SteadySearch(economy, unknowns, relations.given, report).found()
        return Equilibrium(economy, steady, message)
