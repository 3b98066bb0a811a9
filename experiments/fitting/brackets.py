"""Brackets beside known values: `python -m experiments.fitting.brackets [row ...]`.

Each row runs on one thread in a process of its own, so that its peak memory is its own.
"""

import argparse
import multiprocessing
import resource
import sys
import time

import torch

from experiments.fitting.problems import CASES

PUBLISHED = ["put", "call_2", "call_5_sorted", "call_5", "call_10"]


def row(name: str, effort: float, seed: int) -> str:
    torch.set_num_threads(1)
    case, began = CASES[name], time.perf_counter()
    run = case.fit(effort=effort, seed=seed, progress=False)
    seconds = time.perf_counter() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    low, high = case.truth()
    meets = run.lower <= high and (run.upper is None or low <= run.upper)
    ends = f"[{run.lower:.7g}, None]"
    if run.upper is not None:
        ends = f"[{run.lower:.7g}, {run.upper:.7g}], width {run.upper - run.lower:.2g}"
    known = f"{'meets' if meets else 'MISSES'} [{low:.7g}, {high:.7g}]"
    return f"{name:15} {ends:42} {known:32} {seconds:5.0f} s {megabytes:5.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=PUBLISHED, help=", ".join(CASES))
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in CASES]:
        parser.error(f"{unknown[0]} is no row. There are: {', '.join(CASES)}.")
    for name in arguments.rows:
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(pool.apply(row, (name, arguments.effort, arguments.seed)), flush=True)


if __name__ == "__main__":
    main()
