"""Prices of K assets, and how their cost grows with K."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from matplotlib.figure import Figure
from torch import Tensor

from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import column, family, tabulate, timed
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.exact.solve import solve


@dataclass
class AssetScaling:
    assets: list[int] = field(default_factory=list)

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        makers = [built.remake for built in family(config, "assets", self.assets)]
        return partial(self._run, config, makers)

    def _run(self, config: Config, makers: list[Callable[[], Any]], folder: Folder) -> float:
        rows = []
        for K, make in zip(self.assets, makers, strict=True):
            (model, exact, v), seconds = timed(partial(_price, make))
            residual = (model.S(v) - v).abs().max().item()
            rows.append(
                {
                    "assets": K,
                    "seconds": seconds,
                    "error_bound": exact.error_bound,
                    "defect_of_S": residual,
                }
            )
        row_sum = model._H(exact.w.new_ones(exact.w.shape[1])).max().item()  # noqa: SLF001
        radius = model.spectral_radius()
        note = f"H has spectral radius {radius:.4g}, and its largest row sum is {row_sum:.4g}."
        tabulate(folder, rows, [note])
        folder.arrays["w_true"] = exact.w
        if config.figures:
            folder.add_figure("prices", _figure(rows, exact.w))
        return max(column(rows, "error_bound"))


def _price(make: Callable[[], Any]) -> tuple[Any, Any, Tensor]:
    model = make()
    exact = solve(model)
    return model, exact, exact.v


def _figure(rows: list[dict[str, Any]], w: Tensor) -> Figure:
    figure, (prices, cost) = panels(
        ("state $z$, from low to high consumption", "ex-dividend price $w$"),
        ("assets $K$", "seconds from primitives to $v$"),
    )
    for i, k in enumerate(sorted({0, len(w) // 2, len(w) - 1})):
        prices.plot(w[k], label=f"Asset {k + 1:,} of {len(w):,}", **style(i))
    K, seconds = column(rows, "assets"), column(rows, "seconds")
    cost.loglog(K, seconds, label="Measured", **style(3, marked=True))
    cost.loglog(
        K, [seconds[-1] * k / K[-1] for k in K], color="black", lw=1, label="Proportional to $K$"
    )
    cost.set_ylim(bottom=min(seconds) / 3)
    legend(figure, 3)
    return figure
