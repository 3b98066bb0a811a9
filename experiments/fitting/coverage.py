"""How often the 95% bracket holds a fine grid's value: `python -m experiments.fitting.coverage`.

The poor fit takes w to be linear in a feature that tells little about it.
"""

import argparse
import time
import warnings

import numpy as np
import torch

from experiments.fitting.problems import CASES

RUNS = {
    "put_good": ("short_put", {}),
    "put_poor": ("short_put", {"network": "linear", "features": lambda price: price.sin()}),
    "entry_good": ("hasty_entry", {"network": "linear"}),
    "entry_poor": ("hasty_entry", {"network": "linear", "features": lambda z: z.cos()}),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(RUNS), help=", ".join(RUNS))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--effort", type=float, default=0.003)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in RUNS]:
        parser.error(f"{unknown[0]} is no row. There are: {', '.join(RUNS)}.")
    torch.set_num_threads(1)
    warnings.filterwarnings("ignore", "The fit is poor")
    for name in arguments.rows:
        case, options = CASES[RUNS[name][0]], RUNS[name][1]
        truth, began = np.mean(case.truth()), time.perf_counter()
        runs = [
            case.fit(**options, effort=arguments.effort, seed=seed, progress=False)
            for seed in range(arguments.seeds)
        ]
        held = sum(run.lower <= truth <= run.upper for run in runs)
        width = np.median([run.upper - run.lower for run in runs])
        print(
            f"{name:11} holds {truth:.6g} in {held} of {len(runs)}, median width {width:.2g}, "
            f"{time.perf_counter() - began:.0f} s",
            flush=True,
        )


if __name__ == "__main__":
    main()
