"""A sweep's curves of error against draws, and the efficient error beside them."""

import csv
import math
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar import layout_pb2

import faithful_sa as fsa
from faithful_sa.models import textbook
from faithful_sa.runs.jobs.efficient_error import efficient_errors, mean_sup
from faithful_sa.runs.output import error_board, error_figure
from faithful_sa.runs.output.error_curves import Curve, Panel
from faithful_sa.runs.output.sweep import report
from faithful_sa.user_oracle.survey.survey import survey
from tests.approximation.oracles import Given
from tests.problems import forest
from tests.runs.reading import skip_figures, summary

SHORT = ("steps=100", "replicas=4", "figures=false")
HALF_NORMAL = math.sqrt(2 / math.pi)  # the mean of |z|
SIMULATED = 0.05  # three standard errors of a simulated efficient error, for independent draws


def curves(folder="s"):
    """The rows of error_curves.csv, by problem, method and setting."""
    found = {}
    text = Path(folder, "error_curves.csv").read_text("utf-8-sig")
    for row in csv.DictReader(text.splitlines()):
        found.setdefault((row["problem"], row["method"], row["setting"]), []).append(row)
    return found


def column(rows, name):
    return np.array([float(row[name]) for row in rows])


def board(run="", folder="s"):
    return EventAccumulator(str(Path(folder, "across_seeds", run)), {"scalars": 0}).Reload()


@pytest.fixture
def sweep(train, monkeypatch):
    skip_figures(monkeypatch)
    return lambda *arguments: train("-m", *SHORT, *arguments, "hydra.sweep.dir=s")


def test_a_curve_is_the_mean_over_seeds_with_its_standard_error(sweep):
    assert sweep("model=harrison_kreps", "oracle.batch=2", "seed=0,1,2") == 0
    (rows,) = curves().values()
    logged = [fsa.load_run(f"s/{job}").curves["root_sa"] for job in range(3)]
    errors = np.array([curve["sup"].numpy() for curve in logged])
    mean, margin = errors.mean(0), errors.std(0, ddof=1) / math.sqrt(3)
    draws = logged[0]["step"].numpy() * 2 * 4
    limit = summary("s/0")["truth"]["limit"]
    expected = {"draws": draws, "mean": mean, "lower": mean - margin, "upper": mean + margin}
    for name, values in (expected | {"efficient": limit / np.sqrt(draws)}).items():
        assert column(rows, name) == pytest.approx(values)

    layout = board().Tensors("custom_scalars__config__")[0].tensor_proto.string_val[0]
    (tags,) = layout_pb2.Layout.FromString(layout).category[0].chart[0].margin.series
    shown = board("root_sa")
    for tag, name in ((tags.value, "mean"), (tags.lower, "lower"), (tags.upper, "upper")):
        last = shown.Scalars(tag)[-1]
        assert (last.step, 10**last.value) == (800, pytest.approx(expected[name][-1], rel=1e-5))
    efficient = board("efficient-error").Scalars(tags.value)[-1].value
    assert 10**efficient == pytest.approx(limit / math.sqrt(800), rel=1e-5)
    assert tags.value < "at_a_glance"  # so TensorBoard opens on it

    # A later report reads the same curves. It replaces the runs of the one before.
    report([Path("s")], Path("later"))
    assert curves("later") == curves()
    Path("s/2/curves.csv").write_text("method,step,sup\nroot_sa,1,\n")
    Path("later/across_seeds/root_sa").rename("later/across_seeds/stale")
    report([Path("s")], Path("later"))
    assert {row["seeds"] for rows in curves("later").values() for row in rows} == {"2"}
    assert not Path("later/across_seeds/stale").exists()


@pytest.mark.slow
def test_a_solvers_key_splits_only_the_main_method(sweep):
    dropped = [f"~methods.root_sa_{name}" for name in ("a1", "biased_a1", "biased_a2", "biased_a4")]
    jobs = ("+experiment=harrison_kreps", *dropped, "confidence=null", "solver.a0=2,-1,4")
    assert "1 of the jobs" in sweep(*jobs)
    assert {key: rows[0]["seeds"] for key, rows in curves().items()} == {
        ("", "root_sa", "solver.a0=2"): "1",
        ("", "root_sa", "solver.a0=4"): "1",
        ("", "robbins_monro", ""): "1",
        ("", "root_sa_biased", ""): "1",
    }


@pytest.mark.slow
def test_each_model_and_each_kind_of_solver_has_its_panel(sweep):
    assert "1 of the jobs" in sweep("model=game,entry", "solver=root_sa,anderson")
    found = {key[:2]: rows[-1] for key, rows in curves().items()}
    assert {key: (row["measure"], row["draws"]) for key, row in found.items()} == {
        ("model=game", "root_sa"): ("sup_error", "400"),
        ("model=game", "anderson"): ("sup_error", ""),
        ("model=entry", "root_sa"): ("defect", "400"),
    }
    assert [bool(row["efficient"]) for row in found.values()] == [True, False, False]


@pytest.mark.slow
def test_seeds_that_stop_at_different_steps_share_a_curve(sweep):
    assert sweep("model=forest", "tol=1", "confidence=0.9", "seed=0,1,2") == 0
    steps = [summary(f"s/{job}")["methods"]["root_sa"]["steps"] for job in range(3)]
    (rows,) = curves().values()
    assert len(set(steps)) > 1
    assert (rows[-1]["seeds"], int(rows[-1]["draws"])) == ("3", 4 * min(steps))


@pytest.mark.slow
def test_a_resumed_sweep_has_the_curves_of_an_unbroken_one(sweep, train, monkeypatch):
    job = ("model=harrison_kreps", "solver._target_=tests.runs.stopping.RootSA", "seed=0,1")
    assert sweep(*job, "steps=600", "log_every=100") == 0
    unbroken = curves()
    shutil.rmtree("s")
    with monkeypatch.context() as patch:
        patch.setenv("STOP_AT", "unbiased 300")
        patch.setenv("STOP_SIGNAL", f"{signal.SIGTERM:d}")
        assert sweep(*job, "steps=600", "log_every=100") == 143
    assert train("resume=s") == 0
    assert curves() == unbroken


@pytest.mark.slow
def test_a_study_of_several_models_has_a_panel_for_each(sweep):
    dropped = [f"~methods.{name}" for name in ("root_sa_stratified", "variance_reduced")]
    study = ("+experiment=solver_comparison", "study.models=[forest,harrison_kreps]", *dropped)
    assert sweep(*study, "seed=0,1") == 0
    limit = fsa.statistical_limit(forest())
    last = curves()["forest", "robbins_monro", ""][-1]
    assert float(last["efficient"]) == pytest.approx(limit / 20, rel=SIMULATED)
    assert len(curves()) == 2 * 3


def test_a_run_of_the_first_release_is_drawn_too(tmp_path, monkeypatch):
    skip_figures(monkeypatch)
    stored = Path(__file__).parents[1] / "fixtures/format_1"
    report([stored], tmp_path)
    (rows,) = curves(tmp_path).values()
    assert float(rows[-1]["mean"]) == pytest.approx(0.00981, abs=1e-5)  # its stored sup_error


def curve(setting, errors, seeds=3):
    errors = np.array(errors, float)
    x = 10.0 ** np.arange(len(errors))
    return Curve("m", "M", setting, seeds, x, errors, errors / 2, errors * 1.5)


def test_the_figure_keeps_its_scale_and_says_what_it_leaves_out():
    odd = [curve("$wild", [1, 1e30, math.inf], seeds=2), curve("exact", [1, 0, 0])]
    many = [curve(f"k={k}", [1, 0.5, 0.1 * k]) for k in range(13, 0, -1)]
    panels = [Panel("a", "draws", "sup_error", 2.0, odd), Panel("b", "draws", "defect", None, many)]
    figure = error_figure.draw(panels, unfinished=1)
    figure.draw_without_rendering()
    assert figure.axes[0].get_ylim()[1] < 100
    labels = [text.get_text() for text in figure.legends[0].get_texts()]
    assert {r"M, \$wild (2 seeds)", "M, k=12 (3 seeds)", "Efficient error"} <= set(labels)
    assert "M, k=13 (3 seeds)" not in labels
    caption = figure.get_suptitle().replace("\n", " ")
    assert "1 unfinished job" in caption
    assert "Only the 12 curves" in caption


def test_a_setting_stays_text_in_tensorboards_folders(tmp_path, monkeypatch):
    skip_figures(monkeypatch)
    settings = ["file=../a/b", "file=..\\a\\b", "file=<b>" + "x" * 300]
    panels = [Panel("", "draws", "sup_error", None, [curve(s, [1, 0.1]) for s in settings])]
    error_board.write(panels, error_figure.draw(panels, 0), fsa.plotting.save(), tmp_path)
    runs = {path.parent for path in tmp_path.rglob("events*")} - {tmp_path / "across_seeds"}
    assert [run.parent for run in runs] == [tmp_path / "across_seeds"] * 3


@pytest.mark.parametrize(
    ("oracle", "tolerance"),
    [
        (textbook.Quantile(), SIMULATED),
        (textbook.Poisson(), 0.08),
        (textbook.TemporalDifference(), 0.08),
    ],
)
def test_the_efficient_error_is_the_textbooks(oracle, tolerance):
    deviations = efficient_errors(oracle, oracle.root).std(0)
    assert deviations == pytest.approx(oracle.covariance.diagonal().sqrt(), rel=tolerance)


def test_the_efficient_error_of_a_model_is_its_statistical_limit():
    model = forest()
    errors = efficient_errors(model.oracle(batch=3), fsa.solve(model).w)
    assert mean_sup(errors) == pytest.approx(fsa.statistical_limit(model), rel=SIMULATED)


class MeanOfAChain(fsa.Oracle):
    """The mean of an AR(1) with unit innovations, whose long-run deviation is 1/(1 − ρ)."""

    def __init__(self, rho, unit=1.0, gain=1.0):
        super().__init__(start=[0.0])
        self.rho, self.unit, self.gain = rho, unit, gain

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(size=(replicas, 1)))

    def draw_after(self, previous, rng, replicas):
        return self.rho * previous + self.draw(rng, replicas)

    def apply(self, x, w):
        return w + self.gain * (self.unit * (1 + x) - w)

    def exact(self, w):
        return self.apply(0, w)

    def decode(self, w):
        return (w / self.unit) ** 2


@pytest.mark.parametrize(("unit", "gain"), [(1.0, 1.0), (1e-6, 1e3), (1e6, 1e-8)])
def test_the_efficient_error_allows_for_memory_decoding_and_units(unit, gain):
    errors = efficient_errors(MeanOfAChain(0.8, unit, gain), torch.tensor([unit]).double())
    assert mean_sup(errors) == pytest.approx(2 * 5 * HALF_NORMAL, rel=0.08)


def test_there_is_no_efficient_error_where_it_would_be_wrong():
    one = torch.ones(1, dtype=torch.float64)
    assert efficient_errors(MeanOfAChain(0.995), one) is None  # it mixes too slowly

    flat = Given(lambda x, w: w + x)
    flat.exact = lambda w: w
    assert efficient_errors(flat, flat.start) is None

    stateful = MeanOfAChain(0.0)
    stateful.draw_after = fsa.Oracle.draw_after.__get__(stateful)
    own = np.random.default_rng(0)
    stateful.draw = lambda rng, replicas: torch.from_numpy(own.normal(size=(replicas, 1)))
    assert efficient_errors(stateful, one, survey(stateful, one, 4, 100)) is None
