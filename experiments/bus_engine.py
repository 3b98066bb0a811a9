"""Rust's (1987) engine replacements: `python -m experiments.bus_engine [records.csv]`.

The records have a row for each bus and month: `state` (the mileage, in bins of 5,000), `decision`
(1 for a replacement) and `usage` (the bins gained since the month before). Without a path, they are
simulated. `--panels 200` tests the standard errors on that many simulated panels.
"""

import argparse
import time
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import faithful_sa as fsa
from faithful_sa import plotting
from faithful_sa.models.examples import bus_engine
from faithful_sa.runs.output.terminal import print_table

TRUE_COSTS, START = {"rc": 10.0, "theta": 2.3}, {"rc": 5.0, "theta": 1.0}


def controlled(model: fsa.models.MDP) -> tuple[torch.Tensor, torch.Tensor]:
    """The chance of each choice in each state, and of each next state after it."""
    shares = model.choice_probabilities(fsa.solve(model).w)
    return shares, model.as_primitives().kernel.to_dense().view(len(shares), 2, -1)


def simulate(buses: int, months: int, seed: int) -> pd.DataFrame:
    rng, (shares, moves) = np.random.default_rng(seed), controlled(bus_engine(**TRUE_COSTS))
    kernel, state, rows = fsa.DenseKernel(moves.flatten(0, 1)), np.zeros(buses, int), []
    for _ in range(months):
        decision = (rng.random(buses) < shares[state, 1].numpy()).astype(int)
        rows.append(np.stack([np.arange(buses), state, decision], 1))
        state = kernel.sample(2 * state + decision, rng).numpy()
    return pd.DataFrame(np.concatenate(rows), columns=["bus", "state", "decision"])


def from_records(path: Path) -> tuple[partial, pd.DataFrame]:
    """Rust's first stage: the chances of each usage, from all months but each bus's first."""
    records = pd.read_csv(path).dropna(subset="usage")
    usage = np.bincount(records["usage"].astype(int)) / len(records)
    return partial(bus_engine, usage=usage), records


def coverage(panels: int, buses: int = 200) -> list[dict[str, object]]:
    """How often each kind of 95% interval holds the true costs."""
    rows = []
    for options in ({"covariance": "opg"}, {"covariance": "hessian"}, {"cluster": "bus"}):
        hits = []
        for seed in range(panels):
            data = simulate(buses, 120, seed)
            table = fsa.maximum_likelihood(bus_engine, data, start=START, **options).table()
            hits.append(pd.Series(TRUE_COSTS).between(table["lower"], table["upper"]))
        rows.append({"errors": str(options)} | pd.DataFrame(hits).mean().to_dict())
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("records", nargs="?", type=Path)
    parser.add_argument("--panels", type=int)
    parser.add_argument("--buses", type=int, default=1000, help="of 120 months each, if simulated")
    default = Path(f"logs/{datetime.now():%Y-%m-%d_%H-%M-%S}_buses")
    parser.add_argument("--out", type=Path, default=default)
    settings = parser.parse_args()
    torch.set_num_threads(1)
    if settings.panels:
        return print_table(coverage(settings.panels))
    if settings.records is None:
        make, data = partial(bus_engine), simulate(settings.buses, 120, seed=0)
    else:
        make, data = from_records(settings.records)
    began = time.perf_counter()
    fit = fsa.maximum_likelihood(make, data, start=START)
    print(fit, f"It took {time.perf_counter() - began:.2f} s.\n")
    plotting.save(fit.figure(), settings.out / "fit")
    print(f"Results: {settings.out}")


if __name__ == "__main__":
    main()
