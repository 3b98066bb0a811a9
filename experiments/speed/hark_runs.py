"""HARK's default consumers, on their own grids and on finer ones."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from HARK.ConsumptionSaving.ConsIndShockModel import IndShockConsumerType
from HARK.ConsumptionSaving.ConsPortfolioModel import PortfolioConsumerType

from experiments.speed.problems import BUFFERS, PORTFOLIOS, Setting


def buffer_stock() -> Iterator[Setting]:
    def run(points: int, top: float, cubic: bool) -> np.ndarray:
        agent = IndShockConsumerType(cycles=0, aXtraCount=points, aXtraMax=top, CubicBool=cubic)
        agent.solve()
        return agent.solution[0].cFunc(np.array(BUFFERS))

    for own in [(48, 20, False), (48, 20, True), (96, 40, True), (400, 40, False)]:
        name = f"{own[0]} points to {own[1]}, {'cubic' if own[2] else 'linear'}"
        yield Setting(name, lambda seed, own=own: partial(run, *own))


def portfolio() -> Iterator[Setting]:
    def run() -> np.ndarray:
        agent = PortfolioConsumerType(cycles=0)
        agent.solve()
        return agent.solution[0].ShareFuncAdj(np.array(PORTFOLIOS))

    yield Setting("200 points", lambda seed: run)
