"""A dict as w or as v, and an estimate's table."""

import pickle

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.approximation.oracles import Given, RunningMean, resumed_after_every_save
from tests.problems import close, forest, name


class Normal(fsa.Oracle):
    """The mean (3, −1) of a normal vector, and its common deviation, 2."""

    def __init__(self):
        super().__init__(start={"mean": [0.0, 0.0], "scale": 1.0})

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal([3, -1], 2, (replicas, 2)))

    def apply(self, x, w):
        variance = (x - w["mean"]).square().mean(1)
        return {"scale": w["scale"] + (variance - w["scale"] ** 2) / 20, "mean": x}

    def project(self, w):
        return w | {"scale": w["scale"].clamp(0.1, 10)}


@pytest.mark.parametrize("solver", [None, fsa.RootSA(), fsa.VarianceReduced()], ids=name)
def test_results_come_by_name(solver):
    shown = []
    run = fsa.approximate(
        Normal(),
        solver,
        steps=600,
        replicas=16,
        confidence=0.999,
        callback=lambda p: shown.append(p.w),
    )
    for part, truth in {"mean": torch.tensor([3.0, -1.0]), "scale": 2.0}.items():
        close(run.v[part], truth, 2 * 4 * 2 / 9600**0.5)  # some waste three quarters of the draws
        assert ((run.lower[part] < truth) & (truth < run.upper[part])).all()
        assert torch.equal(run.w[part], run.v[part])
    assert run.v_replicas["mean"].shape == shown[-1]["mean"].shape == (16, 2)
    assert run.w_replicas["scale"].shape == (16,)


def test_a_dict_gives_what_a_vector_does():
    def apply(x, w):
        parts = Normal().apply(x, {"mean": w[:, :2], "scale": w[:, 2]})
        return torch.column_stack([parts["mean"], parts["scale"]])

    named, flat = Normal(), Given(apply, [0.0, 0.0, 1.0])
    named.project, flat.draw = None, named.draw
    tables = [
        fsa.approximate(o, steps=20, replicas=99, confidence=0.9).table() for o in (named, flat)
    ]
    assert list(tables[0].index) == ["mean[0]", "mean[1]", "scale"]
    assert list(tables[0].columns) == ["v", "lower", "upper"]
    assert (tables[0].to_numpy() == tables[1].to_numpy()).all()


def test_a_result_is_printed_pickled_and_started_from():
    run = pickle.loads(pickle.dumps(fsa.approximate(Normal(), steps=20, replicas=100)))
    assert "100 replicas of 20 steps" in repr(run)
    assert f"scale: [{run.v['scale']:.7g}]" in repr(run)
    assert "'mean': (2,)" in repr(Normal())
    for start, scale in ((run, run.v["scale"]), ({"scale": 5}, 5), (7.0, 7)):
        with pytest.warns(fsa.AccuracyWarning) if start is not run else np.errstate():
            again = fsa.approximate(Normal(), Idle(), steps=20, replicas=50, start=start)
        close(again.v["scale"], scale, 1e-12)


class Idle(RunningMean):
    def step(self, oracle, state, sample, t):
        assert oracle.draw is not None


def test_a_resumed_run_is_the_unbroken_one(tmp_path, monkeypatch):
    def run(**options):
        return fsa.approximate(Normal(), steps=100, replicas=20, confidence=0.9, **options)

    assert resumed_after_every_save(run, tmp_path, monkeypatch).table().equals(run().table())


@pytest.mark.slow  # torch.func takes seconds to load
def test_a_module_is_fitted_through_its_parameters():
    rng, layer = np.random.default_rng(0), torch.nn.Linear(3, 2)
    x = rng.normal(size=(200, 3))
    y = x @ rng.normal(size=(3, 2)) + rng.normal(size=(200, 2))

    def loss(parameters, x, y):
        return (torch.func.functional_call(layer, parameters, x) - y).square().sum()

    class Descent(fsa.Oracle):
        def apply(self, rows, w):
            gradient = torch.vmap(torch.func.grad(loss))(w, *rows)
            return {name: w[name] - gradient[name] for name in w}

    run = fsa.approximate(Descent(start=dict(layer.named_parameters())), data=(x, y))
    layer.load_state_dict(run.v)
    solution = np.linalg.lstsq(np.c_[x, np.ones(200)], y)[0]
    close(torch.column_stack([layer.weight, layer.bias]).detach().double(), solution.T, 1e-6)
    assert run.table().index[4] == "weight[1, 1]"


@pytest.mark.parametrize(
    ("apply", "options", "message"),
    [
        (lambda x, w: x, {}, r"a dict with the keys \['mean', 'scale'\], not a Tensor"),
        (lambda x, w: {"mean": x}, {}, r"not \['mean'\]"),
        (lambda x, w: {"mean": x, "scale": x}, {}, r"shape \(4, 2\) for 'scale'"),
        (lambda x, w: {"mean": x, "scale": 1.0}, {}, "a tensor for 'scale'"),
        (None, {"start": {"size": 1}}, "the key 'size'"),
        (None, {"start": {"mean": [1, 2, 3]}}, r"start\['mean'\] must be a number or have shape"),
    ],
)
def test_bad_input_is_named(apply, options, message):
    oracle = Normal()
    oracle.apply = apply or oracle.apply
    with pytest.raises(ValueError, match=message):
        fsa.approximate(oracle, steps=10, replicas=4, **options)


def test_the_table_of_a_model_and_of_a_matrix():
    run = fsa.approximate(forest().oracle(), steps=2000, replicas=8, confidence=0.9)
    assert (run.table()["upper"].to_numpy() == run.upper.numpy()).all()
    matrix = fsa.approximate(Given(lambda x, w: x, np.zeros((2, 3))), steps=10, replicas=30)
    assert list(matrix.table().columns) == ["v"]
    assert matrix.table().loc[(1, 2), "v"] == matrix.v[1, 2]
