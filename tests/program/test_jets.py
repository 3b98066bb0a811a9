"""Jets give the derivatives that autograd gives, or else refuse and leave the work to it."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from experiments import households
from experiments.published import human_capital
from faithful_sa.program.continuation import slope_field
from faithful_sa.program.maximise.conditions import problem
from faithful_sa.program.model.jet import Jet, Unsupported
from faithful_sa.solvers.exact import damped_newton

# The points include 0, 1 and ties, where the operations have their kinks.
X = torch.tensor([0.0, 0.3, 1.0, 1.0, 2.5], dtype=torch.float64)
Y = torch.tensor([0.7, 0.3, 1.0, 2.0, 0.4], dtype=torch.float64)
COLUMN = torch.tensor([[0.5], [2.0]], dtype=torch.float32)

FORMULAS = {
    "sums": lambda x, y: 1 - x + (2 + y) - (x - 3) * -y,
    "quotients": lambda x, y: x / y + 2 / y + x / 3 + y.reciprocal() + COLUMN / y,
    "powers": lambda x, y: x**2 + x**1 + x**0 + y**-1.5 + 2**x + y ** (x + 1) + x.square(),
    "tensor powers": lambda x, y: (y ** COLUMN.double() + COLUMN.double() ** x).sum(0),
    "logarithms": lambda x, y: (x * y).exp() + y.log() * x.log1p() + torch.expm1(x - y),
    "others": lambda x, y: torch.sqrt(x + y) + (x * y).sigmoid() + (x - y).tanh(),
    "kinks": lambda x, y: abs(x - y) * x + (x - y).relu() * y + (x * y).clamp(0, 1) ** 2,
    "bounds": lambda x, y: torch.clamp(x, min=y) * x.clamp_max(1) + y.clip(max=x) ** 3,
    "ties": lambda x, y: x.maximum(y) ** 2 + torch.minimum(COLUMN.double(), x * y) * y,
    "masks": lambda x, y: torch.where(x > y, x * y, 1.0) + (y * y).where(x <= 1, x) * (x != 1),
    "lerp": lambda x, y: torch.lerp(x, y * y, x * y),
    "numpy's numbers": lambda x, y: np.float64(2) * x * y - np.float32(0.5),
    "axes": lambda x, y: ((x * y)[None].expand(2, -1) * COLUMN + y).view(2, 1, 5).flatten(0, 1),
    "detached": lambda x, y: x.detach() * y * x + torch.ones_like(x),
}


@pytest.mark.parametrize("formula", FORMULAS.values(), ids=FORMULAS)
def test_derivatives_are_those_of_autograd(formula):
    def summed(*arguments):
        return formula(*arguments).reshape(-1, len(X)).sum(0)

    def slope(output, variable):
        linked = output.sum() + (0 * variable**2).sum()
        return torch.autograd.grad(linked, variable, create_graph=True)[0]

    x, y = X.clone().requires_grad_(), Y.clone().requires_grad_()
    expected = summed(x, y)
    with np.errstate(all="ignore"):
        jet = summed(Jet.variable(X.numpy(), 0), Jet.variable(Y.numpy(), "state"))
    pairs = [(jet.value, expected)]
    for direction, variable in ((0, x), ("state", y)):
        first = slope(expected, variable)
        second = jet.second.get(0, {}).get(direction, 0)
        pairs += [(jet.first[direction], first), (second, slope(first, x))]
    for found, wanted in pairs:
        np.testing.assert_allclose(found, wanted.detach(), rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize(
    "use",
    [float, bool, np.asarray, torch.erf, lambda x: x.float(), lambda x: X.clone().add_(x)],
)
def test_a_jet_never_loses_its_derivatives_unseen(use):
    with pytest.raises(Unsupported):
        use(Jet.variable(X.numpy(), 0))


def test_autograd_takes_over_an_operation_that_jets_lack():
    def solved(cube):
        model = households.hours(30, reward=lambda c, n: -1 / c - 0.8 * cube(n) / 3)
        best = fsa.solve(model)
        assert "first-order conditions" in best.message
        return model.policy(best)["n"]

    by_autograd = solved(lambda n: torch.stack([n, n, n]).prod(0))
    torch.testing.assert_close(solved(lambda n: n**3), by_autograd, rtol=1e-8, atol=0)


def test_a_next_state_of_nan_does_no_harm_where_the_process_ends():
    def solved(after_the_end):
        model = households.hours(
            30,
            states={"e": [1.0, 2.0], "a": fsa.log_grid(0, 20, 30)},
            transitions={"e": lambda: 2.0, "a": lambda s, e: s * (3 - 2 * e) ** after_the_end},
            ends=lambda e: e == 2,
        )
        best = fsa.solve(model)
        assert "first-order conditions" in best.message
        return best.v

    torch.testing.assert_close(solved(0.5), solved(2), rtol=1e-9, atol=0)


def test_a_discount_that_has_changed_is_read_anew():
    def declared(beta):
        return households.log_growth(24, beta=beta)

    patience = [0.96]
    model = declared(lambda xi: patience[0] * xi**0.1)
    fsa.solve(model)
    patience[0] = 0.9
    with pytest.warns(fsa.InputWarning, match="The new ones are used"):
        again = fsa.solve(model)
    torch.testing.assert_close(again.v, fsa.solve(declared(lambda xi: 0.9 * xi**0.1)).v)


def test_jets_follow_a_next_state_whose_slope_is_infinite_at_a_bound(monkeypatch):
    monkeypatch.setattr(problem, "ByAutograd", None)  # so that any use of it fails
    model, at = human_capital.SPELLINGS["time in study"](30), human_capital.AT
    found = model.policy(fsa.solve(model), at={"t": at["t"], "h": at["h"]})["study"]
    np.testing.assert_allclose(found, human_capital.by_hand(30), rtol=1e-6)


def test_a_grid_too_large_to_keep_old_trials_has_the_same_solution(monkeypatch):
    expected = fsa.solve(households.hours(60)).v
    monkeypatch.setattr(damped_newton, "_MOST_KEPT", 0)
    monkeypatch.setattr(slope_field, "_MOST_COUPLED", 0)
    torch.testing.assert_close(fsa.solve(households.hours(60)).v, expected, rtol=1e-4, atol=0)
