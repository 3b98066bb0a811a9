"""Hours, two assets and HANK in sequence-jacobian, with grids built once and its `Js` passed."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from sequence_jacobian import create_model, het, hetblocks, interpolate, simple

from experiments.calibrations import Annual, Hank, TwoAssets, asset_grid
from experiments.speed import problems
from experiments.speed.problems import Setting

# Of its backward and its forward iteration. The second pair is its default.
TOLERANCES = [(1e-7, 1e-9), (1e-8, 1e-10), (1e-9, 1e-11)]
TIGHT = (1e-11, 1e-13)  # for a reference
SEARCHES = [("broyden_custom", 1e-6), ("broyden_custom", 1e-8), ("hybr", 1e-6)]


def _tolerances(backward: float, forward: float) -> dict:
    limits = {"backward_maxit": 20_000, "forward_maxit": 200_000}
    return {"backward_tol": backward, "forward_tol": forward} | limits


def _to_tolerances(run: Callable) -> Iterator[Setting]:
    for pair in TOLERANCES:
        yield Setting(f"to {pair}", lambda seed, pair=pair: partial(run, pair))


def incomes(w, transfer, e_grid):
    we = w * e_grid
    T = transfer * e_grid
    return we, T


def efficiency_hours(n, e_grid):
    labour = e_grid[:, None] * n
    return labour


WORKER = hetblocks.hh_labor.hh.add_hetinputs([incomes]).add_hetoutputs([efficiency_hours])


def worker_inputs(points: int) -> dict:
    m = Hank
    grids = {"a_grid": asset_grid(m.top, points), "e_grid": m.income, "Pi": m.P}
    tastes = {"beta": m.patience, "vphi": m.disutility, "eis": 0.5, "frisch": 0.5}
    return grids | tastes | {"r": m.r, "w": m.w, "transfer": m.transfer}


def hours_means(points: int, tolerances: tuple) -> np.ndarray:
    found = WORKER.steady_state(worker_inputs(points), **_tolerances(*tolerances))
    return np.array([found["A"], found["C"], found["LABOUR"]])


def hours(points: int) -> Iterator[Setting]:
    return _to_tolerances(partial(hours_means, points))


def two_asset_means(finer: int, tolerances: tuple) -> np.ndarray:
    """Return the means of both assets and of consumption, with `finer` times the grids' steps."""
    m = TwoAssets
    given = {
        "b_grid": asset_grid(m.liquid_top, 49 * finer + 1),
        "a_grid": asset_grid(m.illiquid_top, 69 * finer + 1),
        "k_grid": asset_grid(1.0, 49 * finer + 1)[::-1].copy(),  # the liquid limit's multiplier
        "z_grid": m.income,
        "e_grid": m.productivity,
        "Pi": m.P,
    }
    given |= {"rb": m.liquid_rate, "ra": m.illiquid_rate, "beta": m.patience, "eis": 0.5}
    given |= {"chi0": m.cost_pivot, "chi1": m.cost_scale, "chi2": 2}
    found = hetblocks.hh_twoasset.hh.steady_state(given, **_tolerances(*tolerances))
    return np.array([found["B"], found["A"], found["C"]])


def two_assets() -> Iterator[Setting]:
    return _to_tolerances(partial(two_asset_means, 1))


@simple
def prices(rstar, pi, w, Y):
    r = (1 + rstar(-1) + Hank.taylor * pi(-1)) / (1 + pi) - 1
    cost = Hank.markup / (Hank.markup - 1) / (2 * Hank.phillips_slope) * (1 + pi).apply(np.log) ** 2
    transfer = Y * (1 - w - cost) - r * Hank.bonds
    return r, transfer


@simple
def conditions(A, LABOUR, pi, w, Y, r):
    bonds = A - Hank.bonds
    work = LABOUR - Y
    later = Y(1) / Y * (1 + pi(1)).apply(np.log) / (1 + r(1))
    phillips = Hank.phillips_slope * (w - 1 / Hank.markup) + later - (1 + pi).apply(np.log)
    return bonds, work, phillips


HANK = create_model([WORKER, prices, conditions])


def hank_path(points: int, solver: str, tolerance: float, path_tolerance: float) -> np.ndarray:
    """Return the patience, the disutility of work, and output's first responses to the rate cut."""
    given = worker_inputs(points) | {"rstar": Hank.r, "pi": 0.0, "Y": 1.0}
    guess = dict(zip(("beta", "vphi"), Hank.guess, strict=True))
    steady = HANK.solve_steady_state(given, guess, ["bonds", "work"], solver=solver, ttol=tolerance)
    J = WORKER.jacobian(steady, ["r", "w", "transfer"], ["A", "LABOUR"], T=len(Hank.rate_cut))
    path = HANK.solve_impulse_nonlinear(
        steady,
        ["w", "Y", "pi"],
        ["bonds", "work", "phillips"],
        {"rstar": Hank.rate_cut},
        outputs=["Y"],
        Js={WORKER.name: J},
        tol=path_tolerance,
        verbose=False,
    )
    return np.append([steady["beta"], steady["vphi"]], path["Y"][: problems.QUARTERS])


def hank() -> Iterator[Setting]:
    for search in SEARCHES:
        run = partial(hank_path, 500, *search, path_tolerance=1e-8)
        yield Setting("{}, to {}".format(*search), lambda seed, run=run: run)


def spendthrift(a_grid, e_grid, r, w, gamma):
    c = w * e_grid[:, None] + 0.05 * a_grid
    power = c ** (1 - gamma)
    slope = 0.05 * c**-gamma
    return power, slope


@het(exogenous="Pi", policy="a", backward=["power", "slope"], backward_init=spendthrift)
def recursive_saver(power_p, slope_p, a_grid, e_grid, r, w, beta, gamma):
    """One endogenous-grid step under Epstein–Zin preferences with an elasticity of ½.

    `power` is v^(1 − γ), and `slope` is v^−γ times v's slope: their means give w and its slope.
    """
    later = power_p ** (1 / (1 - gamma))
    wanted = (beta / (1 - beta) * later ** (gamma - 2) * slope_p) ** -0.5
    cash = (1 + r) * a_grid + w * e_grid[:, None]
    a = np.maximum(interpolate.interpolate_y(wanted + a_grid, cash, a_grid), 0)
    c = cash - a
    v = 1 / ((1 - beta) / c + beta / interpolate.interpolate_y(a_grid, a, later))
    power = v ** (1 - gamma)
    slope = (1 + r) * (1 - beta) * v ** (2 - gamma) / c**2
    return power, slope, a


@simple
def annual_firms(K, Z):
    share = Annual.capital_share
    r = share * Z * K(-1) ** (share - 1) - Annual.depreciation
    w = (1 - share) * Z * K(-1) ** share
    return r, w


@simple
def annual_market(A, K):
    capital = A - K
    return capital


def boom_path(points: int, risk_aversion: float) -> np.ndarray:
    """Return the change of capital at the start of each period. This serves only as a reference."""
    m, model = Annual, create_model([recursive_saver, annual_firms, annual_market])
    given = {"a_grid": asset_grid(m.top, points), "e_grid": m.income, "Pi": m.P, "Z": 1.0}
    given |= {"beta": m.patience, "gamma": risk_aversion}
    options = {recursive_saver.name: _tolerances(*TIGHT)}
    steady = model.solve_steady_state(
        given, {"K": (5.6, 9.0)}, ["capital"], solver="brentq", options=options
    )
    path = model.solve_impulse_nonlinear(
        steady, ["K"], ["capital"], {"Z": m.boom - 1}, verbose=False
    )
    return np.append(0, path["K"][:-1])
