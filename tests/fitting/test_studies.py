"""Small versions of the experiments."""

from pathlib import Path

import pytest

import faithful_sa as fsa


def summary(train, arguments):
    assert train(*f"+experiment={arguments} hydra.run.dir=run".split()) == 0
    assert list(Path("run/figures").glob("*.png"))
    assert len(list(Path("run/tensorboard").rglob("events.*"))) > 3
    return fsa.load_run("run").summary


def test_finer_grids_approach_the_fitted_option(train):
    arguments = "continuous_option study.points=[13,19] study.shock_points=3 study.effort=0.02"
    coarse, fine = (abs(row["minus_fit"]) for row in summary(train, arguments)["table"])
    assert fine < min(coarse, 0.005)


def test_only_the_network_on_s_hat_is_biased(train):
    arguments = "continuous_beliefs study.beta=0.5 study.iterations=10 study.states=2048"
    unbiased, biased = summary(train, arguments)["table"]
    # At β = 1/2 the bias is about E max(ν₁ε₁, ν₂ε₂) = 0.0072, and the noise is about 0.0003.
    assert abs(unbiased["bias"]) < 0.0015
    assert abs(biased["bias"] - 0.0072) < 0.0015


@pytest.mark.slow
def test_two_countries_meet_their_euler_equations(train):
    found = summary(
        train, "countries study.countries=2 study.beta=0.7 study.effort=0.001 study.paths=20"
    )
    assert found["log10_mean_euler_error"] < -3
    # Without shocks, consumption would stay at A − δ. Shocks this small move the value by far less.
    assert found["value"] == pytest.approx(-1 / ((1 / 0.7 - 0.99) / 0.36 - 0.01) / 0.3, rel=2e-3)
