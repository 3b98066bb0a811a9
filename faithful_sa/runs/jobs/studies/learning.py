"""`learn` on a user's log, and on its first rows, to show how the answer converges with more."""

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from omegaconf import MISSING

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.frames import index_of
from faithful_sa.data.learning.learn import learn
from faithful_sa.data.learning.learned import Learned, at_start_in_words, briefly
from faithful_sa.data.learning.log import log_records
from faithful_sa.files import results
from faithful_sa.files.columns import Column, labels_of
from faithful_sa.files.records import Records, read_records
from faithful_sa.plotting import COLOURS, legend, literal, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.output.folder import Folder

_HALVINGS, _FEWEST_ROWS = 5, 50  # of the curve's shorter logs
_MOST_PRINTED, _MOST_NAMED, _MOST_DRAWN = 20, 20, 500  # states
_AT_START = ("at_start", "at_start_lower", "at_start_upper")


@dataclass
class Learning:
    data: str = MISSING
    beta: float = MISSING
    policy: Any = None
    start: Any = None
    reward_range: Any = None
    value_range: Any = None
    feasible: Any = None

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        records = log_records(Path(self.data).expanduser(), "study.data")
        fit = partial(
            learn,
            beta=self.beta,
            policy=_policy_in(self.policy) if isinstance(self.policy, str) else self.policy,
            start=_start_in(self.start) if isinstance(self.start, str) else self.start,
            confidence=0.95 if config.confidence is None else config.confidence,
            reward_range=self.reward_range,
            value_range=self.value_range,
            feasible=self.feasible,
        )
        # Only learning finds every fault of a log, and a fault must leave no folder behind.
        return partial(_run, config, records, fit, fit(records))


def _policy_in(path: str) -> Any:
    """Read a file with a column of actions, or a column of probabilities for each action."""
    import pandas

    records = read_records(path, "study.policy", labels=("state", "policy", "action", ""))
    if (actions := records.find("policy", "action")) is None:
        return _numbers_by_state(records)
    frame = records.frame[actions.notna()]
    if "visits" in frame:  # a run's table.csv, which has an apostrophe before a label like "+1 day"
        frame = frame.replace(r"^'(?=\s*[-+=@])", "", regex=True)
    records = replace(records, frame=frame)
    return pandas.Series(_labels(records, actions.name), _states(records), object)


def _start_in(path: str) -> Any:
    weights = _numbers_by_state(read_records(path, "study.start", labels=("state", "")))
    if weights.shape[1] != 1:
        raise ValueError(f"{path} must have two columns, of the states and of their weights.")
    return weights.iloc[:, 0]


def _numbers_by_state(records: Records) -> Any:
    import pandas

    states = _states(records)
    headings = [x for x in records.frame.columns if x not in (states.name, "")]
    return pandas.DataFrame({x: records.numbers(x) for x in headings}, states)


def _states(records: Records) -> Any:
    """Return the states: the column `state`, or the unnamed one that pandas and R write."""
    for note in records.notes:
        warn(note, InputWarning)
    heading = records.column("state", "").name
    return index_of(_labels(records, heading), heading)


def _labels(records: Records, heading: str) -> list[Any]:
    column = Column(records, heading)
    codes, (labels,) = column.codes(), labels_of(column)
    return [labels[code] for code in codes]


def _run(
    config: Config,
    records: Records,
    fit: Callable[[Records], Learned],
    run: Learned,
    folder: Folder,
) -> float:
    _write_tables(folder, run)
    curve = []
    with folder.logging("learn") as log:
        for rows, partial_run in _growing(records, fit, run):
            point = _measures(partial_run, run)
            curve.append({"rows": rows, **point})
            log(rows, {f"learn/{k}": x for k, x in point.items() if math.isfinite(x)})
    folder.summary.update(curve=curve, objective_name="interval_width")
    if config.figures:
        folder.add_figure("values", _figure(run, curve))
    if run.at_start is not None:
        return run.at_start[2] - run.at_start[1]
    return (run.upper - run.lower).max().item()


def _growing(
    records: Records, fit: Callable[[Records], Learned], run: Learned
) -> Iterator[tuple[int, Learned]]:
    """Yield the rows and the result for the first half, quarter, … of the log, shortest first."""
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
    """Return the numbers to log for a shorter `run`, whose policy is compared with the `final`."""
    width = (run.upper - run.lower).numpy()
    finite = width[np.isfinite(width)]
    measures = {
        "states": len(width),
        "states_with_an_infinite_end": len(width) - len(finite),
        "median_width": float(np.median(finite)) if len(finite) else math.inf,
    }
    for name in ("policy", "cautious_policy") if run.cautious_policy is not None else ():
        chosen = dict(zip(final.states, getattr(final, name), strict=True))
        same = sum(chosen.get(s) == a for s, a in zip(run.states, getattr(run, name), strict=True))
        measures[f"share_of_final_{name}"] = same / len(chosen)
    return measures | dict(zip(_AT_START, run.at_start or (), strict=False))


def _write_tables(folder: Folder, run: Learned) -> None:
    columns: dict[str, list[Any]] = {"state": [*map(str, run.states)]}
    for name, cells in run.table().items():
        columns[name] = [*map(_as_text, cells)] if "policy" in name else cells.tolist()
    rows = [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    results.write_records(folder.path / "table.csv", rows)
    results.write_csv(folder.path / "needs.csv", ("state", "action", "visits", "doubt"), run.needs)
    folder.arrays.update(columns)
    folder.arrays["labels"] = folder.arrays.pop("state")
    notes = [run.message]
    if run.at_start is not None:
        folder.arrays["at_start"] = folder.summary["at_start"] = list(run.at_start)
        notes.insert(0, at_start_in_words(run.at_start))
    if len(rows) > _MOST_PRINTED:
        notes.append(
            f"These are the first {_MOST_PRINTED} states. table.csv has all {len(rows):,}."
        )
    notes.append("needs.csv lists where more data would help most.")
    printed = zip(rows[:_MOST_PRINTED], map(briefly, run.policy), strict=False)
    table = [row | {"policy": _as_text(action)} for row, action in printed]
    folder.summary.update(table=table, notes=notes)


def _as_text(action: Any) -> str:
    return "" if action is None else str(action)


def _figure(run: Learned, curve: list[dict[str, float]]) -> Figure:
    titles = [("state, in order", "value"), ("rows", "median finite width")]
    if run.at_start is not None:
        titles.append(("rows", "value at the start"))
    figure, (left, right, *more) = panels(*titles)
    for ax in more:
        _draw_start(ax, curve)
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
        _mark_rows(right, rows)
    legend(figure, 5)
    return figure


def _draw_start(ax: Axes, curve: list[dict[str, float]]) -> None:
    rows, v, lower, upper = (np.array([p[name] for p in curve]) for name in ("rows", *_AT_START))
    finite = np.isfinite(upper - lower)
    ax.semilogx(rows, v, "o", color=COLOURS[0], markersize=3)
    ax.vlines(rows[finite], lower[finite], upper[finite], COLOURS[5], zorder=1)
    ax.plot(rows[~finite], v[~finite], "x", color=COLOURS[1])
    _mark_rows(ax, rows)


def _mark_rows(ax: Axes, rows: np.ndarray) -> None:
    ax.set_xticks(rows, [f"{n:,.0f}" for n in rows], rotation=30)
    ax.set_xticks([], minor=True)  # their labels would run together
