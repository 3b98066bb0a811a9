"""A model's arguments from the files that its config names. The model aligns their labels."""

import inspect
from pathlib import Path
from typing import Any

from faithful_sa import models
from faithful_sa.core.tables import Table
from faithful_sa.files.arrays import read_array, read_table
from faithful_sa.files.layout import Layout
from faithful_sa.models.moves import ByAction

# For each model, the arguments that may be files.
_FILES: dict[Any, tuple[str, ...]] = {
    models.HeterogeneousBeliefs: ("beliefs", "dividend", "beta"),
    models.MDP: ("rewards", "transitions", "transitions_by_action", "termination", "beta"),
    models.RealOption: ("kernel", "payoff", "discount", "cost", "shock_weights"),
    models.AssetPricing: ("kernel", "sdf", "dividends", "shock_weights"),
    models.TurnBasedGame: ("rewards", "transitions", "beta"),
}
_BY_ACTION = ("transitions", "transitions_by_action")
_PROBABILITIES = ("beliefs", "kernel", *_BY_ACTION)
_BY_NAME = ("beliefs", "dividends", *_BY_ACTION)  # these may be a dict by agent, asset or action
_OPTIONS = inspect.signature(read_array)


class ModelFiles:
    """Reads a model's files. `arguments` are the given ones, with a table for each path."""

    def __init__(self, kind: Any, arguments: dict[str, Any]) -> None:
        self._tables: list[tuple[str, Table]] = []
        self.arguments = dict(arguments)
        for name in filter(arguments.__contains__, _FILES.get(kind, ())):
            value = arguments[name]
            by_player = kind is models.TurnBasedGame and isinstance(value, list)
            self.arguments[name] = (
                [self._with_tables(part, name) for part in value]
                if by_player
                else self._with_tables(value, name)
            )

    def described(self) -> list[str]:
        """Return lines that say how each file was read, so that a user can see a wrong guess."""
        lines = []
        for path, table in self._tables:
            lines.append(
                f"Read {path}: {' × '.join(map(str, table.values.shape))} numbers, "
                f"{'a' if table.columns else 'no'} header, {'' if table.rows else 'no '}row labels."
            )
            lines += [f"Note: {note}" for note in table.notes]
        return lines

    def _with_tables(self, value: Any, name: str) -> Any:
        """Return the argument `name` with a table in place of each path in it."""
        if isinstance(value, list):
            parts = [self._with_tables(part, name) for part in value]
            if name in _BY_ACTION and parts and all(isinstance(part, Table) for part in parts):
                return ByAction(parts, hints=[*map(_title, value)])
            return parts
        if isinstance(value, dict) and name in _BY_NAME and "path" not in value:
            return {label: self._with_tables(part, name) for label, part in value.items()}
        if not isinstance(value, str | dict):
            return value
        options = value if isinstance(value, dict) else {"path": value}
        table = _read(options, name)
        self._tables.append((options["path"], table))
        return table if name != "beta" and table.values.ndim in (1, 2) else table.values


def _read(options: dict[str, Any], name: str) -> Table:
    try:
        _OPTIONS.bind(**options)
    except TypeError as error:
        raise ValueError(f"model.{name} takes a path and read_array's options: {error}.") from None
    try:
        layout = Layout(**{option: value for option, value in options.items() if option != "path"})
        return read_table(options["path"], layout, probabilities=name in _PROBABILITIES)
    except ValueError as error:
        message = str(error)
        if "=" in message:  # it suggests an option
            message += f" Options go with the path: 'model.{name}={{path:FILE,option:VALUE}}'."
        raise ValueError(message) from None


def _title(file: str | dict[str, Any]) -> str:
    """Return the name of the sheet or the variable, or else of the file."""
    if isinstance(file, str):
        return Path(file).stem
    return str(file.get("name") or Path(file["path"]).stem)
