"""Compiled versions of the two splines of `program/continuation/`, which defines them.

They cover one line without a pole, and use the same names. A `line` has its grid, its stride and
its decay. Each table has an entry for each node, and the last is the `Tail.rate`.
"""

import math

import numpy as np

from faithful_sa.solvers.fused.compiling import Array, U, compiled, helper, inlined

Line = tuple[Array, int, float]


@helper
def _step_of(grid: Array, x: float, guess: int) -> int:
    """Return the step that x lies in, or the nearest. It is mostly at the guess or just above."""
    last = len(grid) - 2
    for low in range(guess, min(guess + 2, last) + 1):
        if grid[U(low)] <= x and (low == last or x < grid[U(low + 1)]):
            return low
    return min(max(int(np.searchsorted(grid, x, side="right")) - 1, 0), last)


@inlined
def _position(grid: Array, low: int, x: float) -> tuple[float, float, float]:
    """Return t, the width of the step, and how far x lies beyond the grid."""
    width = grid[U(low + 1)] - grid[U(low)]
    unclipped = (x - grid[U(low)]) / width
    t = 0.0 if unclipped < 0 else 1.0 if unclipped > 1 else unclipped
    return t, width, (unclipped - t) * width


@helper
def _extension(beyond: float, rate: float, decay: float) -> float:
    growth, power = beyond * rate, decay - 1
    if not growth > 0:
        return beyond
    return beyond * math.expm1(-power * math.log1p(growth)) / (-power * growth)


@compiled
def interpolant(first: Array, xs: Array, line: Line, tables: tuple[Array, ...]) -> Array:
    """Return the values of an `Interpolant`."""
    (grid, stride, decay), (values, slopes, bends, ratios, rates) = line, tables
    found, low = np.empty(len(xs)), 0
    for i, x in enumerate(xs):
        low = _step_of(grid, x, low)
        node, top = U(first[i] + low * stride), U(first[i] + (low + 1) * stride)
        t, _, beyond = _position(grid, low, x)
        rest = 1 - t
        value = t * rest * bends[node] / (rest + ratios[node] * t)
        value += rest * values[node] + t * values[top]
        if beyond != 0:
            value += _extension(beyond, rates[node], decay) * slopes[top if beyond > 0 else node]
        found[i] = value
    return found


@compiled
def tangent(
    first: Array, xs: Array, line: Line, tables: tuple[Array, ...], coupled: bool
) -> tuple[Array, Array]:
    """Return the corners of a `Tangent`, and three rows: its value, slope and curvature."""
    (grid, stride, decay), (values, slopes, thetas, falls, excesses, rates) = line, tables
    nodes, found, low = np.empty_like(first), np.empty((3, len(xs))), 0
    for i, x in enumerate(xs):
        low = _step_of(grid, x, low)
        nodes[i] = first[i] + low * stride
        node, top = U(nodes[i]), U(nodes[i] + stride)
        t, width, beyond = _position(grid, low, x)
        rest, per_width = 1 - t, 1 / width

        theta, fall, excess = thetas[node], falls[node], excesses[node]
        reciprocal = 1 / (theta * t + (1 - theta) * rest)
        early, late = theta * reciprocal, (1 - theta) * reciprocal
        m, m_rest, pace, bend = early * t, late * rest, early * late, theta * late
        hump, m_hump, lean, m_tilt = t * rest, m * m_rest, early - late, m - m_rest
        value = (m_hump * m_tilt + hump * lean) * excess + hump * fall * bend
        value += rest * values[node] + t * values[top]
        fallen, rate = fall * m * (theta + bend), fall * bend
        if coupled:
            fallen -= 6 * excess * pace * m_hump
            rate += 3 * excess * (m_tilt * pace + 2 * m_hump * lean)
        slope, curvature = slopes[node] - fallen * per_width, -2 * rate * pace * per_width**2

        if beyond != 0:
            value += _extension(beyond, rates[node], decay) * slopes[top if beyond > 0 else node]
            fade = 1 / (1 + beyond * rates[node])
            slope *= fade**decay
            curvature = -decay * slope * fade * rates[node]
        found[0, i], found[1, i], found[2, i] = value, slope, curvature
    return nodes, found
