"""The paper's beliefs on a continuous state: one network regressed on T̂, and one on Ŝ.

    (T̂w)(z, i) = β [max over j of w(z′ᵢ, j) + exp(z′ᵢ)]
    (Ŝv)(z)    = max over i of β [v(z′ᵢ) + exp(z′ᵢ)]

Both get the same draws of z′ᵢ = ρᵢz + νᵢε. Regression averages the noise in its targets, but Ŝ has
put it inside the max by then.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from matplotlib.figure import Figure
from torch import Tensor
from tqdm import trange

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.noise import generator
from faithful_sa.fitting.regressors import Columns
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.models.beliefs import HeterogeneousBeliefs
from faithful_sa.plotting import legend, panels, style
from faithful_sa.runs.config.schema import Config
from faithful_sa.runs.jobs.studies.common import tabulate
from faithful_sa.runs.output.folder import Folder
from faithful_sa.solvers.exact.solve import solve

_RHO, _NU = 0.1, (0.015, 0.01)
_SPAN = 0.06  # z is fitted within four standard deviations of the wider belief
_STEPS = 60  # of descent in each iteration
_LABELS = {"unbiased": r"Network on $\hat T$", "biased": r"Network on $\hat S$ (biased)"}
_FINE_POINTS, _FINE_WIDTH = 801, 6  # of the grid that gives the truth, in standard deviations
_SHOWN_SHARE = 0.75  # of the span, since a regression is worst at its edges


@dataclass
class ContinuousBeliefs:
    beta: float = 0.95
    iterations: int = 200
    states: int = 8192
    batch: int = 1

    def prepare(self, config: Config) -> Callable[[Folder], float]:
        as_real(self.beta, "study.beta", 0, 1)
        for key in ("iterations", "states", "batch"):
            as_count(getattr(self, key), f"study.{key}")
        return partial(self._run, config)

    @torch.no_grad()
    def _run(self, config: Config, folder: Folder) -> float:
        model = HeterogeneousBeliefs.from_ar1(
            rho=_RHO, nu=_NU, beta=self.beta, points=_FINE_POINTS, width=_FINE_WIDTH
        )
        assert model.grid is not None
        shown = model.grid.abs() <= _SHOWN_SHARE * _SPAN
        z, truth = model.grid[shown], solve(model).v[shown]
        prices = {name: self._prices(name == "biased", z, config.seed) for name in _LABELS}
        errors = {name: (v - truth).abs().amax(1) for name, v in prices.items()}
        rows = [
            {"method": name, "sup": errors[name][-1].item(), "bias": (v[-1] - truth).mean().item()}
            for name, v in prices.items()
        ]
        tabulate(folder, rows, [f"Errors are against a grid of {_FINE_POINTS} points."])
        folder.arrays.update(z=z, truth=truth, **{name: v[-1] for name, v in prices.items()})
        for name in _LABELS:
            with folder.logging(name) as log:
                for step, error in enumerate(errors[name].tolist(), 1):
                    log(step, {"error/sup": error})
        if config.figures:
            folder.add_figure("continuous_beliefs", _figure(z, truth, prices, errors))
        return errors["unbiased"][-1].item()

    def _prices(self, biased: bool, shown: Tensor, seed: int) -> Tensor:
        """Return the price at the states `shown`, with a row for each iteration."""
        nu = torch.tensor(_NU, dtype=torch.float64)[:, None]
        fits = [Regression.blank(None, Columns(1, 0), False, seed)] * (1 if biased else len(nu))

        def price(z: Tensor) -> Tensor:
            return torch.stack([f(z[..., None]).expand(z.shape) for f in fits]).amax(0)

        curve = []
        for iteration in trange(self.iterations, desc="beliefs", leave=False, disable=None):
            rng = generator(seed, 1, iteration)
            z = torch.from_numpy(rng.uniform(-_SPAN, _SPAN, self.states))
            e = torch.from_numpy(rng.standard_normal((self.batch, len(nu), self.states)))
            after = _RHO * z + nu * e
            bids = self.beta * (price(after) + after.exp()).mean(0)
            targets = bids.amax(0, keepdim=True) if biased else bids
            fits = [
                f.refitted(z[:, None], y, _STEPS, rng) for f, y in zip(fits, targets, strict=True)
            ]
            curve.append(price(shown))
        return torch.stack(curve)


def _figure(
    z: Tensor, truth: Tensor, prices: dict[str, Tensor], errors: dict[str, Tensor]
) -> Figure:
    figure, (left, right) = panels(("$z$", "price"), ("iteration", "largest error"))
    left.plot(z, truth, label="Fine grid", color="black", linestyle=":", zorder=3)
    for i, (name, label) in enumerate(_LABELS.items()):
        left.plot(z, prices[name][-1], label=label, **style(i))
        right.semilogy(range(1, len(errors[name]) + 1), errors[name], **style(i))
    legend(figure)
    return figure
