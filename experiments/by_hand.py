"""The endogenous grid method and Young's lottery, as an economist writes them in NumPy."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def consumption(z, P, a, *, r=0.01, w=0.89, beta, crra=1.0):
    cash = (1 + r) * a + w * z[:, None]
    c = np.maximum(cash - a[0], 1e-12 * (a[-1] - a[0])) / 10
    for _ in range(100_000):
        wanted = (beta * (1 + r) * P @ c**-crra) ** (-1 / crra)
        s = np.array([_line(x, own + a, a) for x, own in zip(cash, wanted, strict=True)])
        before, c = c, np.maximum(cash - np.maximum(s, a[0]), 1e-12 * (a[-1] - a[0]))
        if np.abs(c - before).max() < 1e-12 * w:
            return c
    raise AssertionError("It did not converge.")


def buffer_stock(saved, *, returns, incomes, weights, crra):
    """c as a function of cash on hand, which is return × saved + income. Weights hold β too."""
    m = c = saved + 1e-9
    for _ in range(100_000):
        later = _line(returns[:, None] * saved + incomes[:, None], np.r_[0, m], np.r_[0, c])
        before, c = c, ((weights * returns) @ later**-crra) ** (-1 / crra)
        m = saved + c
        if np.abs(c / before - 1).max() < 1e-12:
            return lambda x: _line(x, np.r_[0, m], np.r_[0, c])
    raise AssertionError("It did not converge.")


def _line(x, xs, ys):
    k = np.searchsorted(xs[1:-1], x)
    return ys[k] + (x - xs[k]) * (ys[k + 1] - ys[k]) / (xs[k + 1] - xs[k])


def lottery(P, a, s):
    """The sparse matrix of moves between states, when each saves s."""
    k = np.searchsorted(a[1:-1], s)
    up = ((s - a[k]) / (a[k + 1] - a[k])).clip(0, 1).ravel()
    rows, low = np.arange(s.size), (k + len(a) * np.arange(len(P))[:, None]).ravel()
    moves = scipy.sparse.csr_array(
        (np.r_[1 - up, up], (np.r_[rows, rows], np.r_[low, low + 1])), (s.size,) * 2
    )
    return moves @ scipy.sparse.kron(P, scipy.sparse.eye_array(len(a)))


def long_run(P, a, s):
    chain, rows = lottery(P, a, s), np.arange(s.size)
    system = (scipy.sparse.eye_array(s.size) - chain.T).tocsc()
    pin = len(a) * (len(P) // 2) + int(np.searchsorted(a, np.median(s[:, len(a) // 3])))
    free = rows != pin
    mass = np.ones(s.size)
    mass[free] = scipy.sparse.linalg.spsolve(
        system[free][:, free], -system[free][:, [pin]].toarray().ravel()
    )
    return (mass / mass.sum()).reshape(s.shape)
