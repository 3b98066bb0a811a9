"""`fit` with continuous choices: `python -m experiments.fitting.continuous NAME`.

It runs on one thread, and prints the fit, its accuracy, and the fit's own CPU time and peak memory.
"""

import argparse
import resource
import sys
import time

import torch

import faithful_sa as fsa
from experiments.fitting.continuous_problems import PROBLEMS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=PROBLEMS)
    parser.add_argument("--effort", type=float, default=1.0)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    problem = PROBLEMS[arguments.name]
    model, began = problem.model(), time.process_time()
    run = fsa.fit(model, start=problem.start, effort=arguments.effort, seed=arguments.seed)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(run)
    print(f"{len(run.history)} passes, {seconds:.0f} CPU s, {megabytes:.0f} MB", flush=True)
    for name, figure in problem.accuracy(run).items():
        print(f"{name}: {figure:.3g}")


if __name__ == "__main__":
    main()
