import csv
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.plugins.hparams import metadata

import faithful_sa as fsa
from tests.problems import FOREST_V, close, paper
from tests.runs.reading import QUICK, ROOT, events, summary


def test_the_main_job(train, capsys):
    assert train("+experiment=hetero_beliefs", "steps=2000", "seed=3") == 0
    (folder,) = Path("logs").iterdir()
    run, printed = fsa.load_run(folder), capsys.readouterr()
    assert f"tensorboard --logdir {folder}" in printed.out
    assert "95% band" in printed.out
    assert printed.err == ""  # no progress bar in a log
    assert torch.equal(
        run.solution["v_root_sa"],
        fsa.approximate(paper().oracle(), steps=2000, replicas=16, seed=3).v,
    )
    assert run.summary["methods"]["root_sa_biased"]["bias"] == pytest.approx(0.150, abs=0.002)
    for name in ("root_sa", "robbins_monro", "root_sa_biased"):
        record, board = run.summary["methods"][name], events(folder, name)
        error = run.solution[f"v_{name}"] - run.solution["v_true"]
        close([record["sup_error"], record["bias"]], [error.abs().max(), error.mean()], 1e-7)
        for tag in ("sup", "bias", "defect"):
            steps = [event.step for event in board.Scalars(f"error/{tag}")]
            assert steps == run.curves[name]["step"].tolist()
        assert (steps[:3], steps[-1]) == ([1, 2, 3], 2000)
        assert len(steps) < 200
        content = board.PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        assert (
            metadata.parse_session_start_info_plugin_data(content)
            .hparams["model.beta"]
            .number_value
            == 0.95
        )
        curve, final = map(board.Scalars, sorted(board.Tags()["scalars"])[:2])  # the first cards
        assert [event.step for event in curve] == [16 * step for step in steps]
        assert 10 ** curve[-1].value == pytest.approx(record["sup_error"], rel=1e-5)
        assert [event.step for event in final] == [0, 2000]  # a line, where a dot would not show
        assert [event.value for event in final] == pytest.approx([record["sup_error"]] * 2)
        assert final == board.Scalars("at_a_glance/final_sup_error")
        logarithm = board.Scalars("at_a_glance/log10_sup_error")[-1].value
        assert 10**logarithm == pytest.approx(record["sup_error"], rel=1e-5)
    assert events(folder, "figures/first").Tags()["images"] == ["at_a_glance/figure"]
    assert "Warning for root_sa_a1: The start still shows" in printed.out
    names = ["convergence", "error", "solution", "solution_biased"]
    assert sorted(events(folder, "figures").Tags()["images"]) == [f"figures/{n}" for n in names]
    assert sorted(p.name for p in (folder / "figures").iterdir()) == sorted(
        f"{n}.{e}" for n in names for e in ("pdf", "png")
    )
    assert b"/Type3" not in (folder / "figures/error.pdf").read_bytes()


def test_ten_steps_and_two_runs_in_one_second(train):
    for _ in range(2):
        assert train("+experiment=harrison_kreps", "steps=10", "figures=false") == 0
    folders = list(Path("logs").iterdir())
    assert [len(events(folder, "root_sa").Scalars("error/sup")) for folder in folders] == [10, 10]


@pytest.mark.parametrize(
    ("arguments", "method"),
    [
        ("model=harrison_kreps solver=robbins_monro oracle=biased", "robbins_monro_biased"),
        pytest.param(
            "model=game solver=variance_reduced", "variance_reduced", marks=pytest.mark.slow
        ),
        pytest.param(
            "model=real_option model.shock_points=2 solver=sample_average",
            "sample_average",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            "model=asset_pricing oracle=stratified oracle.batch=4 dtype=float32",
            "root_sa",
            marks=pytest.mark.slow,
        ),
        ("model=forest solver=newton", "newton"),
        ("model=factor_beliefs model.factors=2 solver=anderson", "anderson"),
        pytest.param("model=forest tol=1 confidence=0.9", "root_sa", marks=pytest.mark.slow),
    ],
)
def test_one_method_on_one_model(train, arguments, method):
    assert train(*arguments.split(), *QUICK[:2], "hydra.run.dir=run") == 0
    run = fsa.load_run("run")
    assert list(run.summary["methods"]) == [method]
    assert run.summary["objective"] < 0.3 * run.solution["v_true"].abs().max()
    assert Path("run/figures/error.pdf").exists()


@pytest.mark.parametrize(
    ("arguments", "check"),
    [
        (
            "real_option study.shock_points=[1,2,7]",
            lambda s: (
                [r["extrapolated"] for r in s["table"]][::2] == [False, True]
                and s["objective"] < 2e-6
            ),
        ),
        (
            "game study.second_states=[100,5000] model.first_states=50",
            lambda s: s["table"][1]["reachable"] <= 300 and s["objective"] < 1e-5,
        ),
        (
            "asset_pricing study.assets=[1,5] model.points=20",
            lambda s: s["table"][1]["defect_of_S"] < 1e-9,
        ),
        ("monotonicity model.points=3", lambda s: s["ordered"] and s["hypotheses_hold"]),
        (
            "local_stability",
            lambda s: s["table"][0]["fixed_point_of_T"] < 0 < s["table"][1]["fixed_point_of_T"],
        ),
        ("solver_comparison steps=500 replicas=2", lambda s: len(s["methods"]) == 15),
        (
            "batch_bias steps=500 replicas=1",
            lambda s: s["methods"]["biased_batch_64"]["bias"] < 0.03,
        ),
        ("million_states model.factors=2", lambda s: s["objective"] < 0.5),
        ("persistent_beliefs steps=1000", lambda s: s["objective"] < 0.2),
    ],
    ids=lambda value: value.split()[0] if isinstance(value, str) else "",
)
@pytest.mark.slow
def test_experiments(train, arguments, check):
    assert train(*f"+experiment={arguments}".split(), "hydra.run.dir=run") == 0
    assert check(fsa.load_run("run").summary)
    assert list(Path("run/figures").glob("*.png"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("model.beta=1.2", "beta must be a number in [0, 1), not 1.2"),
        ("steps=0", "steps must be a whole number, at least 1"),
        ("steps=many", "steps"),
        ("solver.burn_in=50000 +experiment=hetero_beliefs", "burn_in (50000) must be shorter"),
        ("stepz=5", "stepz"),
        ("+stepz=5", "stepz is not a config key"),
        ("+model.gamma=2", "unexpected keyword argument 'gamma'"),
        ("model=nothing", "harrison_kreps"),
        ("model=mdp_files", "model.rewards has no value"),
        ("model=game oracle=biased", "no biased oracle"),
        ("model.points=1000000", "would need about"),
        ("model.points=1000 memory_limit_gb=0.01", "the limit is 0.01 GB"),
        ("threads=0", "threads"),
        ("+beta=0.9", "model.beta"),
        ("+experiment=game study.second_states=[0]", "second_states"),
        ("+methods={Up:{solver:{_target_:faithful_sa.RootSA}}}", "cannot name a method"),
        ("resume=nowhere", "holds no run"),
    ],
)
def test_a_mistake_gets_a_message_before_any_work(train, capsys, arguments, message):
    assert train(*arguments.split()) == 1
    printed = capsys.readouterr().err
    assert message in printed
    assert "Traceback" not in printed
    assert not list(Path().glob("logs/*"))


def test_no_run_overwrites_another(train, capsys):
    assert train("model=forest", *QUICK, "hydra.run.dir=run") == 0
    before = {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()}
    assert train("model=game", *QUICK, "hydra.run.dir=run") == 1
    assert "already holds" in capsys.readouterr().err
    assert {path: path.read_bytes() for path in Path("run").rglob("*") if path.is_file()} == before


def test_logging_changes_no_result(train):
    for name, option in (("a", "log_every=1"), ("b", "tensorboard=false")):
        assert train("model=forest", *QUICK, option, f"hydra.run.dir={name}") == 0
    assert torch.equal(*(fsa.load_run(name).solution["v_root_sa"] for name in "ab"))


def test_a_model_from_files_with_labels_that_stay_text(train):
    labels = ["=cmd()", "$x^$", "été"]
    Path("r.csv").write_text(
        f";wait;@cut\n{labels[0]};0;0\n{labels[1]};0;1\n{labels[2]};4;2\n", "cp1252"
    )
    Path("wait.txt").write_text("10% 90% 0\n0.1 0 0.9\n0.1 0 0.9\n")
    np.save("cut.npy", np.eye(3)[[0, 0, 0]])
    model = (
        "model=mdp_files",
        "model.rewards=r.csv",
        "model.transitions=[wait.txt,cut.npy]",
        "model.beta=0.9",
    )
    assert train(*model, "solver=newton", "hydra.run.dir=run") == 0
    rows = list(csv.DictReader(Path("run/solution.csv").read_text("utf-8-sig").splitlines()))
    assert [(row["state"], row["policy"]) for row in rows] == [
        ("'=cmd()", "wait"),
        ("$x^$", "wait"),
        ("été", "wait"),
    ]
    close(np.array([float(row["v_newton"]) for row in rows]), FOREST_V)
    assert fsa.load_run("run").solution["labels"] == labels


def test_a_users_simulator_in_their_own_folder(train, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    Path("mine/model").mkdir(parents=True)
    Path("mine/woods.py").write_text("from tests.problems import forest_simulator as make\n")
    Path("mine/model/woods.yaml").write_text("_target_: woods.make\nbeta: 0.9\n")
    assert (
        train(
            "--config-dir",
            "mine",
            "model=woods",
            "steps=3000",
            "confidence=0.999",
            "hydra.run.dir=run",
        )
        == 0
    )
    run = fsa.load_run("run")
    assert summary("run")["methods"]["root_sa"]["sup_error"] is None
    assert "error/sup" not in events("run", "root_sa").Tags()["scalars"]
    assert run.curves["root_sa"]["defect"][-1] < 0.05 * run.curves["root_sa"]["defect"][0]
    assert run.solution["lower_root_sa"][0] < FOREST_V[0] < run.solution["upper_root_sa"][0]


def test_a_file_for_each_action_or_asset(train, capsys):
    A, B, r = (
        np.array([[0.9, 0.1], [0.8, 0.2]]),
        np.array([[0.1, 0.9], [0.3, 0.7]]),
        np.diag([1.0, 2]),
    )
    for name, array in (("A", A), ("B", B), ("r", r)):
        np.savetxt(f"{name}.txt", array)
    P = np.stack([A, B], 1)
    game = fsa.models.TurnBasedGame(rewards=(r, r), transitions=(P, P), beta=0.9)
    assets = fsa.models.AssetPricing(kernel=A, sdf=0.9, dividends=B.T[..., None])
    for i, (model, arguments) in enumerate(
        [
            (
                game,
                "game_files model.rewards=[r.txt,r.txt] "
                "model.transitions=[[A.txt,B.txt],[A.txt,B.txt]] model.beta=0.9",
            ),
            (assets, "asset_pricing_files model.kernel=A.txt model.sdf=0.9 model.dividends=B.txt"),
        ]
    ):
        assert (
            train(*f"model={arguments}".split(), "solver=newton", *QUICK, f"hydra.run.dir={i}") == 0
        )
        close(fsa.load_run(str(i)).solution["v_newton"], fsa.solve(model).v, 1e-7)
    assert "Read B.txt: 2 × 2 numbers, no header" in capsys.readouterr().out
    Path("r.csv").write_text("A,B\n1.5,0\n0,2\n")
    model = "model=mdp_files model.rewards=r.csv model.transitions=[B.txt,A.txt] model.beta=0.9"
    assert train(*model.split(), "solver=newton", *QUICK, "hydra.run.dir=named") == 0
    mdp = fsa.models.MDP(rewards=[[1.5, 0], [0, 2]], transitions=P, beta=0.9)
    close(fsa.load_run("named").solution["v_newton"], fsa.solve(mdp).v, 1e-7)


def test_reaching_max_steps_keeps_the_result(train, capsys):
    assert (
        train(
            "model=forest",
            "tol=1e-4",
            "confidence=0.95",
            "max_steps=2e3",
            "figures=false",
            "hydra.run.dir=run",
        )
        == 1
    )
    assert "Raise max_steps" in capsys.readouterr().out
    assert "upper_root_sa" in fsa.load_run("run").solution


def test_an_override_that_a_study_ignores_is_named(train, capsys):
    ignored = ("model.beta=0.5", "simultaneous=true", "engine=torch", "max_steps=9", "log_every=2")
    assert train("+experiment=local_stability", *ignored, "seed=1", "figures=false") == 0
    warned = capsys.readouterr().err
    assert all(f"{override.partition('=')[0]} has no effect" in warned for override in ignored)
    assert "seed" not in warned
