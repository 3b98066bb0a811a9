"""The paper's real option with nothing discretised, beside grids that are ever finer."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.distributions import LogNormal, Normal

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.memory import require_memory
from faithful_sa.fitting.fit import fit
from faithful_sa.fitting.result import Fit
from faithful_sa.markov.discretise import lognormal_quadrature, tauchen
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.models.real_option import RealOption
from faithful_sa.plotting import COLOURS, legend, panels, style
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Continuous
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import column, tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.exact.solve import solve

# In stationary standard deviations. The start is patient and unprofitable, so waiting matters.
_WIDTH, _START = 4.5, (3.0, -3.0, 3.0, -3.0)
# The parameters of `models.examples.real_option`, and the default sizes of its grid.
_NU, _RHO, _SIGMA = (0.1, 0.1, 0.2, 0.2), 0.9, 0.1
_LOWEST_DISCOUNT, _DISCOUNT_RANGE = 0.05, 0.9
_DEFAULT_POINTS, _DEFAULT_SHOCK_POINTS = 4, 3
_COMPONENTS = len(_NU)
_DEVIATION = (1 - _RHO**2) ** -0.5  # the stationary one, for ν = 1
_GRID_PERIOD = 6  # the start lies a sixth of the way along a grid, so its steps must be a multiple
_PAYOFF_COPIES = 8  # that the model holds at once


@dataclass
class ContinuousOption:
    points: list[int] = field(default_factory=list)
    shock_points: int = 5
    effort: float = 1.0

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        as_real(self.effort, "study.effort", 0)
        m = as_count(self.shock_points, "study.shock_points")
        if not self.points or any(n <= 1 or n % _GRID_PERIOD != 1 for n in self.points):
            raise ValueError(
                "study.points must be among 7, 13, 19, ..., whose grids hold the start."
            )
        require_memory(
            _PAYOFF_COPIES * (max(self.points) * m) ** 3, "The payoff on the finest grid"
        )
        return partial(self._run, config)

    def _run(self, config: Config, folder: Folder) -> float:
        run = fit(
            _without_a_grid(),
            start={"y": [k * _DEVIATION * nu for k, nu in zip(_START, _NU, strict=True)]},
            effort=self.effort,
            confidence=config.confidence or 0.95,
            seed=config.seed,
            checkpoint=folder.checkpoint("fit"),
        )
        assert run.upper is not None
        values = {n: _on_grid(n, self.shock_points) for n in self.points}
        rows = [
            {"points": n, "states": n**_COMPONENTS, "value": value, "minus_fit": value - run.value}
            for n, value in values.items()
        ]
        note = f"With nothing discretised, the value is in [{run.lower:.6f}, {run.upper:.6f}]."
        tabulate(folder, rows, [note])
        folder.summary.update(
            value=run.value, lower=run.lower, upper=run.upper, objective_name="interval_width"
        )
        with folder.logging("fit") as log:
            for row in run.history:
                log(int(row["step"]), {f"fit/{k}": row[k] for k in ("rmse", "mean")})
        if config.figures:
            folder.add_figure("continuous_option", _figure(rows, run))
        return run.upper - run.lower


@cache
def _levels() -> tuple[float, float]:
    """Return the ends of z₀ + ξ₀ on the grid of `models.examples.real_option` at its defaults."""
    z = (_NU[0] * tauchen(_DEFAULT_POINTS, rho=_RHO, nu=1.0)[0]).exp()
    xi = lognormal_quadrature(_DEFAULT_SHOCK_POINTS, sigma=_SIGMA)[0]
    return float(z.min() + xi.min()), float(z.max() + xi.max())


def _discount(level: Tensor) -> Tensor:
    """Return a discount that rises linearly between `_levels`, and is constant beyond them."""
    low, high = _levels()
    return _LOWEST_DISCOUNT + _DISCOUNT_RANGE * ((level - low) / (high - low)).clamp(0, 1)


def _payoff(p: Tensor, wage: Tensor, a: Tensor) -> Tensor:
    """Return π = max over n of p·a·√n − wage·n."""
    return (p * a) ** 2 / (4 * wage)


def _without_a_grid() -> Program:
    """Return the paper's market: discount, price, wage and productivity are each exp(yᵢ) + ξᵢ."""
    nu = torch.tensor(_NU, dtype=torch.float64)

    def reward(y: Tensor, xi: Tensor, enter: Tensor) -> Tensor:
        return enter * _payoff(*(y.exp() + xi)[..., 1:].unbind(-1))

    return Program(
        states={"y": Continuous(_COMPONENTS)},
        shocks={"xi": LogNormal(torch.zeros_like(nu), _SIGMA)},
        noise={"e": Normal(torch.zeros_like(nu), 1.0)},
        choices={"enter": [0, 1]},
        reward=reward,
        transitions={"y": lambda y, e: _RHO * y + nu * e},
        beta=lambda y, xi: _discount(y[..., 0].exp() + xi[..., 0]),
        ends=lambda enter: enter == 1,
    )


def _on_grid(n: int, m: int) -> float:
    """Return the value at the start before ξ is seen, with n points for a yᵢ and m for a ξᵢ."""
    xi, phi = lognormal_quadrature(m, sigma=_SIGMA)
    unit, Q = tauchen(n, rho=_RHO, nu=1.0, width=_WIDTH)

    def component(i: int) -> Tensor:
        shape = [1] * (2 * _COMPONENTS)
        shape[i], shape[_COMPONENTS + i] = n, m
        return ((_NU[i] * unit).exp()[:, None] + xi).view(shape)

    model = RealOption(
        kernel=KroneckerKernel([Q] * _COMPONENTS),
        shock_weights=[phi] * _COMPONENTS,
        payoff=_payoff(component(1), component(2), component(3)),
        discount=_discount(component(0)),
    )
    start = tuple(int((unit - k * _DEVIATION).abs().argmin()) for k in _START)
    return solve(model).w.view(n, n, n, n)[start].item()


def _figure(rows: list[dict[str, Any]], run: Fit) -> Figure:
    assert run.upper is not None
    x = "grid points for each of the four states"
    figure, (left, right) = panels((x, "value at the start"), (x, "distance from the fit"))
    points, grid = column(rows, "points"), style(1, marked=True)
    left.plot(points, column(rows, "value"), label="On a grid", **grid)
    left.axhline(run.value, label="Fitted, with no grid", **style(0))
    right.semilogy(points, [abs(gap) for gap in column(rows, "minus_fit")], **grid)
    right.axhline(run.upper - run.lower, label="Width of the bracket", color=COLOURS[0], ls=":")
    for ax in (left, right):
        ax.set_xticks(points)
    legend(figure)
    return figure
