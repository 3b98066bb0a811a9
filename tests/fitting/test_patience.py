import pytest

import faithful_sa as fsa
from experiments.fitting.problems import CASES


@pytest.mark.slow
def test_a_fit_settles_at_a_beta_near_1():
    problem = CASES["patient_entry"]  # β = 0.995; a fine grid puts its value near 36.46
    run = fsa.fit(problem.model(), start=problem.start, confidence=0.999, effort=0.1)
    assert 36 < run.lower < 36.46 < run.upper < 37
