"""The paper's Table 1 and Figure 1: iterating T against iterating S, as the shock grid grows."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import tqdm

from faithful_sa.models import RealOption
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import Iterated, column, family, iterate, tabulate, timed
from faithful_sa.runs.output.folder import Folder

_PAPER_GAIN = {1: 4.6, 2: 128, 3: 719, 4: 2641, 5: 6898, 6: 13201, 7: 25267, 8: 44656, 9: 69632}
_BLOCK = 512  # points at which the literal S integrates at once
_TIMED_POINTS = 4 * _BLOCK  # in the slice from which its time is extrapolated
_LITERAL_SECONDS = 10  # a literal run that would take longer is extrapolated


class LiteralS:
    """S as the paper times it: the integral over (z′, ξ′) is taken anew at every (z, ξ)."""

    def __init__(self, model: RealOption) -> None:
        parts = model.as_primitives()
        Z, E = self.shape = parts.grid.shape
        self._Q = parts.kernel.to_dense()
        self._phi = torch.stack(torch.meshgrid(*parts.grid.weights, indexing="ij")).prod(0).view(-1)
        self._z = torch.arange(Z).repeat_interleave(E)
        self._pi, self._beta, self._cost = (
            parts.grid.flat(f.block(torch.arange(Z))).view(-1)
            for f in (parts.payoff, parts.discount, parts.cost)
        )

    def __call__(self, v: Tensor, points: int | None = None) -> Tensor:
        """Return S v as a flat vector, at the first `points` alone if they are given."""
        v, z = v.view(self.shape), self._z[:points]
        ahead = torch.empty(len(z), dtype=v.dtype)
        for rows, out in zip(z.split(_BLOCK), ahead.split(_BLOCK), strict=True):
            torch.mv(self._Q[rows] @ v, self._phi, out=out)
        return torch.maximum(self._pi[:points], self._beta[:points] * ahead - self._cost[:points])


@dataclass
class RealOptionGain:
    shock_points: list[int] = field(default_factory=list)
    literal_in_full: bool = False

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        makers = [built.remake for built in family(config, "shock_points", self.shock_points)]
        return partial(self._run, config, makers)

    def _run(self, config: Config, makers: list[Callable[[], Any]], folder: Folder) -> float:
        sizes = tqdm(self.shock_points, "real_option", leave=False, disable=None)
        rows = [self._row(m, make, folder.arrays) for m, make in zip(sizes, makers, strict=True)]
        notes = [
            "t_T includes building the model, which sorts the payoffs. gain is t_S/t_T.",
            "Where extrapolated, t_S is the time of a slice scaled up, and r_S and delta come from",
            "the factored S, whose iterates are the same. study.literal_in_full=true runs it all.",
        ]
        tabulate(folder, rows, notes)
        if config.figures:
            folder.add_figure("speed", _figure(rows))
        return max(column(rows, "delta"))

    def _row(self, m: int, make: Callable[[], Any], arrays: dict[str, Any]) -> dict[str, Any]:
        """Return the table's row for m points in each shock. Its names are the paper's."""

        def build_and_iterate() -> tuple[Any, Iterated]:
            model = make()
            return model, iterate(model.T, model.start)

        (model, small), t_T = timed(build_and_iterate)
        zero = torch.zeros(model.as_primitives().grid.shape, dtype=torch.float64)
        large, t_factored = timed(lambda: iterate(model.S, zero))
        S, points = LiteralS(model), min(zero.numel(), _TIMED_POINTS)
        t_S = timed(lambda: S(large.x, points))[1] * zero.numel() / points * large.iterations
        extrapolated = t_S > _LITERAL_SECONDS and not self.literal_in_full
        if not extrapolated:
            large, t_S = timed(lambda: iterate(S, zero.view(-1)))
        arrays[f"w_m{m}"] = small.x
        return {
            "m": m,
            "t_S": t_S,
            "extrapolated": extrapolated,
            "t_S_factored": t_factored,
            "t_T": t_T,
            "gain": t_S / t_T,
            "gain_factored": t_factored / t_T,
            "r_S": large.change,
            "r_T": small.change,
            "delta": (model.decode(small.x) - large.x.view(zero.shape)).abs().max().item(),
        }


def _figure(rows: list[dict[str, Any]]) -> Figure:
    x = "points for each shock, $m$"
    figure, (gain, seconds) = panels((x, "speed gain of $T$"), (x, "seconds to the fixed point"))
    m, guessed = column(rows, "m"), [row for row in rows if row["extrapolated"]]
    for ax, literal, factored in (
        (gain, "gain", "gain_factored"),
        (seconds, "t_S", "t_S_factored"),
    ):
        look = style(0, marked=True)
        ax.semilogy(m, column(rows, literal), label="Literal $S$", **look)
        if guessed:
            hollow = style(0, marked=True, linestyle="none", markerfacecolor="white", markersize=6)
            ax.plot(
                column(guessed, "m"),
                column(guessed, literal),
                label="Literal $S$, extrapolated",
                **hollow,
            )
        ax.plot(
            m, column(rows, factored), label=r"Factored $S = D \circ E$", **style(1, marked=True)
        )
        ax.set_xticks(m)
    seconds.plot(m, column(rows, "t_T"), label="$T$", **style(2, marked=True))
    known = [size for size in m if size in _PAPER_GAIN]
    gain.plot(
        known, [_PAPER_GAIN[size] for size in known], ":", color="black", label="The paper's gain"
    )
    legend(figure, 3)
    return figure
