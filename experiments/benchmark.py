"""Ours against other libraries and handwritten loops: `python -m experiments.benchmark`.

Each contender runs on one thread in float64. Its settings are screened, and the fastest one that
meets the accuracy is kept. The contenders then take turns, and the medians are compared. Slow
references, and each peer's best few settings, are cached: `--fresh` forgets them.
"""

import argparse
import json
import os
import shutil
import sys
import time
from datetime import datetime
from pathlib import Path

from threadpoolctl import threadpool_limits

from experiments.speed import cache, report
from experiments.speed.cases import CASES, Case
from experiments.speed.race import race, truth
from experiments.speed.worker import ONE_THREAD, RemoteWorker, Worker
from faithful_sa.runs.output.terminal import print_table

ROUNDS, QUICK_ROUNDS = 15, 2
DOCS = Path(__file__).parents[1] / "docs"


def _options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add, now = parser.add_argument, f"{datetime.now():%Y-%m-%d_%H-%M-%S}"
    add("--only", nargs="+", default=[""], help="run the cases whose names contain one of these")
    add("--rounds", type=int, help="the most turns that a contender takes")
    add(
        "--out",
        type=Path,
        default=Path(f"logs/{now}_benchmark"),
        help="the folder for the results. Cases that it already holds are skipped",
    )
    add("--again", action="store_true", help="run the chosen cases even if the folder holds them")
    add("--publish", action="store_true", help="only copy the results in --out into the manual")
    add("--fresh", action="store_true", help=f"first delete {cache.FOLDER}")
    add("--references", action="store_true", help="only compute the references, for the cache")
    add(
        "--quick",
        nargs="*",
        metavar="WHO",
        help="for tuning: print CPU times from this one process, and save nothing. It runs us and "
        "the peers, or us and the contenders whose names contain one of these words",
    )
    return parser.parse_args()


def _matches(name: str, words: list[str]) -> bool:
    return any(word.lower() in name.lower() for word in words)


def _show(case: Case, rows: list[dict]) -> None:
    print(f"{case.name}: an error of at most {case.accuracy:.2g}")
    print_table(rows)
    print(flush=True)


def quick(cases: list[Case], words: list[str], rounds: int) -> None:
    os.environ.update(ONE_THREAD)
    threadpool_limits(1)
    for case in cases:
        named = [who for who in case.peers | case.aside if _matches(who, words)]
        names = ["ours", *(named if words else case.peers)]
        rows = race(case, names, rounds, lambda: Worker(time.process_time))
        _show(case, [row | {"peak_mb": None, "start_up": None} for row in rows])


def full(cases: list[Case], folder: Path, rounds: int, again: bool) -> None:
    """Run the cases, and save after each, so that an interrupted run can go on."""
    if hasattr(os, "sched_setaffinity"):  # the contenders inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    folder.mkdir(parents=True, exist_ok=True)
    saved, failures = folder / "benchmark.json", []
    results = json.loads(saved.read_text()) if saved.exists() else {}
    print(f"To go on after an interruption, add --out {folder}\n", flush=True)
    for case in cases:
        if case.name not in results or again:
            try:
                results[case.name] = race(case, [*case.contenders], rounds, RemoteWorker)
            except EOFError:  # the contender has printed its own error
                failures.append(f"{case.name}: a contender failed.")
                continue
            saved.write_text(json.dumps(results, indent=2))
            _show(case, results[case.name])
        missed = [row["who"] for row in results[case.name] if not row["accurate"]]
        failures += [f"{case.name}: {who} failed, or missed the accuracy." for who in missed]
    tables = "\n".join(f"### {name}\n\n{table}" for name, table in report.tables(results).items())
    (folder / "tables.md").write_text(tables, encoding="utf-8")
    report.save_figure(results, folder / "benchmark")
    print(f"{tables}\nResults: {folder}")
    if failures:
        sys.exit("\n".join(failures))


def publish(folder: Path) -> None:
    """Put a whole run's tables and figure in the manual's page on performance."""
    results = json.loads((folder / "benchmark.json").read_text())
    if missing := [case.name for case in CASES if case.name not in results]:
        sys.exit(f"Finish the run first. It lacks: {'; '.join(missing)}")
    page = DOCS / "evidence/performance.md"
    page.write_text(report.with_tables(page.read_text("utf-8"), results), "utf-8")
    shutil.copy(folder / "benchmark.png", DOCS / "figures")


def main() -> None:
    options = _options()
    cases = [case for case in CASES if _matches(case.name, options.only)]
    if not cases:
        sys.exit(f"No case has any of {options.only} in its name.")
    if options.fresh and cache.FOLDER.exists():
        shutil.rmtree(cache.FOLDER)
    if options.publish:
        publish(options.out)
    elif options.references:
        for case in cases:
            for who in case.contenders if case.twins else ["ours"]:
                truth(case, who)
    elif options.quick is not None:
        quick(cases, options.quick, options.rounds or QUICK_ROUNDS)
    else:
        full(cases, options.out, options.rounds or ROUNDS, options.again)


if __name__ == "__main__":
    main()
