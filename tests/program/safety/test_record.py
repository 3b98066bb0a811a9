"""Outputs and random streams are still those of release 3."""

import numpy as np
import pytest

import faithful_sa as fsa
from tests.program.safety import record

# One case of each method runs by default. The others differ from these in one feature.
QUICK = ("list, plain", "list, horizon", "list, taste shocks", "interval, plain", "horizon")


# These are now solved by their first-order conditions, through another spline. They agree as far
# as 16 points allow, or 9 with moving chances. With noise, release 3 had a linear policy, whose
# error `test_with_noise_the_policy_has_become_more_accurate` shows.
MOVED = dict.fromkeys(
    [
        "continuous shock",
        "moving chances",
        "Epstein-Zin",
        "risk-sensitive",
        "risk-sensitive, horizon",
        "taste shocks",
    ],
    2e-3,
) | {"noise": 5e-2, "moving beta": 2e-4}  # the last is the accuracy of an oracle's start


def is_quick(work, name):
    return name in QUICK and work is not record.economy


@pytest.mark.parametrize(
    ("work", "name"),
    [pytest.param(*x, marks=[] if is_quick(*x) else pytest.mark.slow) for x in record.CASES],
)
def test_outputs_are_those_of_release_3(work, name):
    # A search places a choice to about the root of rounding, and a path is solved to 1e-6.
    tolerance = 1e-7 if name.startswith("list") else 2e-5
    tolerance = (
        MOVED.get(name.removeprefix("interval, "), tolerance) if "interval" in name else tolerance
    )
    with np.load(record.STORED) as stored:
        for key, found in record.outputs(work, name).items():
            np.testing.assert_allclose(found, stored[key], tolerance, tolerance, err_msg=key)


def test_with_noise_the_policy_has_become_more_accurate():
    model = record.MODELS["interval, noise"]()
    states = dict(model.as_declaration().declared.states) | {"a": fsa.log_grid(0, 12, 241)}
    fine = record.saver(False, **record._NOISE, states=states)
    truth, now = fine.policy(fsa.solve(fine))["c"][:, ::16], model.policy(fsa.solve(model))["c"]
    with np.load(record.STORED) as stored:
        before = stored["solution: interval, noise: policy"]
    assert (now - truth).abs().max() < np.abs(before - truth.numpy()).max() / 5
