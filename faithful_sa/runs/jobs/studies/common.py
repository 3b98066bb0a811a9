"""What the studies share: the paper's stopping rule, timing, and a table of results."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.files import results
from faithful_sa.runs.config.building import Built, build
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.output.folder import Folder

Result = TypeVar("Result")
EPSILON = 1e-6  # the paper's tolerance
_MOST_ITERATIONS = 1_000_000
_MOST_TIMINGS, _ENOUGH_SECONDS = 5, 0.5  # work is timed so often, or until it has taken so long


@dataclass(frozen=True)
class Iterated:
    x: Tensor
    change: float
    iterations: int


def iterate(F: Callable[[Tensor], Tensor], x: Tensor) -> Iterated:
    """Iterate F until two iterates are within ε. That is the paper's rule, and bounds no error."""
    for iteration in range(1, _MOST_ITERATIONS):
        before, x = x, F(x)
        if (change := (x - before).abs().max().item()) < EPSILON:
            return Iterated(x, change, iteration)
    raise ConvergenceError("A million iterations did not meet the paper's stopping rule.")


def timed(work: Callable[[], Result]) -> tuple[Result, float]:
    """Return the result of `work` and its median time, over a few runs if they are short."""
    times: list[float] = []
    while not times or (len(times) < _MOST_TIMINGS and sum(times) < _ENOUGH_SECONDS):
        began = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - began)
    return result, sorted(times)[(len(times) - 1) // 2]


def family(config: Config, key: str, values: Sequence[Any]) -> list[Built]:
    """Return the config's model, built once for each of the `values` of its argument `key`."""
    if not values:
        raise ValueError(f"study.{key} is empty.")
    return [build(config.model, "model", **{key: value}) for value in values]


def tabulate(folder: Folder, rows: list[dict[str, Any]], notes: list[str]) -> None:
    """Write rows to the summary, table.csv and TensorBoard, where a row's number is its step."""
    folder.summary.update(table=rows, notes=notes)
    results.write_records(folder.path / "table.csv", rows)
    with folder.logging("table") as log:
        for step, row in enumerate(rows, 1):
            log(step, {f"table/{k}": v for k, v in row.items() if isinstance(v, float)})


def column(rows: list[dict[str, Any]], key: str) -> list[Any]:
    return [row[key] for row in rows]
