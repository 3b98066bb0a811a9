import numpy as np
import pytest
import scipy.sparse
import torch

import faithful_sa as fsa
from tests.problems import HK_BELIEFS, close, harrison_kreps, paper, persistent

Beliefs = fsa.models.HeterogeneousBeliefs


def test_harrison_kreps():
    """The values of the QuantEcon lecture "Heterogeneous Beliefs and Bubbles"."""
    model = harrison_kreps()
    found = fsa.solve(model)
    close(found.v, [24 / 13, 27 / 13])
    close(found.w, [[24 / 13, 22 / 13], [22 / 13, 27 / 13]])
    assert model.holder(found.w).tolist() == [0, 1]
    alone = [[4 / 3, 11 / 9], [16 / 11, 21 / 11]]
    close(model.buy_and_hold().T, alone)
    close(model.bubble(found.v), [24 / 13 - 16 / 11, 27 / 13 - 21 / 11])
    for P, price in zip(HK_BELIEFS, alone, strict=True):
        close(fsa.solve(Beliefs(beliefs=[P], dividend=[0, 1], beta=0.75)).v, price)


@pytest.mark.parametrize(
    ("make", "beta", "ends", "limit", "holders"),
    [
        (paper, 0.95, (18.9974247836, 19.0068901534), 0.0717, 1),
        (paper, 0.99, (99.00625249, 99.01616007), 0.213, 1),
        (persistent, 0.95, (21.01250898, 25.33874109), 3.48, 2),
        (persistent, 0.99, (115.29907405, 120.49762148), 13.1, 2),
    ],
)
def test_gaussian_beliefs(make, beta, ends, limit, holders):
    model = make(beta)
    found = fsa.solve(model, fsa.Iteration(), tol=1e-9)
    close(found.v[[0, -1]], ends)
    assert len(model.holder(found.w).unique()) == holders
    assert fsa.statistical_limit(model, draws=100) == pytest.approx(limit / 10, rel=0.03)


def test_kronecker_beliefs_equal_the_formed_ones():
    model, one = fsa.models.examples.factor_beliefs(factors=2, points=33), persistent(points=33)
    formed = [
        scipy.sparse.csr_array(np.kron(P, P))
        for P in one.as_primitives().kernel.to_dense().view(2, 33, 33).numpy()
    ]
    twin = Beliefs(beliefs=[P.toarray() for P in formed], dividend=model.dividend, beta=0.95)
    close(fsa.solve(model).v, fsa.solve(twin).v, 2e-8)
    alone = Beliefs(beliefs=formed[:1], dividend=model.dividend, beta=0.95)
    close(model.buy_and_hold()[:, 0], fsa.solve(alone).v, 1e-7)


def test_zero_dividends():
    found = fsa.solve(Beliefs(beliefs=HK_BELIEFS, dividend=0, beta=0.75))
    assert (found.v.tolist(), found.status) == ([0, 0], "converged")


def test_rounded_beliefs_warn_once():
    thirds = np.full((3, 3), 0.333)
    with pytest.warns(UserWarning, match="rescaled") as caught:
        model = Beliefs(beliefs=[thirds, thirds], dividend=1, beta=0.5)
    assert len(caught) == 1
    close(fsa.solve(model).v, 1)


def test_the_model_keeps_its_own_copy():
    P, d = np.array(HK_BELIEFS), torch.tensor([0.0, 1.0], dtype=torch.float64)
    model = Beliefs(beliefs=P, dividend=d, beta=0.75)
    P[:], d[:] = 0.5, 9
    close(fsa.solve(model).v, [24 / 13, 27 / 13])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"beta": 1.2}, r"beta must be a number in \[0, 1\)"),
        ({"beta": float("nan")}, "beta"),
        ({"beliefs": []}, "one transition matrix for each agent"),
        ({"beliefs": HK_BELIEFS[0]}, r"beliefs\[0\] must be a square matrix"),
        ({"beliefs": [HK_BELIEFS[0], np.eye(3)]}, r"beliefs\[1\] has 3 states"),
        ({"dividend": [1, 2, 3]}, "dividend must have one entry"),
        ({"dividend": [1, float("nan")]}, r"dividend\[1\] is nan"),
        ({"dividend": "d.csv"}, "read_array"),
        ({"dividend": [1j, 0]}, "real numbers"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        Beliefs(**{"beliefs": HK_BELIEFS, "dividend": [0, 1], "beta": 0.75} | change)
