"""What the estimators' calls share: a check of the user's function, and the record of a search."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from faithful_sa.core.parameters import Parameters
from faithful_sa.core.progress import Meter


def require_signature(function: Any, name: str, result: str, start: Mapping[str, Any]) -> None:
    """Raise unless `function` can be called with the parameters that `start` names."""
    if not callable(function):
        raise ValueError(
            f"{name} must be a function from the parameters to {result}, not {function!r}."
        )
    try:
        inspect.signature(function).bind(**start)
    except TypeError as error:
        raise ValueError(f"{name} cannot be called with {list(start)}: {error}.") from None


class History:
    """Keeps a row for each iteration, and shows it to the progress meter and the callback."""

    def __init__(
        self,
        parameters: Parameters,
        criterion: str,
        meter: Meter,
        callback: Callable[[dict[str, float]], object] | None,
    ) -> None:
        self._names, self._criterion = parameters.names, criterion
        self._meter, self._callback = meter, callback
        self.rows: list[dict[str, float]] = []

    def add(self, iteration: int, theta: np.ndarray, value: float) -> None:
        row = dict(zip(self._names, theta.tolist(), strict=True))
        self.rows.append({**row, "iteration": iteration, self._criterion: value})
        words = self._criterion.replace("_", "-")
        self._meter.show(f"iteration {iteration:,}, {words} {value:,.3f}")
        if self._callback is not None:
            self._callback(dict(self.rows[-1]))
