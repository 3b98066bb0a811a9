"""Fits the hidden layer to what a quadratic leaves of the `equations`.

They are linear in all but the hidden layer's weights. L-BFGS moves those, and the rest is solved
exactly at each of its steps. That is the method of variable projection, which needs no step size.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.linalg import solve_triangular

from faithful_sa.fitting.continuous.equations import Equations
from faithful_sa.fitting.continuous.network import Layer

_UNITS_AN_INPUT, _MOST_UNITS = 24, 64
_GENTLE, _SHARP = 2.0, 4.0  # lengths of their first weights: a sigmoid bends over about 2 units
_WEIGHT_PRIOR = 4.0  # the standard deviation of a hidden unit's weights, before any data
_RIDGES = torch.logspace(-6, 4, 21, dtype=torch.float64)  # that are tried for noisy targets


class Basis:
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
        quadratic = self.equations.coefficients(on_quadratic - self._overlap @ output)
        return quadratic[:, 0], output[:, 0]

    @torch.no_grad()
    def solved(self, side: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the same for a right side, and its residuals."""
        quadratic, output = self.coefficients(self.projected(side[:, None])[:, 0])
        return quadratic, output, side - self.equations.design @ quadratic - self._hidden @ output


def ridge_for_noise(equations: Equations, side: Tensor, layer: Layer) -> Tensor:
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


def first_layer(
    equations: Equations, side: Tensor, ridge: Tensor, earlier: Layer, rng: np.random.Generator
) -> Layer:
    """Return the earlier layer or a random one, whichever fits better."""
    fresh = _random_layer(equations, rng)
    if earlier.weights.shape != fresh.weights.shape:
        return fresh

    def error(layer: Layer) -> float:
        hidden = equations.probes.of_layer(layer)
        _, output, residual = Basis(equations, hidden, ridge).solved(side)
        return (residual.square().sum() + ridge * output.square().sum()).nan_to_num(math.inf).item()

    return min(earlier, fresh, key=error)


def _random_layer(equations: Equations, rng: np.random.Generator) -> Layer:
    """Return random units that each bend at one row, mostly where a quadratic fits worst."""
    u, inputs = equations.frame.u, equations.frame.u.shape[1]
    units = min(_UNITS_AN_INPUT * inputs, _MOST_UNITS)
    # A choice that matters little, such as a portfolio, is lost if each unit bends sharply in it.
    # So each direction gets weights that go as the root of the size of the errors along it.
    emphasis = equations.directions.norm(dim=1, keepdim=True)
    axes = equations.directions / emphasis / emphasis.sqrt()
    weights = axes.T @ torch.from_numpy(rng.standard_normal((inputs, units))) / axes.norm()
    # Every second unit bends more sharply, which pays only where the inputs are few.
    weights *= _GENTLE + _SHARP / inputs * (torch.arange(units) % 2)
    centres = u[torch.from_numpy(rng.integers(len(u), size=units))]
    return Layer(weights, -(centres.T * weights).sum(0), u.new_zeros(units))


def trained(equations: Equations, side: Tensor, ridge: Tensor, layer: Layer, steps: int) -> Layer:
    """Return the layer after some steps towards the mode of its weights' posterior."""
    weights, bias = (x.clone().requires_grad_() for x in (layer.weights, layer.bias))
    optimiser = torch.optim.LBFGS([weights, bias], max_iter=steps, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        hidden = equations.probes.of_layer(Layer(weights, bias, layer.output))
        _, output, residual = Basis(equations, hidden, ridge).solved(side)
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
