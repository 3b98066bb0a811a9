"""Compiled versions of a Gauss–Seidel sweep, and of the BiCGSTAB method that accelerates it."""

import numpy as np

from faithful_sa.solvers.fused.compiling import Array, U, compiled, helper

Tables = tuple[Array, Array, Array, Array, Array, Array, Array]


@helper
def _sweep(x: Array, source: Array, tables: Tables) -> None:
    place, chain, starts, columns, entries, left, gain = tables
    sites, width = place.shape
    moved = np.empty(width)
    for turn in range(2 * sites):
        site = U(turn if turn < sites else 2 * sites - 1 - turn)
        for z in range(width):
            row, total = U(place[site, z]), 0.0
            for k in range(U(starts[row]), U(starts[row + U(1)])):
                total += entries[k] * x[U(columns[k])]
            moved[z] = total
        for z in range(width):
            row, total = U(place[site, z]), 0.0
            for other in range(width):
                total += chain[z, other] * moved[other]
            x[row] += (source[row] + left[row] * total - x[row]) * gain[row]


@helper
def _fall(x: Array, out: Array, nothing: Array, tables: Tables) -> None:
    """What a sweep with no source takes from x."""
    for i in range(len(x)):
        out[i] = x[i]
    _sweep(out, nothing, tables)
    for i in range(len(x)):
        out[i] = x[i] - out[i]


@compiled
def settle(d: Array, source: Array, tables: Tables, rtol: float, budget: int) -> bool:
    """Move d to where a sweep leaves it. False if the budget runs out, or it breaks down."""
    r, nothing, v, t = d.copy(), np.zeros_like(d), np.empty_like(d), np.empty_like(d)
    _sweep(r, source, tables)
    r -= d
    first, p, rho = r.copy(), r.copy(), r @ r
    goal = rtol**2 * rho
    if goal == 0 or not np.isfinite(goal):  # the squares may have left float64's range
        return not r.any()
    for _ in range(budget):
        if not r @ r > goal:
            break
        _fall(p, v, nothing, tables)
        alpha = rho / (first @ v)
        for i in range(len(d)):
            d[i], r[i] = d[i] + alpha * p[i], r[i] - alpha * v[i]
        if not r @ r > goal:
            break
        _fall(r, t, nothing, tables)
        omega = (t @ r) / (t @ t)
        for i in range(len(d)):
            d[i], r[i] = d[i] + omega * r[i], r[i] - omega * t[i]
        before, rho = rho, first @ r
        beta = rho / before * alpha / omega
        for i in range(len(d)):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
    return bool(r @ r <= goal)
