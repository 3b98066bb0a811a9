"""The splines that hold w read the same in torch, in NumPy and compiled, with the right slopes."""

import math

import numpy as np
import pytest
import torch

from faithful_sa.program.continuation import skew
from faithful_sa.program.continuation.cells import Line, Pole
from faithful_sa.program.continuation.interpolant import Interpolant
from faithful_sa.program.continuation.slope_field import SlopeField
from faithful_sa.solvers import fused

GRID = torch.logspace(-3, 1, 12, dtype=torch.float64)
OTHER = torch.linspace(0.5, 4, 9, dtype=torch.float64)
LINES = {
    "one line": [Line(GRID + 0.5, 1)],
    "a fast decay": [Line(GRID + 0.5, 1, decay=3.5)],
    "a pole": [Line(GRID, 1, Pole(torch.tensor(0.0, dtype=torch.float64), -1.0))],
    "two lines": [Line(GRID + 0.5, len(OTHER)), Line(OTHER, 1)],
}


def example(lines):
    """Return two rough copies of −1/Σx, and points around them that include the knots."""
    rng = torch.Generator().manual_seed(0)
    total = sum(torch.meshgrid(*(line.grid for line in lines), indexing="ij")).flatten()
    layers = torch.stack([-1 / total, *[total**-2] * len(lines)]).repeat(1, 2)
    layers = layers * (1 + 0.02 * torch.rand(layers.shape, generator=rng, dtype=torch.float64))
    first = len(total) * torch.randint(2, (1, 50), generator=rng)
    xs = []
    for grid, *_ in lines:
        shares = torch.rand(3, 50, generator=rng, dtype=torch.float64)
        # With two lines, the derivative leaves out a small term above the grid.
        x = grid[0] / 2 + shares**3 * grid[-1] * (1.5 if len(lines) == 1 else 0.9)
        x[0, : len(grid)] = grid
        xs.append(x)
    return layers, first, xs


def readings(w, first, xs):
    tangent = SlopeField(w)(first, xs)
    return [w.fastest(first, xs), tangent.value, *tangent.slopes]


@pytest.mark.parametrize("start_up", [math.inf, 0], ids=["NumPy", "compiled"])
@pytest.mark.parametrize("lines", LINES.values(), ids=LINES)
def test_every_version_reads_the_same(lines, start_up, monkeypatch):
    monkeypatch.setattr(fused, "START_UP", start_up)
    layers, first, xs = example(lines)
    fast, tracked = (Interpolant(x, lines) for x in (layers, layers.clone().requires_grad_()))
    pairs = [*zip(readings(fast, first, xs), readings(tracked, first, xs), strict=True)]
    between_knots = first, [x[1:] for x in xs]  # the curvature jumps at a knot
    pairs.append([SlopeField(w)(*between_knots).curvature[0][0] for w in (fast, tracked)])
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected.detach(), rtol=1e-9, atol=1e-13)


@pytest.mark.parametrize("lines", LINES.values(), ids=LINES)
def test_the_derivative_in_w_is_that_of_autograd(lines):
    layers, first, xs = example(lines)
    tangent = SlopeField(Interpolant(layers, lines))(first, xs)
    leaf = layers.clone().requires_grad_()
    for layer, reading in enumerate(readings(Interpolant(leaf, lines), first, xs)[1:]):
        (expected,) = torch.autograd.grad(reading.sum(), leaf, retain_graph=True)
        found = np.zeros(layers.numel())
        for offset, x in tangent.derivative(layer).items():
            np.add.at(found, (tangent.corner + offset).clip(0, len(found) - 1), x)
        np.testing.assert_allclose(found, expected.flatten(), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("lines", LINES.values(), ids=LINES)
def test_a_skew_that_is_fitted_in_pieces_is_the_same(lines, monkeypatch):
    layers, first, xs = example(lines)

    def read():
        tangent = SlopeField(Interpolant(layers, lines))(first, xs)
        return [tangent.value, *tangent.slopes, *tangent.derivative(1).values()]

    whole = read()
    monkeypatch.setattr(skew, "_MOST_AT_ONCE", 4)
    for found, expected in zip(read(), whole, strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-12)
