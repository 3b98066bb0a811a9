"""The command on an oracle of one's own."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.runs.jobs.own_oracle import exact_fixed_point
from tests.approximation.oracles import Given
from tests.problems import close
from tests.runs.reading import QUICK, events, summary


def run(train, *arguments, code=0):
    assert train(*QUICK, *arguments, "hydra.run.dir=run") == code
    return summary("run")


def model(name):
    return "~model", f"+model={{_target_: {name}}}"


@pytest.mark.parametrize(
    ("name", "root"), [("quantile", 1.2815516), ("temporal_difference", 1 / 0.19)]
)
def test_it_takes_a_batch_and_its_exact_gives_the_truth(train, name, root):
    record = run(train, f"model={name}", "oracle.batch=4", "confidence=0.99")["methods"]
    solution = fsa.load_run("run").solution
    close(solution["v_true"][0], root, 1e-7)
    assert solution["lower_stochastic_newton"][0] < root < solution["upper_stochastic_newton"][0]
    efficient = 2 * 2.58 * (1.71 if name == "quantile" else 21) / (600 * 4 * 4) ** 0.5
    assert record["stochastic_newton"]["interval_width"] == pytest.approx(efficient, rel=0.5)
    assert record["stochastic_newton"]["draws"] == 2 * 600 * 4


def test_the_default_solver_fits_the_oracle_and_keeps_its_name(train, capsys):
    record = run(train, *model("tests.approximation.oracles.least_squares"))["methods"]["root_sa"]
    close(fsa.load_run("run").solution["v_root_sa"], 1, 4 / 2400**0.5)
    assert record["solver"]["name"] == "StochasticNewton"
    assert "StochasticNewton ran under its name" in capsys.readouterr().out


def test_a_failed_check_is_reported(train, capsys):
    record = run(train, "model=quantile", "solver=root_sa")["methods"]["root_sa"]
    assert "T̂ jumps" in record["warnings"][0]
    assert "Warning for root_sa: The estimate fails a check" in capsys.readouterr().out


def decoded_by_numpy():
    oracle = Given(lambda x, w: 2 + x, decode=lambda w: np.square(w.numpy()))
    oracle.exact = lambda w: 2 + 0 * w
    return oracle


def test_the_truth_may_be_decoded_by_numpy(train):
    run(train, *model("tests.runs.test_own_oracle.decoded_by_numpy"))
    close(fsa.load_run("run").solution["v_true"], 4, 1e-9)


def rootless():
    return Given(lambda x, w: w + 1 + x)


def test_no_root_fails_the_run(train):
    assert "No root" in run(train, *model("tests.runs.test_own_oracle.rootless"), code=1)["error"]


def test_other_oracle_settings_are_refused(train, capsys):
    assert train("model=logit", "oracle=stratified") == 1
    assert "takes oracle.batch, and no other" in capsys.readouterr().err


@pytest.mark.parametrize("entries", [3, 700])
def test_the_ground_truth_at_any_size(entries):
    oracle = Given(None, np.zeros(entries))
    oracle.exact = lambda w: 1 + w.roll(1) * 0.9
    close(exact_fixed_point(oracle), 10, 1e-9)
    oracle.exact = lambda w: 1 + w
    assert exact_fixed_point(oracle) is None


def test_the_textbook_experiment(train):
    dropped = [f"~study.models.{name}" for name in ("logit", "poisson", "temporal_difference")]
    dropped += ["~study.solvers.variance_reduced", "~study.solvers.robbins_monro"]
    found = run(train, "+experiment=textbook", "study.seeds=2", "figures=true", *dropped)
    assert found["objective_name"] == "error_over_efficient"  # a sweep's column, and no sup error
    newton, root_sa = found["table"]
    assert newton["least_squares"] == pytest.approx(1, abs=0.35)  # a root mean square of 40
    assert root_sa["quantile"] > 10 * newton["quantile"]
    assert "root_sa warned or failed on quantile in 2 of the runs." in found["notes"]
    last = events("run", "solver_root_sa").Scalars("error_over_efficient/quantile")[-1]
    assert (last.step, last.value) == (2400, pytest.approx(root_sa["quantile"]))
    assert events("run", "figures").Tags()["images"] == ["figures/efficiency"]


class Mean(fsa.Oracle):
    """The mean of a normal variable with deviation 3, and nothing that a study could lean on."""

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(1, 3, (replicas, 20)))

    def apply(self, x, w):
        return (w + x) / 2


class MeanWithExact(Mean):
    def exact(self, w):
        return (w + 1) / 2

    def decode(self, w):
        return 10 * w


def write_model(name, target, **arguments):
    Path("own/model").mkdir(parents=True, exist_ok=True)
    Path(f"own/model/{name}.yaml").write_text(json.dumps({"_target_": target} | arguments))


@pytest.mark.slow
def test_the_textbook_experiment_takes_plain_oracles_by_name(train):
    for name, kind in (("mine", "Mean"), ("known", "MeanWithExact")):
        write_model(name, f"tests.runs.test_own_oracle.{kind}", start=[0.0] * 20)
    study = ("study.models=[mine,known]", "study.solvers=[stochastic_newton,sample_average]")
    options = ("+experiment=textbook", *study, "study.seeds=3", "steps=100")
    assert train("--config-dir=own", *QUICK[1:], *options, "hydra.run.dir=run") == 0
    found = summary("run")
    newton, refused = found["table"]
    assert newton["known"] == pytest.approx(1, abs=0.3)  # a root mean square of 60
    assert newton["mine"] == pytest.approx(newton["known"], rel=0.05)  # they see the same draws
    assert refused == {"error_over_efficient": "sample_average", "mine": None, "known": None}
    assert any("sample_average cannot run on mine" in note for note in found["notes"])
    assert list(found["config"]["study"]["models"]) == ["mine", "known"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [("[nope]", "no config model/nope.yaml"), ("forest", "must make an Oracle, not MDP")],
)
def test_a_study_names_the_model_that_it_cannot_take(train, capsys, names, cause):
    assert train("+experiment=textbook", f"study.models={names}") == 1
    assert cause in capsys.readouterr().err


def test_a_mistake_in_a_users_module_is_shown(train, capsys):
    Path("broken.py").write_text("import faithful_sa as fsa\nfsa.Missing\n")
    assert train("solver._target_=broken.Solver") == 1
    assert "has no attribute 'Missing'" in capsys.readouterr().err
