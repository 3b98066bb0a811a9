"""QuantEcon's DiscreteDP, with each method and form that can be its best."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.sparse
from quantecon.markov import DiscreteDP

from experiments.speed import problems
from experiments.speed.problems import Setting


def _settings(
    problem: DiscreteDP, form: str, ks: tuple[int, ...], exact: bool
) -> Iterator[Setting]:
    def run(method: str, **options: float) -> np.ndarray:
        return problem.solve(method, max_iter=100_000, **options).v

    if exact:
        yield Setting(f"policy iteration{form}", lambda seed: partial(run, "pi"))
    for k in ks:
        # Its values are within epsilon/2.
        method = partial(run, "mpi", k=k, epsilon=2e-6)
        yield Setting(f"modified policy iteration, k = {k}{form}", lambda seed, f=method: f)


def dense(beta: float) -> Iterator[Setting]:
    P, d = problems.persistent_beliefs()
    R, Q = np.ascontiguousarray(beta * (P @ d).T), np.ascontiguousarray(P.transpose(1, 0, 2))
    ks = (10, 20, 40, 80, 160)
    yield from _settings(DiscreteDP(R, Q, beta), "", ks, True)
    s, a = np.divmod(np.arange(R.size), 2)
    yield from _settings(
        DiscreteDP(R.ravel(), Q.reshape(R.size, -1), beta, s, a), ", pairs", ks, True
    )


def sparse(name: str) -> Iterator[Setting]:
    table = problems.TABLES[name]()
    s, a = np.nonzero(np.isfinite(table.R))
    P = scipy.sparse.csr_matrix(table.P[s * table.R.shape[1] + a])
    problem = DiscreteDP(table.R[s, a], P, table.beta, s, a)
    ks = {"random": (2, 4, 6, 10, 20), "banded": (20, 50, 100, 200)}.get(name, (5, 10, 20, 40, 80))
    # With random successors, the LU factors of policy iteration fill in to a dense 50,000² matrix.
    # On the grids, it takes hundreds of factorisations.
    yield from _settings(problem, "", ks, name in ("banded", "savings", "taxi"))
