"""Functions that leave autograd, against twins that do not, and against closed forms."""

import math
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.solvers.derivatives.differences import autograd_slope, compare, scale_of

pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")


def tracked(x):
    return torch.tensor(x, dtype=torch.float64, requires_grad=True)


def saver(cash=None, reward=None, P=None):
    return fsa.Program(
        states={
            "z": fsa.Markov([0.5, 1.5], P or (lambda f: [[1 - f, f], [0.1, 0.9]])),
            "a": fsa.log_grid(0, 30, 20),
        },
        choices={"s": fsa.Interval(0.0, lambda cash: cash)},
        derived={
            "cash": cash or (lambda a, z, r: r.exp() * a + z),
            "c": lambda cash, s: cash - s,
        },
        parameters={"r": 0.02, "f": 0.2, "g": 1.0},
        reward=reward or (lambda c, g: c.log() + (1 - g) * c.log() ** 2 / 2),  # CRRA near g = 1
        transitions={"a": lambda s: s},
        beta=0.94,
    )


def crra(c, g):
    return c.log() if g == 1 else (c ** (1 - g) - 1) / (1 - g)


LEAKS = {
    "math": ("r", {"cash": lambda a, z, r: math.exp(r) * a + z}),
    "in part": ("r", {"cash": lambda a, z, r: (r + math.exp(r) - float(r)) * a + z}),
    "numpy": ("r", {"cash": lambda a, z, r: np.exp(np.asarray(r)) * a + z}),
    "tensor": ("f", {"P": lambda f: torch.tensor([[1 - f, f], [0.1, 0.9]])}),
    "branch": ("g", {"reward": crra}),
}
ALWAYS = ["math", "tensor", "branch"]


def gradients(model, name):
    x = tracked(model.as_declaration().parameters[name].item())
    model = model.given(**{name: x})
    best = fsa.solve(model)
    results = best.v.mean(), model.means(best)["a"]
    return [torch.autograd.grad(y, x, retain_graph=True)[0].item() for y in results]


@cache
def twins_gradients(name):
    return gradients(saver(), name)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize(
    "leak", [*ALWAYS, *(pytest.param(x, marks=pytest.mark.slow) for x in LEAKS if x not in ALWAYS)]
)
def test_gradients_of_v_and_of_means_are_those_of_a_twin_in_torch(leak):
    name, changes = LEAKS[leak]
    expected = twins_gradients(name)
    assert gradients(saver(**changes), name) == pytest.approx(expected, rel=2e-3)
    assert min(map(abs, expected)) > 0.1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::RuntimeWarning")
def test_so_are_they_if_a_choice_leaves_torch():
    """The reward is no power, so that both households are solved on the same spline."""
    expected = gradients(saver(reward=lambda c: c.log() - 1 / c), "r")
    found = gradients(saver(reward=lambda c: np.log(c.detach()) - 1 / c), "r")
    assert found == pytest.approx(expected, rel=2e-3)


@cache
def at_fixed_prices(leak=None):
    household = saver(**LEAKS[leak][1]) if leak else saver()
    return fsa.equilibrium(household, start={"x": 1}, conditions={"idle": lambda x: x - 1})


@pytest.mark.parametrize("leak", ALWAYS)
def test_so_are_the_households_jacobians(leak):
    name, ours, twin = LEAKS[leak][0], at_fixed_prices(leak), at_fixed_prices()
    expected = twin.jacobian("s", name, periods=6)
    assert expected.abs().max() > 0.05
    torch.testing.assert_close(ours.jacobian("s", name, periods=6), expected, rtol=0, atol=1e-5)


def annuity(reward, **parameters):
    """v is twice the reward."""
    return fsa.Program(parameters=parameters, reward=reward, beta=0.5)


def test_second_derivatives_in_an_array_and_in_a_number():
    def v(x):
        model = annuity(lambda b, k: math.exp(b[0]) * b[1].item() * k**2, b=[0.0, 0.0], k=0.0)
        return fsa.solve(model.given(b=x[:2], k=x[2])).v.sum()

    x = tracked([0.3, 2.0, 1.5])
    expected = torch.autograd.functional.hessian(lambda x: 2 * x[0].exp() * x[1] * x[2] ** 2, x)
    torch.testing.assert_close(
        torch.autograd.functional.hessian(v, x), expected, rtol=1e-4, atol=1e-5
    )


def test_a_parameter_at_the_edge_of_its_domain():
    x = tracked(0.0)
    model = annuity(lambda x: x + math.sqrt(x) ** 2, x=0.0).given(x=x)
    assert torch.autograd.grad(fsa.solve(model).v.sum(), x)[0].item() == pytest.approx(4)


def unnormalised(c, g):
    return c.log() if g == 1 else c ** (1 - g) / (1 - g)


def test_a_value_at_which_a_function_jumps_is_refused_by_name():
    with pytest.raises(ValueError, match="reward jumps at g = 1"):
        gradients(saver(reward=unnormalised), "g")


@pytest.mark.slow
def test_a_search_may_start_at_such_a_value():
    household = saver(reward=unnormalised)
    other = household.given(g=1.5)
    target = other.means(fsa.solve(other))["a"].item()
    steady = fsa.equilibrium(household, start={"g": 1.0}, conditions={"a": lambda a: a - target})
    assert steady.values["g"] == pytest.approx(1.5, rel=1e-5)


def test_so_may_a_likelihood():
    """The safe choice pays 2 and the other 1, so the odds of 3 to 2 fix g."""
    model = fsa.Program(
        choices={"c": [1.0, 2.0]},
        parameters={"g": 1.0},
        reward=unnormalised,
        beta=0.5,
        taste_shock_scale=1.0,
    )
    data = pd.DataFrame({"c": [1.0] * 400 + [2.0] * 600})
    g = fsa.maximum_likelihood(model.given, data, start={"g": 1.0}).parameters["g"]
    assert (2 ** (1 - g) - 1) / (1 - g) == pytest.approx(math.log(1.5), rel=1e-4)


def test_a_kink_is_named():
    with pytest.warns(fsa.DerivativeWarning, match="reward has a kink at x = 0"):
        fsa.solve(annuity(lambda x: x.clamp(min=0), x=tracked(0.0)))


def test_too_many_differences_are_refused():
    model = annuity(lambda b: sum(b.tolist()), b=np.ones(40))
    with pytest.raises(ValueError, match="cannot follow b through reward"):
        fsa.solve(model.given(b=tracked(np.ones(40))))


SOUND = {
    "power": lambda x, unit: x**-4,
    "cancelling": lambda x, unit: (x + 1e6 * unit) - 1e6 * unit,
    "float32": lambda x, unit: 3.3 * (x / unit).float().tanh().double(),
    "steep": lambda x, unit: (1e4 * (x / unit - 1)).sigmoid(),
    "kink elsewhere": lambda x, unit: (x - unit).abs(),
    "steps": lambda x, unit: (10 * x / unit).floor(),
    "edge": lambda x, unit: (x - unit).sqrt(),
}


@pytest.mark.parametrize("name", SOUND)
def test_there_are_no_false_alarms_in_any_units(name):
    for unit in (1e-12, 1e-6, 1.0, 1e9):
        x = unit * torch.from_numpy(np.random.default_rng(0).uniform(0.01, 3, 2000))

        def along(step, x=x, unit=unit):
            return SOUND[name](x + step * scale_of(x), unit)

        found = compare(lambda t, f=along: f(t).numpy(), along(0).numpy(), autograd_slope(along))
        assert not found.faulty.any(), unit
