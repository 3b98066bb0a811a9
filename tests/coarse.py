"""Some tests use a coarse grid on purpose, to be quick. They expect the warning that it earns."""

from contextlib import nullcontext

import pytest

import faithful_sa as fsa


def coarse_grid(expected=True):
    """Return a context in which the warning must come, if it is `expected`."""
    if not expected:
        return nullcontext()
    return pytest.warns(fsa.GridWarning, match="is too coarse where the households are")
