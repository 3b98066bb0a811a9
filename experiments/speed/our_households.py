"""Our side of the rows on hours, portfolios, ages and two assets, from the declaration on.

`spelling` has keywords that declare the same model in another way.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from functools import partial

import numpy as np
import torch

import faithful_sa as fsa
from experiments import economies, households
from experiments.calibrations import Annual, Generations, Hank
from experiments.speed import problems
from experiments.speed.problems import Setting
from faithful_sa.solvers import fused

torch.set_num_threads(1)
fused.START_UP = 0.0  # as after a few solves
warnings.filterwarnings("ignore", "The path is too short")  # each reference is cut as short

# Where a row names its grid, we take that one, or one that is finer by these factors.
FINER = (1, 1.2, 1.5, 2)


def _on_grids(run: Callable, sizes: Iterable[float]) -> Iterator[Setting]:
    for points in map(round, sizes):
        yield Setting(f"{points:,} points", lambda seed, points=points: partial(run, points))


def _means(model: fsa.Program, names: list[str]) -> np.ndarray:
    best = fsa.solve(model, progress=False)
    policy, mass = model.policy(best), model.distribution(best)
    return np.array([(mass * policy[name]).sum().item() for name in names])


def mean_assets(points: int) -> Iterator[Setting]:
    return _on_grids(lambda n: _means(households.income_fluctuation(n), ["s"]), [points])


def hours(points: int, spelling: dict | None = None) -> Iterator[Setting]:
    def run(points: int) -> np.ndarray:
        return _means(households.hours(points, **spelling or {}), ["s", "c", "labour"])

    return _on_grids(run, [points * factor for factor in FINER])


def two_assets(spelling: dict | None = None) -> Iterator[Setting]:
    def run(liquid: int, illiquid: int) -> np.ndarray:
        model = households.two_assets(liquid, illiquid, **spelling or {})
        return _means(model, ["s", "kept", "c"])

    for factor in FINER:
        sizes = round(50 * factor), round(70 * factor)
        yield Setting("{} × {} points".format(*sizes), lambda seed, own=sizes: partial(run, *own))


def life_cycle_portfolio(spelling: dict | None = None) -> Iterator[Setting]:
    spelling = spelling or {}
    ages, cash = np.meshgrid(problems.SAMPLED_AGES, problems.SAMPLED_CASH, indexing="ij")
    at = {"age" if spelling.get("age_as_state") else "t": ages.ravel(), "cash": cash.ravel()}

    def run(points: int) -> np.ndarray:
        model = households.life_cycle_portfolio(points, **spelling)
        chosen = model.policy(fsa.solve(model, progress=False), at=at)
        return np.stack([chosen["c"].log(), chosen["share"]]).reshape(2, *ages.shape)

    return _on_grids(run, (60, 70, 80, 110, 150, 200))


def hank(spelling: dict | None = None) -> Iterator[Setting]:
    def run(points: int) -> np.ndarray:
        calibrated = fsa.equilibrium(**economies.hank_calibration(points, **spelling or {}))
        steady = fsa.equilibrium(**economies.hank(calibrated.model))
        output = steady.transition({"rstar": Hank.r + Hank.rate_cut})["Y"].to_numpy()
        found = [calibrated.values["patience"], calibrated.values["disutility"]]
        return np.append(found, output[: problems.QUARTERS] - steady.values["Y"])

    return _on_grids(run, [500])


def generations(spelling: dict | None = None) -> Iterator[Setting]:
    def run(points: int) -> Callable[[], np.ndarray]:
        economy = economies.generations(points, **spelling or {})
        steady = fsa.equilibrium(**economy)

        def assets_by_age() -> np.ndarray:
            model = steady.model
            mass = model.distribution(steady.solution, entrants=economy["entrants"]).sum(1)
            return (mass @ model.as_declaration().values["a"] / mass.sum(1)).numpy()

        return assets_by_age

    return _on_grids(run, (200, 250, 300, 400))


def _paths(economy: Callable[[int], dict], shock: dict, points: int) -> Iterator[Setting]:
    """Time the change of capital from a new steady state, which has no Jacobians yet."""

    def run(steady) -> np.ndarray:
        return steady.transition(shock)["K"].to_numpy() - steady.values["K"]

    def prepare(points: int, seed: int) -> Callable[[], np.ndarray]:
        return partial(run, fsa.equilibrium(**economy(points)))

    for factor in FINER:
        yield Setting(f"{round(points * factor)} points", partial(prepare, round(points * factor)))


def pension_reform(spelling: dict | None = None) -> Iterator[Setting]:
    economy = partial(economies.generations, **spelling or {})
    return _paths(economy, {"tax": Generations.reform}, 60)


def boom(risk_aversion: float | None) -> Iterator[Setting]:
    return _paths(partial(economies.annual, risk_aversion=risk_aversion), {"Z": Annual.boom}, 100)
