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
from faithful_sa.economy.steady import SteadySearch
from faithful_sa.economy.trial_log import Row
from faithful_sa.economy.trials import Economy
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

    The parts of the economy are linked by name. An unknown, a given value or a derived value sets
    the household's parameter of the same name. A function may take any of these as arguments. It
    may also take any of the household's variables, which then stands for its mean. The mean of a
    state is taken at the start of the period.

    `K_lag` and `K_lead` are the value K one period earlier and later. `entry_value` is the mean of
    v over the entrants. It is an error if no steady state is found.

    Args:
        household: a `Program` with `parameters`.
        start: the initial value of each unknown, which is a number or an array.
        conditions: named functions that must equal zero. There must be as many as there are
            unknowns.
        given: named numbers or arrays that are exogenous.
        derived: named functions, such as prices, whose results other functions may take.
        bounds: a pair (low, high) for any of the unknowns, with None for no bound.
        entrants: as in `Program.distribution`.
        callback: a function that is called after each trial, with a dict of its `unknowns` and its
            `residuals`.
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
