"""`learn` on a user's log, and on its first rows, to show how the answer settles as it grows."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from omegaconf import MISSING

from faithful_sa.data.learning.learn import learn
from faithful_sa.data.learning.log import log_records
from faithful_sa.data.learning.result import Learned
from faithful_sa.files import results
from faithful_sa.files.records import Records
from faithful_sa.plotting import COLOURS, legend, literal, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.output.board import Writer
from faithful_sa.runs.output.folder import Folder

_HALVINGS, _FEWEST_ROWS = 5, 50  # of the curve's shorter logs
_MOST_PRINTED, _MOST_NAMED, _MOST_DRAWN = 20, 20, 500  # states


@dataclass
class Learning:
    data: str = MISSING
    beta: float = MISSING
    reward_range: Any = None
    feasible: Any = None

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        records = log_records(Path(self.data).expanduser(), "study.data")
        fit = partial(
            learn,
            beta=self.beta,
            confidence=0.95 if config.confidence is None else config.confidence,
            reward_range=self.reward_range,
            feasible=self.feasible,
        )
        # Only learning finds every fault of a log, and a fault must leave no folder behind.
        return partial(_run, config, records, fit, fit(records))


def _run(
    config: Config,
    records: Records,
    fit: Callable[[Records], Learned],
    run: Learned,
    folder: Folder,
) -> float:
    _write_tables(folder, run)
    curve = []
    with ExitStack() as stack:
        path = folder.path / "tensorboard" / "learn"
        board = stack.enter_context(Writer(path)) if config.tensorboard else None
        for rows, partial_run in _growing(records, fit, run):
            point = _measures(partial_run, run)
            curve.append({"rows": rows, **point})
            if board is not None:
                board.scalars(rows, {f"learn/{k}": x for k, x in point.items() if math.isfinite(x)})
    folder.summary.update(curve=curve, objective_name="interval_width")
    if config.figures:
        folder.add_figure("values", _figure(run, curve))
    return (run.upper - run.lower).max().item()


def _growing(
    records: Records, fit: Callable[[Records], Learned], run: Learned
) -> Iterator[tuple[int, Learned]]:
    total = len(records.frame)
    for rows in (total >> k for k in range(_HALVINGS, 0, -1) if total >> k >= _FEWEST_ROWS):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # the whole log has had its say
                shorter = fit(replace(records, frame=records.frame.iloc[:rows]))
        except ValueError:  # at β = 1, the first rows may show no way to end
            continue
        yield rows, shorter
    yield total, run


def _measures(run: Learned, final: Learned) -> dict[str, float]:
    width = (run.upper - run.lower).numpy()
    finite = width[np.isfinite(width)]
    chosen = dict(zip(final.states, final.policy, strict=True))
    same = sum(chosen.get(s) == a for s, a in zip(run.states, run.policy, strict=True))
    return {
        "states": len(width),
        "states_with_an_infinite_end": len(width) - len(finite),
        "median_width": float(np.median(finite)) if len(finite) else math.inf,
        "share_of_final_policy": same / len(chosen),
    }


def _write_tables(folder: Folder, run: Learned) -> None:
    columns: dict[str, list[Any]] = {
        "state": [*map(str, run.states)],
        **{name: getattr(run, name).tolist() for name in ("v", "lower", "upper")},
        "policy": ["" if action is None else str(action) for action in run.policy],
        "visits": run.visits.tolist(),
    }
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    results.write_records(folder.path / "table.csv", rows)
    results.write_csv(folder.path / "needs.csv", ("state", "action", "visits", "doubt"), run.needs)
    folder.arrays.update(columns)
    folder.arrays["labels"] = folder.arrays.pop("state")
    notes = [run.message]
    if len(rows) > _MOST_PRINTED:
        notes.append(
            f"These are the first {_MOST_PRINTED} states. table.csv has all {len(rows):,}."
        )
    notes.append("needs.csv lists where more data would help most.")
    folder.summary.update(table=rows[:_MOST_PRINTED], notes=notes)


def _figure(run: Learned, curve: list[dict[str, float]]) -> Figure:
    figure, (left, right) = panels(("state, in order", "value"), ("rows", "median finite width"))
    x = np.arange(0, len(run.states), math.ceil(len(run.states) / _MOST_DRAWN))
    v, lower, upper = (values.numpy()[x] for values in (run.v, run.lower, run.upper))
    left.plot(x, v, "o", color=COLOURS[0], markersize=3, label="Estimate")
    finite = np.isfinite(upper - lower)
    left.vlines(x[finite], lower[finite], upper[finite], COLOURS[5], label="Interval", zorder=1)
    if not finite.all():
        left.plot(x[~finite], v[~finite], "x", color=COLOURS[1], label="An end is infinite")
    if len(x) <= _MOST_NAMED:
        left.set_xticks(x, [literal(str(state)[:20]) for state in run.states], rotation=90)
    points = [(p["rows"], p["median_width"]) for p in curve if 0 < p["median_width"] < math.inf]
    if points:
        rows, width = np.array(points).T
        right.loglog(rows, width, label="Width", **style(2, marked=True))
        right.loglog(rows, width[-1] * np.sqrt(rows[-1] / rows), ":", c="grey", label="1/√rows")
        right.set_xticks(rows, [f"{n:,.0f}" for n in rows])
        right.set_xticks([], minor=True)  # their labels would run together
    legend(figure, 5)
    return figure
