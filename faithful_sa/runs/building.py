"""From a `_target_` and its arguments to a model or a solver, reading any files on the way."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse
from hydra.errors import InstantiationException
from hydra.utils import instantiate

from faithful_sa import models
from faithful_sa.files.arrays import read_table
from faithful_sa.files.table import Table

# For each model, the arguments that may be files. The rows of the first group are its states.
_FILES: dict[Any, tuple[tuple[str, ...], tuple[str, ...]]] = {
    models.HeterogeneousBeliefs: (("beliefs", "dividend"), ()),
    models.MDP: (("rewards", "transitions", "termination"), ()),
    models.RealOption: (("kernel", "payoff", "discount", "cost"), ("shock_weights",)),
    models.AssetPricing: (("kernel", "sdf", "dividends"), ("shock_weights",)),
    models.TurnBasedGame: ((), ("rewards", "transitions")),
}
_VECTORS = ("dividend", "dividends", "shock_weights")


@dataclass(frozen=True)
class Built:
    value: Any
    remake: Callable[[], Any]  # without the cost of Hydra, for timing
    states: list[str] | None = None  # labels, where a file gave them
    choices: list[str] | None = None


def build(config: Any, key: str, **changes: Any) -> Built:
    if not isinstance(config, dict) or "_target_" not in config:
        raise ValueError(f"{key} needs a _target_: the function or class that makes it.")
    try:
        maker = instantiate({**config, **changes}, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause = str(error.__cause__ or error).splitlines()[0]
        raise ValueError(f"{key}: {cause}") from None
    arguments = dict(maker.keywords)
    try:
        inspect.signature(maker.func).bind(*maker.args, **arguments)
    except TypeError as error:
        raise ValueError(f"{key}: {config['_target_']} {error}.") from None
    by_state, others = _FILES.get(maker.func, ((), ()))
    tables: dict[str, list[tuple[str, Table]]] = {name: [] for name in by_state + others}
    for name in tables.keys() & arguments.keys():
        arguments[name] = _with_files(arguments[name], name, tables[name])
    choices = None
    if maker.func is models.MDP:
        choices = next((table.columns for _, table in tables["rewards"]), None)
        if isinstance(config["transitions"], list) and tables["transitions"]:
            arguments["transitions"] = _interleave(arguments["transitions"])
    make = partial(maker, **arguments)
    try:
        value = make()
    except ValueError as error:
        read = ", ".join(path for found in tables.values() for path, _ in found)
        raise ValueError(f"{key}: {error}" + f" (Read from {read}.)" * bool(read)) from None
    if maker.func is models.TurnBasedGame:
        return Built(value, make, next((table.rows for _, table in tables["rewards"][1:]), None))
    found = [item for name in by_state for item in tables[name]]
    return Built(value, make, _state_labels(found, value), choices)


def _with_files(value: Any, name: str, tables: list[tuple[str, Table]]) -> Any:
    if isinstance(value, list):
        return [_with_files(item, name, tables) for item in value]
    if not isinstance(value, str | dict):
        return value
    options = value if isinstance(value, dict) else {"path": value}
    try:
        inspect.signature(read_table).bind(**options)
    except TypeError as error:
        raise ValueError(f"model.{name} takes a path and read_array's options: {error}.") from None
    table = read_table(**options)
    values = table.values
    if name in _VECTORS and values.ndim == 2 and 1 in values.shape:
        table = Table(values.reshape(-1), table.columns if len(values) == 1 else table.rows)
    tables.append((options["path"], table))
    return table.values


def _interleave(matrices: list[Any]) -> Any:
    """From one (S, S) matrix for each action to rows in the order s·A + a."""
    if len({matrix.shape for matrix in matrices}) > 1:
        raise ValueError("model.transitions: the files for the actions differ in shape.")
    if not any(map(scipy.sparse.issparse, matrices)):
        return np.stack(matrices, 1)
    stacked = scipy.sparse.vstack(list(map(scipy.sparse.csr_array, matrices)), format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(matrices), -1).T.ravel()]


def _state_labels(tables: list[tuple[str, Table]], model: Any) -> list[str] | None:
    """The first labels of the states. Files that list them in another order are refused."""
    if not tables:
        return None
    states = model.start.shape[-1 if isinstance(model, models.AssetPricing) else 0]
    named = [(path, table.rows) for path, table in tables if len(table.rows or ()) == states]
    columns = [(path, table.columns) for path, table in tables if table.columns]
    for path, labels in named + columns:
        for other, reference in named + columns:
            if labels != reference and sorted(labels or ()) == sorted(reference or ()):
                raise ValueError(
                    f"{path} lists {labels}, but {other} lists {reference}. Use one order."
                )
    return named[0][1] if named else None
