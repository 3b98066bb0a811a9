"""Outputs and random streams are still those of release 3."""

import numpy as np
import pytest

from tests.program.safety import record

# One case of each method runs by default. The others differ from these in one feature.
QUICK = ("list, plain", "list, horizon", "list, taste shocks", "interval, plain", "horizon")


def is_quick(work, name):
    return name in QUICK and work is not record.economy


@pytest.mark.parametrize(
    ("work", "name"),
    [pytest.param(*x, marks=[] if is_quick(*x) else pytest.mark.slow) for x in record.CASES],
)
def test_outputs_are_those_of_release_3(work, name):
    # A search places a choice to about the root of rounding, and a path is solved to 1e-6.
    tolerance = 1e-7 if name.startswith("list") else 2e-5
    with np.load(record.STORED) as stored:
        for key, found in record.outputs(work, name).items():
            np.testing.assert_allclose(found, stored[key], tolerance, tolerance, err_msg=key)
