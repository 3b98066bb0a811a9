"""Problems with published answers, and random ones with S written straight from the paper."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import torch

import faithful_sa as fsa

HK_BELIEFS = [[[1 / 2, 1 / 2], [2 / 3, 1 / 3]], [[2 / 3, 1 / 3], [1 / 4, 3 / 4]]]
FOREST_R = [[0, 0], [0, 1], [4, 2]]
FOREST_P = [[[0.1, 0.9, 0], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]], [[0.1, 0, 0.9], [1, 0, 0]]]
FOREST_V = [26.244, 29.484, 33.484]
DETERMINISTIC = [fsa.Iteration(), fsa.Anderson(), fsa.Newton()]
STOCHASTIC = [fsa.RootSA(), fsa.RobbinsMonro(), fsa.VarianceReduced(), fsa.SampleAverage()]


def name(value):
    return getattr(value, "__name__", type(value).__name__)


def close(actual, expected, tol=1e-8):
    np.testing.assert_allclose(torch.as_tensor(actual).detach(), expected, rtol=0, atol=tol)


def harrison_kreps():
    return fsa.models.HeterogeneousBeliefs(beliefs=HK_BELIEFS, dividend=[0, 1], beta=0.75)


def paper(beta=0.95, points=100):
    return fsa.models.HeterogeneousBeliefs.from_ar1(
        rho=0.1, nu=[0.015, 0.01], beta=beta, points=points
    )


def persistent(beta=0.95, points=50):
    return fsa.models.HeterogeneousBeliefs.from_ar1(
        rho=[0.9, 0.5], nu=[0.1, 0.2], beta=beta, points=points
    )


def forest(beta=0.9):
    return fsa.models.MDP(rewards=FOREST_R, transitions=FOREST_P, beta=beta)


def forest_step(states, choices, u):
    grown = torch.where(u[:, 0] < 0.1, 0, (states + 1).clamp(max=2))
    return torch.where(choices == 1, 0, grown), torch.tensor(FOREST_R)[states, choices]


def forest_simulator(**options):
    return fsa.Simulator(**{"step": forest_step, "states": 3, "choices": 2, "beta": 0.9} | options)


def rows(rng, *shape):
    """Random probabilities along the last axis, about a third of them zero."""
    P = rng.random(shape) * (rng.random(shape) < 0.7)
    np.put_along_axis(P, rng.integers(shape[-1], size=(*shape[:-1], 1)), 0.5, -1)
    return P / P.sum(-1, keepdims=True)


def stored(rng, P):
    return scipy.sparse.csr_array(P.reshape(-1, P.shape[-1])) if rng.random() < 0.5 else P


def rewards(rng, states, actions, infeasible):
    R = np.where(
        rng.random((states, actions)) < 0.25, infeasible, rng.normal(size=(states, actions))
    )
    R[np.arange(states), rng.integers(actions, size=states)] = rng.normal(size=states)
    return R


@dataclass
class Case:
    model: Any
    S: Any
    shape: tuple

    def truth(self):
        v = np.zeros(self.shape, np.longdouble)  # or its own rounding would rival a tight bound
        for _ in range(1000):
            v, before = self.S(v), v
            if (v == before).all():
                break
        return v.astype(float)


def beliefs_case(rng):
    n, agents, beta = rng.integers(1, 6), rng.integers(1, 4), rng.uniform(0.3, 0.9)
    P, d = rows(rng, agents, n, n), rng.normal(size=n)
    model = fsa.models.HeterogeneousBeliefs(
        beliefs=[stored(rng, p) for p in P], dividend=d, beta=beta
    )
    return Case(model, lambda v: np.max([beta * p @ (v + d) for p in P], 0), (n,))


def mdp_case(rng):
    n, actions, beta = rng.integers(1, 6), rng.integers(1, 4), rng.uniform(0.3, 0.9)
    R, P, sigma = rewards(rng, n, actions, -np.inf), rows(rng, n, actions, n), rng.choice([0, 0.7])
    ending = rng.random((n, actions)) / 2 if rng.random() < 0.3 else None
    P = P if ending is None else P * (1 - ending[..., None])
    P[np.isinf(R)] = 0
    model = fsa.models.MDP(
        rewards=R,
        transitions=stored(rng, P),
        beta=beta,
        taste_shock_scale=sigma,
        termination=ending,
    )

    def S(v):
        q = R + beta * P @ v
        return sigma * scipy.special.logsumexp(q / sigma, 1) if sigma else q.max(1)

    return Case(model, S, (n,))


def game_primitives(rng):
    n1, n2, A, B = rng.integers(1, 4), rng.integers(2, 5), *rng.integers(1, 3, 2)
    P1 = np.concatenate([rows(rng, n1, A, n2 - 1), np.zeros((n1, A, 1))], -1)  # one is out of reach
    return rewards(rng, n1, A, -np.inf), rewards(rng, n2, B, np.inf), P1, rows(rng, n2, B, n1)


def game_case(rng):
    (r1, r2, P1, P2), beta = game_primitives(rng), rng.uniform(0.3, 0.9)
    model = fsa.models.TurnBasedGame(
        rewards=(r1, r2), transitions=(stored(rng, P1), stored(rng, P2)), beta=beta
    )
    return Case(model, lambda v: (r2 + beta * P2 @ (r1 + beta * P1 @ v).max(1)).min(1), (len(r2),))


def option_case(rng):
    sizes = tuple(rng.integers(1, 4, 4))
    Q, phi = [rows(rng, n, n) for n in sizes[:2]], [rows(rng, m) for m in sizes[2:]]
    parts = [rng.random([n if rng.random() < 0.6 else 1 for n in sizes]) for _ in range(3)]
    parts = [3 * parts[0] - 1, 0.9 * parts[1], parts[2] - 0.7]
    N = np.kron(np.kron(*Q), np.outer(np.ones(sizes[2] * sizes[3]), np.kron(*phi)))
    shape = (sizes[0] * sizes[1], sizes[2] * sizes[3])
    pi, beta, c = (np.broadcast_to(part, sizes).reshape(shape) for part in parts)
    form = rng.integers(3)
    if form == 1:
        parts = [pi, beta, c]
    elif form == 2:
        parts = [lambda z, xi, f=f: torch.tensor(f)[z, xi] for f in (pi, beta, c)]
    model = fsa.models.RealOption(
        kernel=fsa.KroneckerKernel(Q),
        shock_weights=phi,
        payoff=parts[0],
        discount=parts[1],
        cost=parts[2],
    )
    return Case(model, lambda v: np.maximum(pi, -c + beta * (N @ v.ravel()).reshape(shape)), shape)


def pricing_case(rng):
    K, Z, E = rng.integers(1, 5, 3)
    Q, phi, d = rows(rng, Z, Z), rows(rng, K, E), rng.random((K, Z, E))
    m = rng.uniform(0.2, 2, [(Z, Z), (Z, 1), (1, Z)][rng.integers(3)])
    m *= 0.85 / np.abs(np.linalg.eigvals(m * Q)).max()
    kernel = fsa.KroneckerKernel([Q]) if rng.random() < 0.3 else stored(rng, Q)
    model = fsa.models.AssetPricing(kernel=kernel, sdf=m, dividends=d, shock_weights=phi)
    return Case(model, lambda v: d + np.einsum("zy,kye,ke->kz", m * Q, v, phi)[..., None], d.shape)


CASES = [beliefs_case, mdp_case, game_case, option_case, pricing_case]
