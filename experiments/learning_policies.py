"""`fsa.learn` on a given policy, and its cautious policy, against exact values.

python -m experiments.learning_policies [--logs 200] [--best 10] [--only sepsis] [--share 0.1]
python -m experiments.learning_policies --cost

The world sepsis needs the package icu-sepsis, and lake, cliff and taxi need gymnasium.
"""

import argparse
import resource
import time
import tracemalloc
import warnings
from typing import NamedTuple

import numpy as np

import faithful_sa as fsa
from experiments.learning_episodes import TASKS, Task, sepsis


class Evaluated(NamedTuple):
    """The coverage and the median width over the ideal, at the start and then over all states."""

    start_coverage: float
    start_width: float
    start_ratio: float
    state_coverage: float
    state_ratio: float


def learned(task: Task, log, **options):
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # logs lack some actions
        return fsa.learn(
            log, beta=task.beta, start=task.start, value_range=task.value_range, **options
        )


def evaluated(task: Task, policy: np.ndarray, logs: int, episodes: int | None = None) -> Evaluated:
    v, ideal = task.values(policy), task.ideal_widths(policy, episodes)
    rows = []
    for seed in range(logs):
        run = learned(task, task.log(seed, episodes), policy=policy)
        (_, low, high), lower, upper = run.at_start, run.lower.numpy(), run.upper.numpy()
        covered = (lower <= v[run.states]) & (v[run.states] <= upper)
        noisy = ideal[run.states] > 1e-6 * ideal.max()  # a sure value's ideal width is 0
        ratio = np.median((upper - lower)[noisy] / ideal[run.states][noisy])
        rows.append((low <= task.start @ v <= high, high - low, covered.mean(), ratio))
    at_start, width, covered, ratio = np.array(rows).T
    width = np.median(width)
    return Evaluated(at_start.mean(), width, width / ideal[-1], covered.mean(), np.median(ratio))


def chosen(task: Task, logs: int, episodes: int | None = None) -> np.ndarray:
    """For each log, the true values at the start of `policy` and of `cautious_policy`."""
    values = []
    for seed in range(logs):
        run = learned(task, task.log(seed, episodes))
        tables = (task.table(run.states, policy) for policy in (run.policy, run.cautious_policy))
        values.append([task.start @ task.values(table) for table in tables])
    return np.array(values)


def cost() -> None:
    task = sepsis()
    log = task.log(0)
    print(f"{len(log):,} rows")
    for name, options in {"a given policy": {"policy": task.behaviour}, "the best": {}}.items():
        began, began_cpu = time.perf_counter(), time.process_time()
        learned(task, log, **options)
        seconds, cpu = time.perf_counter() - began, time.process_time() - began_cpu
        tracemalloc.start()
        learned(task, log, **options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"{name}: {seconds:.1f} s, {cpu:.1f} s of CPU and {peak / 1e6:.0f} MB")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in kB, on Linux
    print(f"The whole process, with the true model and the log, took {peak / 1e3:.0f} MB at most.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--logs", type=int, default=200, help="for the intervals")
    parser.add_argument("--best", type=int, default=10, help="logs for the learned policies")
    parser.add_argument("--only", choices=TASKS)
    parser.add_argument("--share", type=float, default=1.0, help="of each world's usual episodes")
    parser.add_argument("--cost", action="store_true", help="time and memory, on sepsis")
    options = parser.parse_args()
    if options.cost:
        return cost()
    for name in [options.only] if options.only else TASKS:
        task = TASKS[name]()
        episodes = round(options.share * task.episodes)
        print(f"{name}, {episodes:,} episodes", flush=True)
        for which, policy in {"logged": task.behaviour, "best": task.best}.items():
            if (policy[task.behaviour == 0] > 0).any():
                continue  # no log could show its value
            print(
                "  the {} policy: at the start, {:.1%} covered, width {:.3g}, or {:.2f} of the "
                "ideal; by state, {:.1%} and {:.2f}".format(
                    which, *evaluated(task, policy, options.logs, episodes)
                ),
                flush=True,
            )
        values = chosen(task, options.best, episodes)
        print(f"  true value of the logged policy {task.start @ task.values(task.behaviour):.4g},")
        for which, column in zip(("policy", "cautious_policy"), values.T, strict=True):
            print(f"  of {which} {column.mean():.4g} ({column.min():.4g} to {column.max():.4g}),")
        print(f"  and of the best {task.start @ task.values(task.best):.4g}", flush=True)


if __name__ == "__main__":
    main()
