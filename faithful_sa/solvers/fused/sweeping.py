"""The compiled twin of a Gauss–Seidel sweep, up a grid's sites and then down them."""

import numpy as np

from faithful_sa.solvers.fused.compiling import Array, U, compiled


@compiled
def sweep(
    x: Array,
    source: Array,
    place: Array,
    chain: Array,
    starts: Array,
    columns: Array,
    entries: Array,
    left: Array,
    pivot: Array,
) -> None:
    sites, width = place.shape
    moved = np.empty(width)
    for turn in range(2 * sites):
        site = U(turn if turn < sites else 2 * sites - 1 - turn)
        for z in range(width):
            row, total = U(place[site, z]), 0.0
            for k in range(U(starts[row]), U(starts[row + U(1)])):
                total += entries[k] * x[U(columns[k])]
            moved[z] = total
        for z in range(width):
            row, total = U(place[site, z]), 0.0
            for other in range(width):
                total += chain[z, other] * moved[other]
            x[row] += (source[row] + left[row] * total - x[row]) / pivot[row]
