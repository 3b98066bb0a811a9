"""The time and memory that `fsa.learn` takes on a long log with continuous rewards.

python -m experiments.learning_speed [--rows 1e7] [--states 1000] [--successors 10] [--memory]
"""

import argparse
import time
import tracemalloc

import numpy as np
import pandas
import scipy.sparse

import faithful_sa as fsa


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"rows": 1e7, "states": 1000, "actions": 4, "successors": 10}.items():
        parser.add_argument(f"--{name}", type=lambda text: int(float(text)), default=int(default))
    parser.add_argument("--beta", type=float, default=0.95)
    parser.add_argument("--memory", action="store_true", help="trace memory, in place of time")
    options, rng = parser.parse_args(), np.random.default_rng(0)

    pairs, width = options.states * options.actions, options.successors
    R, successors = rng.normal(size=pairs), rng.integers(options.states, size=(pairs, width))
    pair = rng.integers(pairs, size=options.rows)
    log = pandas.DataFrame(
        {
            "state": pair // options.actions,
            "action": pair % options.actions,
            "reward": R[pair] + rng.standard_normal(options.rows),
            "next_state": successors[pair, rng.integers(width, size=options.rows)],
        }
    )
    if options.memory:
        tracemalloc.start()
        run = fsa.learn(log, beta=options.beta)
        peak = tracemalloc.get_traced_memory()[1]
        print(f"{peak / 1e6:.0f} MB at most, beside the log's {log.memory_usage().sum() / 1e6:.0f}")
    else:
        began = time.perf_counter()
        run = fsa.learn(log, beta=options.beta)
        print(f"{options.rows:,} rows in {time.perf_counter() - began:.1f} s")

    moves = (np.arange(pairs).repeat(width), successors.ravel())
    P = scipy.sparse.csr_array((np.full(pairs * width, 1 / width), moves), (pairs, options.states))
    model = fsa.models.MDP(rewards=R.reshape(options.states, -1), transitions=P, beta=options.beta)
    v = fsa.solve(model).v[run.states]
    covered = ((run.lower <= v) & (v <= run.upper)).double().mean()
    print(
        f"{covered:.1%} of the values covered; median error {(run.v - v).abs().median():.3g}, "
        f"median width {(run.upper - run.lower).median():.3g}"
    )


if __name__ == "__main__":
    main()
