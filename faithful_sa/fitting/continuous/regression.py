"""Fits a `Network` to the levels and the slopes of some targets, by least squares."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous.equations import Equations, best_equations
from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.hidden_layer import Basis, first_layer, ridge_for_noise, trained
from faithful_sa.fitting.continuous.lookahead import Lookahead, later_change, later_constant
from faithful_sa.fitting.continuous.network import Layer, Network, Region, Unit
from faithful_sa.fitting.continuous.post_decision import Selection

_SLACK = 0.08  # the share of its range by which the network is trusted beyond the sample
# Paths may go a whole range beyond the sample. They may go farther, up to a limit, if a quadratic's
# error is below this one, in w's own units.
_TRUSTED_ERROR, _WIDEST_MARGIN = 3e-3, 10.0
_LOG_MARGIN = 0.5  # of a range on a logarithmic scale, where endless paths could run far
_LEAST_RIDGE = 2e-6  # keeps the hidden units from cancelling each other with huge outputs
_OUTPUT_PRIOR = 2.0  # the standard deviation of a hidden unit's output, before any data
_ROUNDING = 1e-13  # targets that differ by less than this share are one constant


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
    noisy: bool,
    rng: np.random.Generator,
) -> tuple[Network, float]:
    """Return the network, and its root mean squared error in its own units.

    Args:
        earlier: a hidden layer to start from, if it has the right shape.
        steps: of L-BFGS.
        noisy: whether the targets are means over draws, and not exact sums.
    """
    level, ahead = sample.targets.level, sample.lookahead
    is_flat = level.max() - level.min() <= _ROUNDING * level.abs().max()
    if is_flat or not len(sample.selection.columns):
        mean = level.mean().item()
        return Network.constant(mean + later_constant(Network.constant(mean), ahead)), 0.0
    equations = best_equations(sample.z, sample.targets)
    equations.reweigh(sample.z, sample.targets)

    side = equations.right_side(sample.targets, equations.centre)
    layer = first_layer(equations, side, _ridge(equations, side), earlier, rng)
    least_ridge = ridge_for_noise(equations, side, layer) if noisy else side.new_zeros(())
    ridge = _ridge(equations, side).maximum(least_ridge)
    layer = trained(equations, side, ridge, layer, steps)
    hidden = equations.probes.of_layer(layer)

    basis = Basis(equations, hidden, ridge)
    plain, rmse = _solved(sample, basis, layer, side, equations.unit)
    if ahead is None:
        return plain, rmse

    before = equations.slopes_in(side).median()
    side = side + later_change(basis, plain, ahead)
    # The first step multiplies w by about 1/(1 − β), and its unit must keep up.
    growth = (equations.slopes_in(side).median() / before).nan_to_num(1, 1).clamp(min=1)
    side, unit = side / growth, plain.unit._replace(size=plain.unit.size * growth)
    basis = Basis(equations, hidden, _ridge(equations, side).maximum(least_ridge))
    return _solved(sample, basis, layer, side, unit)


def _solved(
    sample: Sample, basis: Basis, layer: Layer, side: Tensor, unit: Unit
) -> tuple[Network, float]:
    """Return the best network with this layer's weights for a right side, and its error."""
    equations = basis.equations
    coefficients, output, residual = basis.solved(side)
    offset, quadratic = equations.parts(coefficients, unit)
    layer, region = layer._replace(output=output), _region(equations, side, sample.steered)
    coordinates = equations.frame.coordinates
    network = Network(sample.selection, coordinates, offset, unit, quadratic, layer, region)
    return network, residual.square().mean().sqrt().item()


def _ridge(equations: Equations, side: Tensor) -> Tensor:
    """Return the penalty on the hidden units' outputs that suits the quadratic's errors."""
    return equations.residual(side).square().mean() / _OUTPUT_PRIOR**2 + _LEAST_RIDGE


def _region(equations: Equations, side: Tensor, steered: Tensor) -> Region:
    """Return where the network is trusted. The better a quadratic fits, the farther that is."""
    low, high = equations.frame.u.aminmax(dim=0)
    error = equations.residual(side).square().mean().sqrt()
    margin = (_TRUSTED_ERROR / error).clamp(1, _WIDEST_MARGIN).item()
    room = (_LOG_MARGIN if equations.frame.coordinates.logged.any() else margin) * (high - low)
    slack = _SLACK * (high - low)
    square = equations.best_quadratic(side)[1].square.nan_to_num(0, 0, 0)
    values, vectors = torch.linalg.eigh((square + square.T) / 2)
    concave = (vectors * -values.abs()) @ vectors.T
    return Region(low - slack, high + slack, steered, room, concave)
