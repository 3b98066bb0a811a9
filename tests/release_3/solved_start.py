"""A checkpoint of an oracle that rescales its samples around a start, which a solver finds.

It was written by running this file with release 3 first on the path. Never write it again.
"""

import warnings
from pathlib import Path

import numpy as np

import faithful_sa as fsa

CHECKPOINT = Path(__file__).parent / "stored/risk_sensitive_saver.npz"
ANSWER = CHECKPOINT.with_name("risk_sensitive_answer.npy")


def call(checkpoint, interest=0.01):
    model = fsa.Program(
        states={"z": fsa.Markov(*fsa.tauchen(2, rho=0.5, nu=0.1)), "a": fsa.log_grid(0, 10, 12)},
        choices={"c": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, z: (1 + interest) * a + z.exp()},
        reward=lambda c: c.log(),
        transitions={"a": lambda cash, c: cash - c},
        beta=0.8,
        preferences=fsa.RiskSensitive(theta=1.0),
    )
    with warnings.catch_warnings(action="ignore"):  # the run is far too short to be accurate
        return fsa.approximate(model.oracle(), steps=8, checkpoint=checkpoint)


if __name__ == "__main__":
    np.save(ANSWER, call(CHECKPOINT).v)
