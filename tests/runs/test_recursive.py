"""Recursive preferences under the command."""

import pytest

from tests.runs.test_own_oracle import events, run

SMALL = ("model.points=6", "model.beta=0.8", "steps=300", "replicas=8", "figures=true")


@pytest.mark.slow
def test_the_study_of_bias(train):
    found = run(train, "+experiment=recursive_bias", "study.values=[2,30]", *SMALL)
    mild, strong = found["table"]
    assert (
        strong["unbiased_sup_error"] < 0.02 < mild["biased_sup_error"] < strong["biased_sup_error"]
    )
    last = events("run", "biased").Scalars("by_risk_aversion/mean_v")[-1]
    assert (last.step, last.value) == (30, pytest.approx(strong["biased"]))
    assert events("run", "figures").Tags()["images"] == ["figures/recursive_bias"]


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "error"), [("root_sa", 0.02), ("newton", 1e-8)])
def test_a_run_on_the_model(train, solver, error):
    found = run(train, "model=recursive_savings", f"solver={solver}", *SMALL)
    assert found["methods"][solver]["sup_error"] < error
