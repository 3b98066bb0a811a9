"""Models with jumps or several peaks, against brute force: `python -m experiments.jumps`.

First-order conditions can mislead on each of these, so `solve` must be right, or warn. The truth
tries every point of a far finer grid. A choice's loss is the value that it gives up under that
truth, as a share of consumption in every period, which under log utility is (1 − β) times the gap.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

import faithful_sa as fsa
from experiments.calibrations import asset_grid, rouwenhorst
from faithful_sa.runs.output.terminal import print_table

Z, P = (torch.tensor(x) for x in rouwenhorst(3, rho=0.8, deviation=0.3)[:2])
BETA, R, TOP = 0.93, 1.04, 30.0
POINTS, FINER = 151, 12
SWEEPS = 60  # of Howard's improvement, between two searches


class Saver(NamedTuple):
    """A household with log utility, which splits its cash into c, savings s and a cost."""

    cash: Callable[[Tensor, Tensor], Tensor] = lambda a, z: R * a + z
    cost: Callable[[Tensor, Tensor], Tensor] = lambda a, s: 0 * s
    joy: Callable[[Tensor], Tensor] = lambda c: 0 * c  # added to ln c


MODELS = {
    "a fee on any saving": Saver(cost=lambda a, s: 0.02 * (s > 0)),
    "a fee above a threshold": Saver(cost=lambda a, s: 0.05 * (s > 0.5)),
    "a bonus for saving much": Saver(cost=lambda a, s: -0.1 * (s > 2)),
    "a floor on consumption": Saver(cash=lambda a, z: (R * a + z).clamp(min=0.9)),
    "a test of assets": Saver(cash=lambda a, z: R * a + z + 0.25 * (a < 0.6) * (z < 0.8)),
    "a poverty trap": Saver(cash=lambda a, z: 0.95 * a + z + 2 * a**3 / (64 + a**3)),
    "a return that rises": Saver(cash=lambda a, z: R * a + z + 0.06 * (a - 2).clamp(0, 6)),
    "a return that falls": Saver(cash=lambda a, z: R * a + z + 0.1 * a.clamp(max=1)),
    "a cost of each unit traded": Saver(cost=lambda a, s: 0.03 * (s - a).abs()),
    "a concave cost of trading": Saver(cost=lambda a, s: 0.05 * (5 * (s - a)).tanh() ** 2),
    "an aspiration": Saver(joy=lambda c: 0.3 * (20 * (c - 1.5)).sigmoid()),
    "waves in utility": Saver(joy=lambda c: 0.02 * (10 * c).sin()),
}


def declared(saver: Saver, by_share: bool) -> fsa.Program:
    """Return the model in which savings are chosen as an amount, or as a share of cash."""
    choices = {"s": fsa.Interval(0.0, lambda cash: cash)}
    derived = {"cash": saver.cash, "cost": saver.cost, "c": lambda cash, cost, s: cash - cost - s}
    if by_share:
        choices = {"share": fsa.Interval(0.0, 1.0)}
        derived["s"] = lambda share, cash: share * cash
    return fsa.Program(
        states={"z": fsa.Markov(Z, P), "a": asset_grid(TOP, POINTS)},
        choices=choices,
        derived=derived,
        reward=lambda c: c.log() + saver.joy(c),
        feasible=lambda c: c > 0,
        transitions={"a": lambda s: s},
        beta=BETA,
    )


def reward(saver: Saver, a: Tensor, s: Tensor) -> Tensor:
    c = saver.cash(a, Z.reshape(-1, *[1] * a.ndim)) - saver.cost(a, s) - s
    return (c.log() + saver.joy(c)).where(c > 0, -torch.inf)


def brute_force(saver: Saver, grid: Tensor) -> Tensor:
    u = reward(saver, grid[:, None], grid)
    v, before = torch.zeros(u.shape[:2], dtype=u.dtype), 1
    while (v - before).abs().max() > 1e-8:
        before, saved = v, (u + BETA * (P @ v)[:, None]).argmax(-1)
        now = u.gather(-1, saved[..., None])[..., 0]
        for _ in range(SWEEPS):
            v = now + BETA * (P @ v).gather(1, saved)
    return v


def rows(name: str) -> list[dict]:
    saver, found = MODELS[name], []
    fine = torch.tensor(asset_grid(TOP, (POINTS - 1) * FINER + 1))
    truth = brute_force(saver, fine)
    for by_share in (False, True):
        with warnings.catch_warnings(record=True, action="always") as caught:
            began, model = time.process_time(), declared(saver, by_share)
            best = fsa.solve(model, progress=False)
            saved, seconds = model.policy(best)["s"], time.process_time() - began
        later = [np.interp(s, fine, w) for s, w in zip(saved, P @ truth, strict=True)]
        worth = reward(saver, fine[::FINER], saved) + BETA * torch.tensor(np.array(later))
        row = {"model": name, "choice": "share" if by_share else "amount", "seconds": seconds}
        row["worst loss"] = (1 - BETA) * (truth[:, ::FINER] - worth).max().item()
        row["worst error of v"] = (1 - BETA) * (truth[:, ::FINER] - best.v).abs().max().item()
        row["warnings"] = ", ".join(sorted({warning.category.__name__ for warning in caught}))
        found.append(row)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("words", nargs="*", default=[""], help="run the models with these words")
    words = parser.parse_args().words
    torch.set_num_threads(1)
    names = [name for name in MODELS if any(word in name for word in words)]
    print_table([row for name in names for row in rows(name)])


if __name__ == "__main__":
    main()
