"""The report across many runs: a table of final errors, and the curves of error against draws."""

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from faithful_sa import plotting
from faithful_sa.files import results
from faithful_sa.runs.output import error_board, error_curves, error_figure, sweep_figure, terminal
from faithful_sa.runs.output.swept import Summary, setting_of, swept_keys, value_of

_TABLE, _CURVES = "sweep", "error_curves"  # the names of their files
_MEASURES = {
    "sup_error": "sup error",
    "defect": "estimated residual",
    "bias": "bias",
    "seconds": "seconds",
}
# These get a column only where a run has them.
_OCCASIONAL = {
    "interval_width": "widest interval",
    "negative_log_likelihood": "−log-likelihood",
    "largest_residual": "largest residual",
    "error_over_efficient": "error / efficient",
}
_UNKNOWN = "unknowns."  # before the name of each of an economy's


def report(folders: Sequence[Path], out: Path) -> int:
    """Print the table, write the report to `out`, and count the runs that did not finish."""
    for folder in folders:
        if not _find([folder]):
            raise ValueError(f"There is no run in {folder}.")
    runs = {path: _summary(path) for path in _find(folders)}
    done = {path: run for path, run in runs.items() if run["status"] == "completed"}
    swept = swept_keys([run for run in runs.values() if "origin" in run])
    rows = _rows(list(done.values()), swept)
    failures = [_failure(path, run, swept) for path, run in runs.items() if path not in done]

    table = [row | {"status": "completed"} for row in rows] + failures
    results.write_records(out / f"{_TABLE}.csv", table)
    if rows:
        plotting.save(sweep_figure.draw(rows, swept, _measures(rows)), out / _TABLE)
    for records in filter(None, (rows, failures)):
        print()
        terminal.print_table(records)
    _print_warnings(runs, folders)

    boards = [out] if out in folders else []
    if _report_curves(done, swept, len(failures), out):
        boards = [out / error_board.ACROSS_SEEDS, *boards]
    terminal.print_location(out, boards)
    return len(failures)


def _report_curves(
    done: Mapping[Path, Summary], swept: Sequence[str], unfinished: int, out: Path
) -> bool:
    """Write the curves of error against draws, and say whether TensorBoard has them too."""
    panels, notes = error_curves.gather(done, swept)
    for note in notes:
        print(note)
    if not panels:
        return False
    results.write_records(out / f"{_CURVES}.csv", list(error_curves.records(panels)))
    figure = error_figure.draw(panels, unfinished)
    png = plotting.save(figure, out / _CURVES)
    print(f"\n{_CURVES}.png shows how each method's error falls.")
    if not any(run["config"]["tensorboard"] for run in done.values()):
        return False
    error_board.write(panels, figure, png, out)
    return True


def _find(folders: Sequence[Path]) -> list[Path]:
    """Return each run's folder once, with job 10 after job 9."""
    summaries = [path for folder in folders for path in folder.rglob(results.SUMMARY)]
    found = {path.parent.resolve(): path.parent for path in summaries}
    return sorted(found.values(), key=lambda path: (path.parent, len(path.name), path.name))


def _summary(folder: Path) -> Summary:
    try:
        return results.read_summary(folder)
    except ValueError as error:
        return {"status": "unreadable", "error": str(error)}


def _rows(runs: Sequence[Summary], swept: Sequence[str]) -> list[dict[str, Any]]:
    """Return a row for each setting and method, with the mean and deviation of each measure."""
    groups = defaultdict(list)
    for run in runs:
        for method, record in (run["methods"] or {"study": _study_record(run)}).items():
            groups[setting_of(run, swept), method].append(record)
    return [
        dict(zip(swept, setting, strict=True))
        | {"method": method, "runs": len(records)}
        | _spread(records)
        for (setting, method), records in groups.items()
    ]


def _study_record(run: Summary) -> dict[str, float]:
    """Return what a study without methods has in place of a method's record."""
    unknowns = {_UNKNOWN + name: value for name, value in run.get("unknowns", {}).items()}
    return {run.get("objective_name", "sup_error"): run["objective"]} | unknowns


def _failure(folder: Path, run: Summary, swept: Sequence[str]) -> dict[str, Any]:
    setting = {key: value_of(run, key) for key in [*swept, "seed"]} if "origin" in run else {}
    return setting | {"status": run["status"], "folder": str(folder), "cause": run.get("error")}


def _print_warnings(runs: Mapping[Path, Summary], folders: Sequence[Path]) -> None:
    """Name the methods that warned, and the sweeps that never ended."""
    for path, run in runs.items():
        methods = run.get("methods", {})
        if warned := [name for name, record in methods.items() if record.get("warnings")]:
            print(f"Warnings for {', '.join(warned)} are in {path / results.SUMMARY}")
    for folder in folders:
        for sweep in (path.parent for path in folder.rglob("multirun.yaml")):
            if not (sweep / f"{_TABLE}.csv").exists():
                print(f"\nThe sweep in {sweep} did not end, so jobs may be missing: resume={sweep}")


def _spread(records: list[dict[str, Any]]) -> dict[str, float | None]:
    """Return each measure's mean over these records, and its deviation under `<measure>_sd`."""
    row: dict[str, float | None] = {}
    for key in _measures(records):
        values = [float(record[key]) for record in records if record.get(key) is not None]
        superseded = key == "defect" and records[0].get("sup_error") is not None
        if superseded or (key in _OCCASIONAL and not values):
            continue
        row[key] = statistics.fmean(values) if values else None
        varies = len(values) > 1 and all(map(math.isfinite, values))
        row[f"{key}_sd"] = statistics.stdev(values) if varies else None
    return row


def _measures(records: list[dict[str, Any]]) -> dict[str, str]:
    """Return each measure's label in a figure, by its key."""
    keys = [key for record in records for key in record if key.startswith(_UNKNOWN)]
    deviations = {f"{key}_sd" for key in keys}
    unknowns = [key for key in keys if key not in deviations]
    labels = {key: plotting.literal(key.removeprefix(_UNKNOWN)) for key in unknowns}
    return labels | _MEASURES | _OCCASIONAL
