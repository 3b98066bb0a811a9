"""Ours against other libraries and handwritten loops: `python -m experiments.benchmark`.

Each contender runs on one thread in float64. Its settings are screened, and the fastest one that
meets the accuracy is kept. The contenders then take turns, and the medians are compared.
"""

import argparse
import json
import math
import os
import pickle
import statistics
import subprocess
import sys
from dataclasses import dataclass, field
from datetime import datetime
from pathlib import Path

import numpy as np

from experiments.speed import references
from faithful_sa import plotting
from faithful_sa.runs.output.terminal import print_table

ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
ONE_THREAD["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false"
LOOPS = {"Numba": ("numba_loops",), "JAX": ("jax_loops",)}
SLOW = 10  # seconds, beyond which a run is not repeated


@dataclass
class Case:
    name: str
    function: str
    arguments: tuple
    accuracy: float
    peers: dict[str, tuple]  # a module, and any further arguments
    aside: dict[str, tuple] = field(default_factory=dict)  # shown, but not among the peers


def sampling(points: int, replicas: int, steps: int) -> Case:
    name = f"ROOT-SA, {points:,} states × {replicas}"
    accuracy = (4 if points > 100 else 3) * 0.0717 / math.sqrt(steps)  # a few statistical limits
    aside = {
        "Numba, NumPy's generator": ("numba_loops", False),
        "ours, in torch": ("ours", "torch"),
    }
    return Case(name, "root_sa", (points, replicas, steps), accuracy, LOOPS, aside)


def exact(name: str, function: str, argument: object, peers: dict) -> Case:
    """The default solver against the peers, with each of our own three beside it."""
    aside = {f"ours, {solver}": ("ours", solver) for solver in ("Newton", "Anderson", "Iteration")}
    return Case(name, function, (argument,), 1e-6, peers, aside)


def savings(points: int, incomes: int, R: float = 1.01, beta: float = 0.98, top: float = 5) -> Case:
    name = f"Declared savings, {points:,} × {incomes}"
    name += f", R = {R:g}, β = {beta:g}, to {top:g}" * ((R, beta, top) != (1.01, 0.98, 5))
    arguments = (points, incomes, R, beta, top)
    return Case(name, "savings", arguments, 1e-6, {"JAX": ("jax_policies",)})


def recursive(points: int, incomes: int) -> Case:
    name, arguments = (
        f"Epstein–Zin savings, {points:,} × {incomes}",
        (points, incomes, 10, 1.5, 0.99),
    )
    aside = {
        "ours": ("our_recursive",),
        "JAX, optimistic policy iteration": ("jax_recursive", True),
    }
    return Case(name, "recursive", arguments, 1e-6, {"JAX": ("jax_recursive",)}, aside)


def economy(name: str, job: str, accuracy: float) -> Case:
    peer, ours = {"sequence-jacobian": ("sequence_jacobian_runs",)}, {"ours": ("our_economy",)}
    return Case(f"Krusell–Smith, {name}", "economy", (job,), accuracy, peer, ours)


def fluctuation(points: int) -> Case:
    peers = {"Numba": ("numba_household",), "sequence-jacobian": ("sequence_jacobian_runs",)}
    name, aside = f"Continuous savings, 7 × {points:,}", {"ours, no Numba": ("ours", False)}
    return Case(name, "fluctuation", (points,), 1e-6, peers, aside)


def long_path(listed: bool) -> Case:
    """The loop interpolates a continuous choice on the grid, which the accuracy allows for."""
    name = f"One long path, {'listed choices' if listed else 'an Interval'}"
    loop, aside = {"Python loop": ("python_loops",)}, {"tuned loop": ("python_loops", True)}
    ours = {"ours": ("our_paths",)}
    return Case(name, "long_path", (listed,), 1e-9 if listed else 0.02, loop, ours | aside)


def choices_at(household: str) -> Case:
    name, peer = f"policy(at=), {household}", {"interpolation": ("python_loops",)}
    return Case(name, "choices_at", (household,), 0.02, peer, {"ours": ("our_paths",)})


HARK = {"HARK": ("hark_runs",)}
QUANTECON = {"QuantEcon": ("quantecon_runs",)}
SOLVERS = QUANTECON | {"MDPSolver": ("mdpsolver_runs",)}
CASES = [
    sampling(100, 64, 5000),
    sampling(1000, 16, 2000),
    sampling(100, 16, 20_000),
    sampling(100, 1, 40_000),
    Case("Sampling to 2e-5", "to_accuracy", (), 2e-5, LOOPS, {"ours, by ROOT-SA": ("ours", False)}),
    exact("Dense beliefs, β = 0.95", "dense", 0.95, QUANTECON),
    exact("Dense beliefs, β = 0.999", "dense", 0.999, QUANTECON),
    exact("Sparse MDP, random", "sparse", "random", SOLVERS),
    exact("Sparse MDP, banded", "sparse", "banded", SOLVERS),
    exact("Savings, 800 × 400", "sparse", "savings", QUANTECON),
    exact("Grid, 150 × 150", "sparse", "grid", QUANTECON),
    exact("Grid, 316 × 316", "sparse", "large grid", QUANTECON),
    exact("Rainy Taxi", "sparse", "taxi", QUANTECON),
    exact("Real option, m = 9", "real_option", 9, {"Numba": ("numba_loops",)}),
    exact("Real option, m = 20", "real_option", 20, {"Numba": ("numba_loops",)}),
    savings(150, 100),
    savings(1000, 25),
    savings(4000, 10),
    savings(1000, 25, R=1.02, beta=0.96, top=20),
    savings(1000, 25, R=1.0, beta=0.9, top=5),
    savings(500, 7, R=1.004, beta=0.995, top=50),
    recursive(1000, 25),
    Case("Declared life cycle", "life_cycle", (), 1e-6, {"torch": ("torch_loops",)}),
    fluctuation(500),
    fluctuation(2000),
    fluctuation(10_000),
    Case("Buffer stock, to 2.5e-3", "buffer_stock", (), 2.5e-3, HARK),
    Case("Buffer stock, to 3e-5", "buffer_stock", (), 3e-5, HARK),
    Case("Portfolio", "portfolio", (), 7.5e-5, HARK),  # the error of HARK's own defaults
    long_path(listed=True),
    long_path(listed=False),
    *map(choices_at, ("savings", "life cycle", "Epstein–Zin", "savings and hours")),
    economy("calibration", "calibration", 2e-9),
    economy("four Jacobians", "jacobians", 1e-3),
    economy("from primitives to a path", "whole", 1e-7),
]


class Contender:
    def __init__(self, case: Case, truth: np.ndarray, module: str, *extra: object) -> None:
        self._case, self._truth = case, truth
        argv = [sys.executable, "-m", "experiments.speed.worker"]
        self._process = subprocess.Popen(argv, stdin=-1, stdout=-1, env=os.environ | ONE_THREAD)
        self.names, self.start_up = self._ask(module, case.function, case.arguments + extra)
        self.times: list[float] = []

    def _ask(self, *request: object) -> tuple:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()
        answer, self.megabytes = pickle.load(self._process.stdout)
        return answer

    def _run(self, index: int, seed: int) -> tuple[float, float]:
        seconds, result = self._ask(index, seed)
        return seconds, float(np.abs(result - self._truth).max())

    def screen(self) -> None:
        verified = []
        for index in range(len(self.names)):
            runs = [self._run(index, 0)]  # this one compiles, and is left out of the times
            if runs[0][0] < SLOW or self._case.function == "to_accuracy":
                runs += [self._run(index, seed) for seed in (1, 2, 3)]
            seconds = statistics.median(time for time, _ in runs[1:] or runs)
            self.start_up += max(runs[0][0] - seconds, 0) * (index == 0)
            error = statistics.fmean(error for _, error in runs)
            if error <= self._case.accuracy:
                verified.append((seconds, index, error))
                if self._case.function == "to_accuracy":
                    break  # its settings are ever larger budgets
        if not verified:
            sys.exit(f"{self._case.name}: none of {self.names} met the accuracy.")
        self._screened, self.best, self.error = min(verified)

    def take_turn(self, seed: int) -> None:
        if self._screened > SLOW:
            self.times = [self._screened]
        elif sum(self.times) < 2 * SLOW:
            if self._screened < 0.1:
                self._run(self.best, seed)  # the others have just emptied the cache
            self.times.append(self._run(self.best, seed)[0])

    def finish(self) -> dict[str, object]:
        self._process.communicate()
        return {
            "seconds": statistics.median(self.times),
            "error": self.error,
            "peak_mb": round(self.megabytes),
            "start_up": self.start_up,
            "setting": self.names[self.best],
        }


def race(case: Case, rounds: int) -> list[dict]:
    truth, contenders = getattr(references, case.function)(*case.arguments), {}
    for name, entry in ({"ours": ("ours",)} | case.peers | case.aside).items():
        contenders[name] = Contender(case, truth, *entry)
        contenders[name].screen()
    for seed in range(rounds):
        for contender in contenders.values():
            contender.take_turn(seed)
    rows = [{"work": case.name, "who": name} | c.finish() for name, c in contenders.items()]
    for row in rows:
        row["ratio"] = row["seconds"] / rows[0]["seconds"]
        if case.function == "root_sa":
            row["ns_a_draw"] = 1e9 * row["seconds"] / (2 * math.prod(case.arguments))
    return rows


def figure(verdicts: list[dict], path: Path) -> None:
    figure, (ax,) = plotting.panels(("our speed, as a multiple of the fastest peer's", ""))
    names, ratios = [f"{v['work']} ({v['peer']})" for v in verdicts], [v["ratio"] for v in verdicts]
    colours = [plotting.COLOURS[ratio < 1] for ratio in ratios]
    bars = ax.barh(names, np.array(ratios) - 1, left=1, color=colours, height=0.55)
    for bar, ratio in zip(bars, ratios, strict=True):
        label, y = f"{float(f'{ratio:.2g}'):g}×", bar.get_y() + 0.4
        ax.text(1.02, y, label, transform=ax.get_yaxis_transform())
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xscale("log")
    ax.invert_yaxis()
    figure.set_size_inches(8.5, 1.5 + 0.27 * len(verdicts))
    plotting.save(figure, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="run the cases whose names contain this")
    parser.add_argument("--rounds", type=int, default=15)
    default = Path(f"logs/{datetime.now():%Y-%m-%d_%H-%M-%S}_benchmark")
    parser.add_argument("--out", type=Path, default=default)
    settings = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):  # the contenders inherit it
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    rows, verdicts = [], []
    for case in CASES:
        if settings.only.lower() in case.name.lower():
            print_table(found := race(case, settings.rounds))
            print(flush=True)
            best = min((row for row in found if row["who"] in case.peers), key=lambda r: r["ratio"])
            verdicts.append({"work": case.name, "peer": best["who"], "ratio": best["ratio"]})
            rows += found
    if not verdicts:
        sys.exit(f"No case has {settings.only!r} in its name.")
    print_table(verdicts)
    figure(verdicts, settings.out / "benchmark")
    (settings.out / "benchmark.json").write_text(
        json.dumps({"rows": rows, "verdicts": verdicts}, indent=2)
    )
    print(f"\nResults: {settings.out}")


if __name__ == "__main__":
    main()
