"""The endogenous grid method and Young's lottery in Numba, for log utility: no power, no search."""

from collections.abc import Iterator
from functools import partial

import numba
import numpy as np

from experiments.speed import problems
from experiments.speed.problems import Setting

_compiled = numba.njit(fastmath=True, error_model="numpy")


@_compiled
def _savings(cash: np.ndarray, P: np.ndarray, a: np.ndarray, patience: float, tol: float):
    states, points = cash.shape
    s, marginal, needed = 0.9 * cash, 1 / (0.1 * cash), np.empty(points)
    weights, worth, change = patience * P, np.empty(cash.shape), 1.0
    while change > tol:
        np.dot(weights, marginal, worth)
        change = 0.0
        for z in range(states):
            for i in range(points):
                needed[i] = a[i] + 1 / worth[z, i]
            k = np.uint64(0)
            for i in range(points):
                x = cash[z, i]
                while k < points - 2 and needed[k + np.uint64(1)] < x:
                    k += np.uint64(1)
                up = k + np.uint64(1)
                new = max(a[k] + (x - needed[k]) * (a[up] - a[k]) / (needed[up] - needed[k]), 0.0)
                change, s[z, i] = max(change, abs(new - s[z, i])), new
            for i in range(points):
                marginal[z, i] = 1 / (cash[z, i] - s[z, i])
    return s


@_compiled
def _long_run(below: np.ndarray, up: np.ndarray, P: np.ndarray, first: np.ndarray, tol: float):
    mass, moved, after, back = first.copy(), first.copy(), first.copy(), P.T.copy()
    for step in range(10**6):
        moved[:] = 0.0
        for z in range(len(mass)):
            for i in range(mass.shape[1]):
                share = up[z, i] * mass[z, i]
                moved[z, below[z, i]] += mass[z, i] - share
                moved[z, below[z, i] + np.uint64(1)] += share
        np.dot(back, moved, after)
        mass, after = after, mass
        if step % 10 == 0 and np.abs(mass - after).max() < tol:
            break
    return mass


def fluctuation(points: int) -> Iterator[Setting]:
    z, P, a = problems.fluctuation(points)
    shares = np.linalg.matrix_power(P, 2048)[0]

    def run(backward: float, forward: float) -> np.ndarray:
        cash = 1.01 * a + 0.89 * z[:, None]
        s = _savings(cash, P, a, 1.01 * problems.PATIENCE, backward)
        below = np.searchsorted(a[1:-1], s)
        up = ((s - a[below]) / (a[below + 1] - a[below])).clip(0, 1)
        first = np.outer(shares, np.full(points, 1 / points))
        mass = _long_run(below.astype(np.uint64), up, P, first, forward)
        return np.append(cash - s, mass.sum(0) @ a)

    for tolerances in problems.TOLERANCES:
        yield Setting(f"to {tolerances}", lambda seed, own=tolerances: partial(run, *own))
