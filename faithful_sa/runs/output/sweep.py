"""One table and one figure across many runs."""

import json
import math
import statistics
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from faithful_sa import plotting
from faithful_sa.files import results
from faithful_sa.runs.config.schema import FREE_KEYS, Config, flatten
from faithful_sa.runs.output import terminal
from faithful_sa.runs.output.folder import GROUPS, override_values

_MEASURES = {
    "sup_error": "sup error",
    "defect": "estimated residual",
    "bias": "bias",
    "seconds": "seconds",
}
# These get a column only where a run has them.
_OCCASIONAL = {"interval_width": "widest interval", "negative_log_likelihood": "−log-likelihood"}
_OCCASIONAL |= {"largest_residual": "largest residual", "error_over_efficient": "error / efficient"}
_UNKNOWN = "unknowns."  # before the name of each of an economy's
_MEASURES |= _OCCASIONAL
_IGNORED = {"seed", *FREE_KEYS} - {"engine"}


def report(folders: Sequence[Path], out: Path) -> int:
    """Print the table, write it and the figure to `out`, and count the runs that did not finish."""
    for folder in folders:
        if not _find([folder]):
            raise ValueError(f"There is no run in {folder}.")
    runs = {path: _summary(path) for path in _find(folders)}
    done = [run for run in runs.values() if run["status"] == "completed"]
    swept = _swept([run for run in runs.values() if "origin" in run])
    groups = defaultdict(list)
    for run in done:
        setting = tuple(_value(run, key) for key in swept)
        of_study = {"study": {run.get("objective_name", "sup_error"): run["objective"]}}
        of_study["study"] |= {_UNKNOWN + name: x for name, x in run.get("unknowns", {}).items()}
        for method, record in (run["methods"] or of_study).items():
            groups[setting, method].append(record)
    rows = [
        dict(zip(swept, setting, strict=True))
        | {"method": method, "runs": len(records)}
        | _spread(records)
        for (setting, method), records in groups.items()
    ]
    failures = [
        {key: _value(run, key) for key in [*swept, "seed"] if "origin" in run}
        | {"status": run["status"], "folder": str(path), "cause": run.get("error")}
        for path, run in runs.items()
        if run["status"] != "completed"
    ]
    table = [row | {"status": "completed"} for row in rows] + failures
    results.write_records(out / "sweep.csv", table)
    if rows:
        plotting.save(_figure(rows, swept), out / "sweep")
    for records in filter(None, (rows, failures)):
        print()
        terminal.print_table(records)
    for path, run in runs.items():
        if warned := [name for name, of in run.get("methods", {}).items() if of.get("warnings")]:
            print(f"Warnings for {', '.join(warned)} are in {path / results.SUMMARY}")
    for folder in folders:
        for sweep in (path.parent for path in folder.rglob("multirun.yaml")):
            if not (sweep / "sweep.csv").exists():
                print(f"\nThe sweep in {sweep} did not end, so jobs may be missing: resume={sweep}")
    terminal.print_location(out, board=out in folders)
    return len(failures)


def _find(folders: Sequence[Path]) -> list[Path]:
    found = {
        p.parent.resolve(): p.parent for folder in folders for p in folder.rglob(results.SUMMARY)
    }
    return sorted(found.values(), key=lambda path: (path.parent, len(path.name), path.name))


def _summary(folder: Path) -> dict[str, Any]:
    try:
        return results.read_summary(folder)
    except ValueError as error:
        return {"status": "unreadable", "error": str(error)}


def _value(run: dict[str, Any], key: str) -> Any:
    config = {"engine": Config.engine} | run["config"]  # older runs lack the key
    value = run["origin"]["choices"].get(key) if key in GROUPS else flatten(config).get(key)
    return json.dumps(value) if isinstance(value, list) else value


def _swept(runs: list[dict[str, Any]]) -> list[str]:
    """The keys that tell the runs apart, besides the seed; first those that users typed."""
    typed = [key for run in runs for key in override_values(run["origin"]["overrides"])]
    others = [key for run in runs for key in flatten(run["config"])]
    swept: list[str] = []

    def settings(keys: list[str]) -> int:
        return len({tuple(_value(run, key) for key in keys) for run in runs})

    for key in dict.fromkeys([*typed, *GROUPS[::-1], *others]):
        needed = settings([key]) > 1 if key in typed else settings([*swept, key]) > settings(swept)
        if needed and key not in _IGNORED:
            swept.append(key)
    return swept


def _spread(records: list[dict[str, Any]]) -> dict[str, float | None]:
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
    """Each one's key, and its label."""
    keys = [key for record in records for key in record if key.startswith(_UNKNOWN)]
    own = [key for key in keys if key.removesuffix("_sd") == key or key[:-3] not in keys]
    return {key: plotting.literal(key.removeprefix(_UNKNOWN)) for key in own} | _MEASURES


def _figure(rows: list[dict[str, Any]], swept: list[str]) -> Figure:
    labels = _measures(rows)
    measures = [key for key in labels if any(row.get(key) is not None for row in rows)]
    name = plotting.literal(", ".join(swept) or "all runs")
    figure, axes = plotting.panels(*((name, labels[key]) for key in measures))
    if any(row["runs"] > 1 for row in rows):
        figure.suptitle("Mean ± one standard deviation over seeds", fontsize="medium")
    settings = list(dict.fromkeys(tuple(row[key] for key in swept) for row in rows))
    numeric = len(swept) == 1 and all(type(s[0]) in (int, float) for s in settings)
    place = {s: s[0] if numeric else i for i, s in enumerate(settings)}
    methods = list(dict.fromkeys(row["method"] for row in rows))
    for ax, key in zip(axes, measures, strict=True):
        for i, method in enumerate(methods):
            shift = 0 if numeric else 0.5 * (i + 0.5) / len(methods) - 0.25
            points = sorted(
                (place[tuple(row[k] for k in swept)] + shift, row[key], row[f"{key}_sd"] or 0)
                for row in rows
                if row["method"] == method and row.get(key) is not None
            )
            if points:
                look = plotting.style(i, marked=True)
                if not numeric:
                    look["linestyle"] = "none"
                ax.errorbar(*zip(*points, strict=True), label=method, capsize=2, **look)
        values = [row[key] for row in rows if row.get(key) is not None]
        if key != "bias" and 0 < 10 * min(values) < max(values) < math.inf:
            ax.set_yscale("log")
        if numeric and 0 < 20 * min(place.values()) < max(place.values()):
            ax.set_xscale("log")
        if not numeric:
            ticks = [plotting.literal(", ".join(map(str, setting))[:40]) for setting in settings]
            ax.set_xticks(range(len(ticks)), ticks, rotation=30, ha="right")
    plotting.legend(figure, 4 if len(axes) > 1 else 2)
    return figure
