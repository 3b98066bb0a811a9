"""Time and memory at 1× and 10×, and the effect of threads, float32 and logging.

`python -m experiments.scaling`. Each measurement has a fresh process, and memory is its peak less
that after the imports. Time is the best of five runs, which a busy machine disturbs least.
"""

import json
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from threadpoolctl import threadpool_limits

import faithful_sa as fsa
from experiments import economies
from experiments.speed.worker import peak_megabytes
from faithful_sa.models import examples
from faithful_sa.runs.output.terminal import print_table


def _beliefs(points: int) -> fsa.System:
    return fsa.models.HeterogeneousBeliefs.from_ar1(
        rho=[0.9, 0.5], nu=[0.1, 0.2], beta=0.95, points=points
    )


def _sample(
    points: int = 100, steps: int = 5000, replicas: int = 16, dtype: str = "float64"
) -> None:
    oracle = _beliefs(points).oracle()
    kind = getattr(torch, dtype)
    fsa.approximate(oracle, steps=steps, replicas=replicas, dtype=kind, engine="torch")


def _economy(points: int = 500, periods: int = 300) -> None:
    steady = fsa.equilibrium(**economies.krusell_smith(points))
    steady.transition({"Z": steady.values["Z"] * (1 + 0.01 * 0.8 ** np.arange(periods))})


def _factors(factors: int, dtype: str = "float64") -> None:
    fsa.solve(examples.factor_beliefs(factors=factors), tol=1e-3, dtype=getattr(torch, dtype))


WORK: dict[str, Callable[..., Any]] = {
    "ROOT-SA": _sample,
    "solve, Kronecker beliefs": _factors,
    "solve, dense beliefs": lambda points: fsa.solve(_beliefs(points)),
    "solve, 500 states": lambda assets: (
        fsa.solve(examples.asset_panel(assets=assets, points=500)).v
    ),
    "solve, real option": lambda shock_points: fsa.solve(
        examples.real_option(shock_points=shock_points)
    ),
    "steady state and path": _economy,
}
SIZES = [
    ("ROOT-SA", "points", (100, 1000)),
    ("ROOT-SA", "steps", (20_000, 200_000)),
    ("ROOT-SA", "replicas", (64, 640)),
    ("solve, Kronecker beliefs", "factors", (5, 6)),
    ("solve, dense beliefs", "points", (300, 3000)),
    ("solve, 500 states", "assets", (1000, 10_000)),
    ("solve, real option", "shock_points", (17, 30)),
    ("steady state and path", "points", (500, 5000)),
    ("steady state and path", "periods", (1000,)),
]
VARIANTS = [
    ("ROOT-SA", {"replicas": 16}),
    ("ROOT-SA", {"replicas": 640}),
    ("solve, Kronecker beliefs", {"factors": 6}),
]


def _measure_here(work: str, threads: int, settings: dict[str, Any]) -> None:
    torch.set_num_threads(threads)
    warnings.simplefilter("ignore")
    before, times = peak_megabytes(), []
    with threadpool_limits(threads):
        for _ in range(5):
            began = time.perf_counter()
            WORK[work](**settings)
            times.append(time.perf_counter() - began)
    print(json.dumps({"seconds": min(times), "mb": round(peak_megabytes() - before)}))


def _measure(work: str, threads: int = 1, **settings: Any) -> dict[str, float]:
    argv = [sys.executable, "-m", "experiments.scaling", json.dumps([work, threads, settings])]
    return json.loads(subprocess.check_output(argv))


def _logging_share() -> dict[str, float]:
    """The main job, with a clock around all that it does for metrics and TensorBoard."""
    from faithful_sa import train
    from faithful_sa.approximation.observer import Callbacks
    from faithful_sa.runs.output import board, folder

    spent = {"logging": 0.0, "figure_files": 0.0}

    def clock(owner: type, name: str, account: str) -> None:
        inner = getattr(owner, name)

        def timed(*arguments: Any) -> Any:
            began = time.perf_counter()
            result = inner(*arguments)
            spent[account] += time.perf_counter() - began
            return result

        setattr(owner, name, timed)

    clock(Callbacks, "show", "logging")
    clock(Callbacks, "next_step", "logging")
    clock(board.Writer, "image", "logging")
    clock(folder.Folder, "add_figure", "figure_files")
    with tempfile.TemporaryDirectory() as scratch:
        sys.argv = ["train", "+experiment=hetero_beliefs", f"hydra.run.dir={Path(scratch, 'run')}"]
        began = time.perf_counter()
        train.main()
    return {"main_job": time.perf_counter() - began, **spent, "peak_mb": round(peak_megabytes())}


def main() -> None:
    if len(sys.argv) > 1:
        return _measure_here(*json.loads(sys.argv[1]))
    print_table(
        [
            {"work": work, "size": f"{key} = {value:,}"} | _measure(work, **{key: value})
            for work, key, values in SIZES
            for value in values
        ]
    )
    print()
    print_table(
        [
            {
                "work": f"{work}, {settings}",
                "seconds": _measure(work, **settings)["seconds"],
                "two_threads": _measure(work, 2, **settings)["seconds"],
                "float32": _measure(work, **settings, dtype="float32")["seconds"],
            }
            for work, settings in VARIANTS
        ]
    )
    print_table([_logging_share()])


if __name__ == "__main__":
    main()
