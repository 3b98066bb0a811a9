"""Fits a `Network` to the levels and the slopes of some targets, by least squares.

The `equations` are linear in all but the hidden layer's weights. L-BFGS moves those, and the rest
is solved exactly at each of its steps. That is the method of variable projection, which needs no
step size.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from faithful_sa.fitting.continuous.equations import Equations, Sloped, best_equations
from faithful_sa.fitting.continuous.network import Layer, Network, Region
from faithful_sa.fitting.continuous.post_decision import Selection

_UNITS_AN_INPUT, _MOST_UNITS = 24, 64  # of the hidden layer
_GENTLE, _SHARP = 2.0, 4.0  # lengths of their first weights: a sigmoid bends over about 2 units
_WEIGHT_PRIOR = 4.0  # the standard deviation of a hidden unit's weights, before any data
_SLACK = 0.08  # the share of its range by which the network is trusted beyond the sample
# A quadratic with this error, in w's own units, is trusted for a whole range, and one with less
# error for more, up to a limit.
_TRUSTED_ERROR, _WIDEST_MARGIN = 3e-3, 10.0
_LOG_MARGIN = 0.5  # at most, on a logarithmic scale, where endless paths could run far
_LEAST_RIDGE = 2e-6  # keeps the units from cancelling each other with huge outputs
_OUTPUT_PRIOR = 2.0  # and of its output
_RIDGES = torch.logspace(-6, 4, 21, dtype=torch.float64)  # that are tried for noisy targets
_ROUNDING = 1e-13  # targets that differ by less than this share are one constant
_GROWING = 3.0  # a series is cut where its terms are so many times their smallest
_FADED = 1e-3  # or where they have shrunk by this factor


class Lookahead(NamedTuple):
    """How a change in w comes back to the targets, through a few outcomes of the next period.

    Attributes:
        residual: the targets less the w that they were made from.
        z, discount: the next post-decision state under the policy, and the factor of w
            there, times the outcome's chance. Their axes are (outcome, row).
        periods: the most that the change is followed for.
    """

    residual: Sloped
    z: Sloped
    discount: Tensor
    periods: int


class Sample(NamedTuple):
    """Targets at some rows.

    Attributes:
        selection, z: how the post-decision state is computed, and its values.
        steered: which of its entries the continuous choices move.
    """

    selection: Selection
    z: Sloped
    steered: Tensor
    targets: Sloped
    lookahead: Lookahead | None


def regress(
    sample: Sample,
    *,
    earlier: Layer,
    steps: int,
    margin: float,
    noisy: bool,
    rng: np.random.Generator,
) -> tuple[Network, float]:
    """Return the network, and its root mean squared error in its own units.

    Args:
        earlier: a hidden layer to start from, if it has the right shape.
        steps: of L-BFGS.
        margin: between the sample and the wall, as a share of the sample's range.
        noisy: whether the targets are means over draws, and not exact sums.
    """
    level = sample.targets.level
    is_flat = level.max() - level.min() <= _ROUNDING * level.abs().max()
    if is_flat or not len(sample.selection.columns):
        return Network.constant(level.mean().item() + _later_constant(sample.lookahead)), 0.0
    equations = best_equations(sample.z, sample.targets)
    equations.reweigh(sample.z, sample.targets)
    if sample.lookahead is not None and equations.frame.coordinates.logged.any():
        margin = min(margin, _LOG_MARGIN)
    side, u = equations.right_side(sample.targets, equations.centre), equations.frame.u
    ridge, region = _ridge_and_region(equations, side, sample.steered, margin)
    layer = _first_layer(u, earlier, rng)
    least_ridge = _ridge_for_noise(equations, side, layer) if noisy else side.new_zeros(())
    ridge = ridge.maximum(least_ridge)
    layer = _trained(equations, side, ridge, layer, steps)
    hidden, unit = equations.probes.of_layer(layer), equations.unit
    if sample.lookahead is not None:
        before, basis = equations.slopes_in(side).median(), _Basis(equations, hidden, ridge)
        side = side + _later_change(basis, layer, region, sample.lookahead)
        growth = (equations.slopes_in(side).median() / before).nan_to_num(1, 1).clamp(min=1)
        side, unit = side / growth, unit._replace(size=unit.size * growth)
        ridge, region = _ridge_and_region(equations, side, sample.steered, margin)
        ridge = ridge.maximum(least_ridge)

    coefficients, output, residual = _Basis(equations, hidden, ridge).solved(side)
    offset, quadratic = equations.parts(coefficients, unit)
    network = Network(
        sample.selection,
        equations.frame.coordinates,
        offset,
        unit,
        quadratic,
        layer._replace(output=output),
        region,
    )
    return network, residual.square().mean().sqrt().item()


def _ridge_and_region(
    equations: Equations, side: Tensor, steered: Tensor, margin: float
) -> tuple[Tensor, Region]:
    """Return the penalty on the hidden units' outputs, and where the network is trusted.

    Both follow from the variance of the quadratic's errors. That is the right penalty for outputs
    that are of order 1 before any data. And the smaller it is, the safer is an extrapolation.
    """
    variance, (low, high) = (
        equations.residual(side).square().mean(),
        equations.frame.u.aminmax(dim=0),
    )
    if equations.frame.coordinates.logged.any():
        room = margin * (high - low)
    else:
        room = (_TRUSTED_ERROR / variance.sqrt()).clamp(margin, _WIDEST_MARGIN) * (high - low)
    coefficients = equations.coefficients(equations.projected(side[:, None]))[:, 0]
    square = equations.parts(coefficients, equations.unit)[1].square.nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh((square + square.T) / 2)
    concave, slack = (vectors * values.clamp(max=0)) @ vectors.T, _SLACK * (high - low)
    return variance / _OUTPUT_PRIOR**2 + _LEAST_RIDGE, Region(
        low - slack, high + slack, steered, room, concave
    )


def _ridge_for_noise(equations: Equations, side: Tensor, layer: Layer) -> Tensor:
    """Return the penalty on these units' outputs that has the highest marginal likelihood.

    It is large if they would fit only noise, which a `Lookahead` multiplies by about 1/(1 − β).
    """
    hidden, residual = equations.probes.of_layer(layer), equations.residual(side)
    overlap = equations.projected(hidden)
    values, vectors = torch.linalg.eigh(
        (hidden.T @ hidden - overlap.T @ overlap).nan_to_num(0, 0, 0)
    )
    values, ridges = values.clamp(min=0), _RIDGES[:, None]
    explained = ((residual @ hidden @ vectors).square() / (values + ridges)).sum(1)
    left = (residual.square().sum() - explained).clamp(min=torch.finfo(side.dtype).tiny)
    return _RIDGES[(len(side) * left.log() + (values / ridges).log1p().sum(1)).argmin()]


class _Basis:
    """The quadratic's columns and those of some hidden units, made orthonormal.

    `ridge` is the penalty on the outputs of those units.
    """

    @torch.no_grad()
    def __init__(self, equations: Equations, hidden: Tensor, ridge: Tensor) -> None:
        self.equations, self._hidden, self._overlap = equations, hidden, equations.projected(hidden)
        gram = hidden.T @ hidden - self._overlap.T @ self._overlap
        gram.diagonal().add_(ridge)
        self._factor = torch.linalg.cholesky_ex(gram).L

    def projected(self, columns: Tensor) -> Tensor:
        """Return the projections of columns on the basis."""
        on_quadratic = self.equations.projected(columns)
        rest = self._hidden.T @ columns - self._overlap.T @ on_quadratic
        return torch.cat([on_quadratic, solve_triangular(self._factor, rest, upper=False)])

    def coefficients(self, projections: Tensor) -> tuple[Tensor, Tensor]:
        """Return the quadratic's coefficients and the units' outputs, for one projection."""
        on_quadratic, rest = projections[:, None].tensor_split([len(self._overlap)])
        output = solve_triangular(self._factor.T, rest, upper=True)
        return self.equations.coefficients(on_quadratic - self._overlap @ output)[:, 0], output[
            :, 0
        ]

    @torch.no_grad()
    def solved(self, side: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the same for a right side, and its residuals."""
        quadratic, output = self.coefficients(self.projected(side[:, None])[:, 0])
        return quadratic, output, side - self.equations.design @ quadratic - self._hidden @ output


def _later_change(basis: _Basis, layer: Layer, region: Region, ahead: Lookahead) -> Tensor:
    """Return what the targets would gain, if w went on being fitted to them under this policy.

    The residual r changes w by its projection on the basis. That changes the targets in turn, and
    so on: r + M r + M² r + …, for a small matrix M. The sum is 0 at the fixed point. Away from it,
    it makes the step Newton's, so the number of passes need not grow with 1/(1 − β).
    """
    equations, units = basis.equations, len(layer.bias)
    rows, columns = equations.design.shape
    design = equations.design.new_zeros(columns + units, rows).T
    for outcome, discount in enumerate(ahead.discount):
        z = ahead.z.take(outcome)
        u = equations.frame.coordinates(z.level).clamp(
            region.low - region.room, region.high + region.room
        )
        probes = equations.probes_at(z, u, discount)
        probes.add_quadratic(design[:, :columns])
        design[:, columns:] += probes.of_layer(layer)

    returns = basis.projected(design)
    term = total = basis.projected(equations.right_side(ahead.residual)[:, None])[:, 0]
    first = smallest = term.norm()
    for _ in range(ahead.periods):
        term = returns @ torch.cat(basis.coefficients(term))
        smallest = smallest.minimum(size := term.norm())
        if not _FADED * first < size <= _GROWING * smallest:
            break
        total = total + term
    return design @ torch.cat(basis.coefficients(total))


def _later_constant(ahead: Lookahead | None) -> float:
    """Return the same for a w that is one number."""
    if ahead is None:
        return 0.0
    discounts = ahead.discount.sum(0).mean() ** torch.arange(1, ahead.periods + 1)
    return (ahead.residual.level.mean() * discounts.sum()).item()


def _first_layer(u: Tensor, earlier: Layer, rng: np.random.Generator) -> Layer:
    """Return the earlier layer if it fits, or random units that each bend at one row."""
    inputs = u.shape[1]
    units = min(_UNITS_AN_INPUT * inputs, _MOST_UNITS)
    if earlier.weights.shape == (inputs, units):
        return earlier
    # Every second unit bends more sharply, which pays only where the inputs are few.
    sharpness = _GENTLE + _SHARP / inputs * (torch.arange(units) % 2)
    weights = sharpness * torch.from_numpy(rng.standard_normal((inputs, units))) / inputs**0.5
    centres = u[torch.from_numpy(rng.integers(len(u), size=units))]
    return Layer(weights, -(centres.T * weights).sum(0), u.new_zeros(units))


def _trained(equations: Equations, side: Tensor, ridge: Tensor, layer: Layer, steps: int) -> Layer:
    """Return the layer after some steps towards the mode of its weights' posterior."""
    weights, bias = (x.clone().requires_grad_() for x in (layer.weights, layer.bias))
    optimiser = torch.optim.LBFGS([weights, bias], max_iter=steps, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        hidden = equations.probes.of_layer(Layer(weights, bias, layer.output))
        _, output, residual = _Basis(equations, hidden, ridge).solved(side)
        # The coefficients are at their best, so the gradient need not follow their change.
        fitted = hidden @ output
        squares = (residual - (fitted - fitted.detach())).square().sum()
        squares = squares + ridge * (1 + output.square().sum())
        value = squares.log() + (weights / _WEIGHT_PRIOR).square().sum() / len(residual)
        value.backward()
        return value.detach()

    optimiser.step(loss)
    if not (weights.isfinite().all() and bias.isfinite().all()):
        return layer
    return Layer(weights.detach(), bias.detach(), layer.output)
