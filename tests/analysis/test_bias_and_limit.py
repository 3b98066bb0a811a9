from itertools import product

import numpy as np
import pytest

import faithful_sa as fsa
from tests.problems import close, harrison_kreps, paper, rewards, rows


def test_known_biased_fixed_points():
    close(fsa.biased_fixed_point(harrison_kreps()), [16 / 7, 17 / 7], 1e-10)
    close(fsa.biased_fixed_point(paper())[[0, -1]], [19.1477534124, 19.1573018868], 1e-9)


def test_the_bias_of_an_mdp_by_enumeration():
    rng = np.random.default_rng(0)
    R, P = rewards(rng, 4, 3, -np.inf), rows(rng, 4, 3, 4)
    v, a = (
        fsa.biased_fixed_point(fsa.models.MDP(rewards=R, transitions=P, beta=0.8)).numpy(),
        range(3),
    )
    for s in range(4):
        outcomes = map(list, product(range(4), repeat=3))
        close(sum(P[s, a, to].prod() * (R[s] + 0.8 * v[to]).max() for to in outcomes), v[s], 1e-10)


def test_the_limit_in_closed_form():
    # Only state 0 is noisy: one draw is 0 or β/(1 − β) = 1, and nothing comes back to it.
    P = [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]]
    for kernel in (P, fsa.KroneckerKernel([P])):
        model = fsa.models.MDP(rewards=[[0], [0], [1]], transitions=kernel, beta=0.5)
        assert fsa.statistical_limit(model) == pytest.approx(0.5 * (2 / np.pi) ** 0.5, rel=0.03)
