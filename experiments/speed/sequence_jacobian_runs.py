"""Krusell and Smith's model in sequence-jacobian, with its grids built once and its `Js` passed."""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np
from sequence_jacobian import create_model, grids, hetblocks, simple

from experiments.speed import problems
from experiments.speed.problems import Setting

PERIODS, Z, K = 300, 0.8816460975214567, 0.11 / 0.035
# Its own example's bracket; and from our own start, by a method that needs none.
SEARCHES = {
    "brentq": ((0.98 / 1.01, 0.999 / 1.01), {}),
    "brentq, to 1e-9": ((0.98 / 1.01, 0.999 / 1.01), {"ttol": 1e-9}),
    "hybr, to 1e-6": (0.98, {"ttol": 1e-6}),
    "hybr, to 1e-8": (0.98, {"ttol": 1e-8}),
}


def income(w, e_grid):
    y = w * e_grid
    return y


@simple
def firm(K, Z):
    r = 0.11 * Z * K(-1) ** -0.89 - 0.025
    w = 0.89 * Z * K(-1) ** 0.11
    return r, w


@simple
def market(A, K):
    capital = A - K
    return capital


HOUSEHOLD = hetblocks.hh_sim.hh.add_hetinputs([income])
MODEL = create_model([HOUSEHOLD, firm, market])


def calibrated(search: str):
    e_grid, _, Pi = grids.markov_rouwenhorst(rho=0.966, sigma=0.5, N=7)
    given = {"eis": 1.0, "K": K, "Z": Z, "e_grid": e_grid, "Pi": Pi}
    given["a_grid"], (start, options) = grids.agrid(amax=200, n=500), SEARCHES[search]
    solver = search.partition(",")[0]
    return MODEL.solve_steady_state(
        given, {"beta": start}, {"capital": 0.0}, solver=solver, **options
    )


def _calibration(search: str) -> np.ndarray:
    return np.array([calibrated(search)["beta"]])


def _jacobians(steady) -> np.ndarray:
    J = HOUSEHOLD.jacobian(steady, ["r", "w"], ["A", "C"], T=PERIODS)
    return np.array([J["A"]["r"][10, 10], J["A"]["r"][0, 10], J["C"]["w"][10, 10]])


def _whole(search: str) -> np.ndarray:
    steady = calibrated(search)
    Js = {HOUSEHOLD.name: HOUSEHOLD.jacobian(steady, ["r", "w"], ["A"], T=PERIODS)}
    shock = {"Z": 0.01 * Z * 0.8 ** np.arange(PERIODS)}
    path = MODEL.solve_impulse_nonlinear(steady, ["K"], ["capital"], shock, Js=Js, verbose=False)
    return path["A"][[0, 5, 20]]


def economy(job: str) -> Iterator[Setting]:
    if job == "jacobians":
        steady = cache(partial(calibrated, "brentq"))
        yield Setting("fake news", lambda seed: partial(_jacobians, steady()))
        return
    for search in SEARCHES:
        run = partial({"calibration": _calibration, "whole": _whole}[job], search)
        yield Setting(search, lambda seed, run=run: run)


def fluctuation(points: int) -> Iterator[Setting]:
    z, P, a = problems.fluctuation(points)
    given = {"a_grid": a, "y": 0.89 * z, "Pi": P, "r": 0.01, "beta": problems.PATIENCE, "eis": 1.0}

    def run(backward: float, forward: float) -> np.ndarray:
        found = hetblocks.hh_sim.hh.steady_state(given, backward_tol=backward, forward_tol=forward)
        return np.append(found.internals["hh"]["c"], found["A"])

    for tolerances in problems.TOLERANCES:
        yield Setting(f"to {tolerances}", lambda seed, own=tolerances: partial(run, *own))
