"""A model's arguments from the files that its config names."""

import inspect
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa import models
from faithful_sa.core.labels import Label, Table
from faithful_sa.files.arrays import read_array, read_table

# For each model, the arguments that may be files. The rows of the first group are its states.
_FILES: dict[Any, tuple[tuple[str, ...], tuple[str, ...]]] = {
    models.HeterogeneousBeliefs: (("beliefs", "dividend"), ("beta",)),
    models.MDP: (("rewards", "transitions", "termination"), ("beta",)),
    models.RealOption: (("kernel", "payoff", "discount", "cost"), ("shock_weights",)),
    models.AssetPricing: (("kernel", "sdf", "dividends"), ("shock_weights",)),
    models.TurnBasedGame: ((), ("rewards", "transitions", "beta")),
}
_VECTORS = ("dividend", "dividends", "shock_weights")
_PROBABILITIES = ("beliefs", "transitions", "kernel")


@dataclass
class ModelFiles:
    """Replaces each path among `arguments` by its numbers, and remembers the labels."""

    kind: Any
    arguments: dict[str, Any]

    def __post_init__(self) -> None:
        self._by_state, others = _FILES.get(self.kind, ((), ()))
        given, arguments = dict(self.arguments), self.arguments
        self._tables: dict[str, list[tuple[str, Table]]] = {n: [] for n in self._by_state + others}
        for name in filter(arguments.__contains__, self._tables):
            arguments[name] = _with_files(arguments[name], name, self._tables[name])
        self.choices = None
        if self.kind is models.MDP:
            self.choices = next(
                (_text(table.columns) for _, table in self._tables["rewards"]), None
            )
            arguments["transitions"] = _by_action(
                given["transitions"], arguments["transitions"], self.choices
            )
        elif self.kind is models.TurnBasedGame and isinstance(given["transitions"], list):
            arguments["transitions"] = list(
                map(_by_action, given["transitions"], arguments["transitions"])
            )
        elif self.kind is models.AssetPricing and self._tables["dividends"]:
            shocks = np.shape(arguments.get("shock_weights", [1]))[-1:] > (1,)
            arguments["dividends"] = _by_asset(arguments["dividends"], shocks)

    def described(self) -> list[str]:
        """How each file was read, so that a user can see a wrong guess."""
        lines = []
        for path, table in (item for found in self._tables.values() for item in found):
            lines.append(
                f"Read {path}: {' × '.join(map(str, table.values.shape))} numbers, "
                f"{'a' if table.columns else 'no'} header, {'' if table.rows else 'no '}row labels."
            )
            lines += [f"Note: {note}" for note in table.notes]
        return lines

    def states(self, model: Any) -> list[str] | None:
        if self.kind is models.TurnBasedGame:
            return next((_text(table.rows) for _, table in self._tables["rewards"][1:]), None)
        return _state_labels(
            [item for name in self._by_state for item in self._tables[name]], model
        )


def _text(labels: list[Label] | None) -> list[str] | None:
    if labels is None:
        return None
    return [" ".join(label) if isinstance(label, tuple) else str(label) for label in labels]


def _with_files(value: Any, name: str, tables: list[tuple[str, Table]]) -> Any:
    if isinstance(value, list):
        return [_with_files(item, name, tables) for item in value]
    if not isinstance(value, str | dict):
        return value
    options = value if isinstance(value, dict) else {"path": value}
    try:
        inspect.signature(read_array).bind(**options)
    except TypeError as error:
        raise ValueError(f"model.{name} takes a path and read_array's options: {error}.") from None
    try:
        table = read_table(**options, probabilities=name in _PROBABILITIES)
    except ValueError as error:
        how = f" Options go with the path: 'model.{name}={{path:FILE,option:VALUE}}'."
        raise ValueError(f"{error}{how if '=' in str(error) else ''}") from None
    values = table.values
    if name in _VECTORS and values.ndim == 2 and 1 in values.shape:
        table = (
            Table(values.reshape(-1), table.columns, table.rows, notes=table.notes)
            if len(values) == 1
            else replace(table, values=values.reshape(-1))
        )
    tables.append((options["path"], table))
    return table.values


def _by_asset(dividends: Any, shocks: bool) -> Any:
    """From a file for each asset, or one with a column for each shock or else each asset."""
    if isinstance(dividends, list):
        return [np.reshape(d, (len(d), -1)) for d in dividends]
    if dividends.ndim != 2:
        return dividends
    return dividends[None] if shocks else dividends.T[..., None]


def _by_action(paths: Any, matrices: Any, actions: list[str] | None = None) -> Any:
    """From a file for each action, if that is what `paths` are, to rows in the order s·A + a."""
    if not (isinstance(paths, list) and paths and all(isinstance(p, str | dict) for p in paths)):
        return matrices
    stems = [Path(path if isinstance(path, str) else path["path"]).stem for path in paths]
    if actions and stems != actions and sorted(stems) == sorted(actions):
        raise ValueError(
            f"model.transitions lists {stems}, but the rewards list {actions}. Use one order."
        )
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
    named = [(path, _text(t.rows)) for path, t in tables if len(t.rows or ()) == states]
    columns = [(path, _text(table.columns)) for path, table in tables if table.columns]
    for path, labels in named + columns:
        for other, reference in named + columns:
            if labels != reference and sorted(labels or ()) == sorted(reference or ()):
                raise ValueError(
                    f"{path} lists {labels}, but {other} lists {reference}. Use one order."
                )
    return named[0][1] if named else None
