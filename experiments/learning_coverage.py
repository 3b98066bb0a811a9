"""How often the 95% intervals of `fsa.learn` hold, and how wide they are.

python -m experiments.learning_coverage [--seeds 200] [--only "near tie"]
"""

import argparse
import warnings

import numpy as np
import pandas

import faithful_sa as fsa
from experiments.learning_logs import WORLDS, World


def study(world: World, seeds: int, rows: int | None = None) -> tuple[float, float]:
    """The coverage of the worst state, and the median width over that of the ideal interval."""
    truth, ideal = world.values(), world.ideal_width(rows)
    misses, widths = np.zeros(len(truth)), []
    for seed in range(seeds):
        log = world.trajectory(seed, rows)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # some logs lack an action
            run = fsa.learn(
                log,
                beta=world.beta,
                reward_range=_stated_range(world, log),
                feasible=range(len(world.behaviour)),
            )
        lower, upper, v = run.lower.numpy(), run.upper.numpy(), truth[run.states]
        misses[run.states] += ~((lower <= v) & (v <= upper))
        widths.append(np.mean((upper - lower) / ideal[run.states]))
    return 1 - misses.max() / seeds, float(np.median(widths))


def _stated_range(world: World, log: pandas.DataFrame) -> tuple[float, float] | None:
    """A range for coins, and for a log that lacks a pair: an infinite end would cover for free."""
    if world.noise is None:
        return 0, 1
    if log.groupby(["state", "action"]).ngroups == world.R.size:
        return None
    return world.R.min() - 6 * world.noise, world.R.max() + 6 * world.noise


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--only", choices=WORLDS)
    options = parser.parse_args()
    print("| log | rows | coverage | width over the ideal |\n|---|---|---|---|")
    for name in [options.only] if options.only else WORLDS:
        coverage, width = study(WORLDS[name], options.seeds)
        print(f"| {name} | {WORLDS[name].rows:,} | {coverage:.1%} | {width:.1f} |", flush=True)


if __name__ == "__main__":
    main()
