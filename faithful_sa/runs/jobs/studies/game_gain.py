"""The gain of T over S in the turn-based game, beside the orders that the paper predicts."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from tqdm import tqdm

from faithful_sa.models import TurnBasedGame
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import column, family, iterate, tabulate, timed
from faithful_sa.runs.output.folder import Folder


@dataclass
class GameGain:
    second_states: list[int] = field(default_factory=list)

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        games = [built.value for built in family(config, "second_states", self.second_states)]
        return partial(_run, config, games)


def _run(config: Config, games: list[TurnBasedGame], folder: Folder) -> float:
    rows = [_row(game, folder.arrays) for game in tqdm(games, "game", leave=False, disable=None)]
    notes = [
        "gain is for v1 alone, of the order n2/n1. gain_decoded adds one full decode, for v2,",
        "and is of the order min(K, n2/n1). K is the number of iterations.",
    ]
    tabulate(folder, rows, notes)
    if config.figures:
        folder.add_figure("speed", _figure(rows))
    return max(column(rows, "delta"))


def _row(game: TurnBasedGame, arrays: dict[str, Any]) -> dict[str, Any]:
    small, t_T = timed(lambda: iterate(game.T, game.start))
    v, t_decode = timed(lambda: game.decode(small.x))
    large, t_S = timed(lambda: iterate(game.S, torch.zeros_like(v)))
    arrays[f"w_n{len(v)}"] = small.x
    return {
        "n2": len(v),
        "n2_over_n1": len(v) / len(small.x),
        "reachable": len(game._reachable_turns[1].reward),  # noqa: SLF001
        "K": small.iterations,
        "t_S": t_S,
        "t_T": t_T,
        "gain": t_S / t_T,
        "gain_decoded": t_S / (t_T + t_decode),
        "delta": (v - large.x).abs().max().item(),
    }


def _figure(rows: list[dict[str, Any]]) -> Figure:
    figure, (ax,) = panels(("$n_2/n_1$", "speed gain of $T$ over $S$"))
    ratio = column(rows, "n2_over_n1")
    capped = [min(row["K"], row["n2_over_n1"]) for row in rows]
    series = (
        ("gain", "$v_1$ alone", ratio, "$n_2/n_1$"),
        ("gain_decoded", "$v_1$ and $v_2$", capped, r"$\min(K, n_2/n_1)$"),
    )
    for i, (key, what, order, formula) in enumerate(series):
        look = style(i, marked=True)
        ax.loglog(ratio, column(rows, key), label=f"Measured, {what}", **look)
        ax.loglog(ratio, order, ":", color=look["color"], label=f"Predicted order, {formula}")
    legend(figure, 2)
    return figure
