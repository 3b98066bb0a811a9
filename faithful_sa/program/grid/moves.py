"""Where the best choices lead: a sparse matrix M between nodes, with the Markov states left still.

The derivative of u ↦ u′ is J = P·M, where P moves the Markov states and is never formed.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.markov.kernel import matrix_of
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Grid, Points, ravelled, size
from faithful_sa.program.grid.links import summed
from faithful_sa.program.grid.step import Step
from faithful_sa.program.model.functions import Function
from faithful_sa.program.variables import Markov

_RARE = 1e-6  # a smaller chance of leaving the grid is not worth a warning
_BEYOND = 1e-6  # of the grid's spacing, so that rounding is not taken for leaving


def taken(D: Decoder, w: Tensor, policy: Tensor) -> Iterator[tuple[Points, Tensor, Tensor]]:
    """The choices that are made, in pieces: their points, probabilities and flat nodes."""
    grid, smooth = D.grid, D.model.scale is not None
    cost = max(D.cost, D.split.whole.cost(grid)) * (D.count if smooth else 1)
    for piece, points in grid.pieces(grid.cells, cost):
        if smooth:
            menu = D.menu(points)
            points, share = menu.points, D.shares(menu.values(w), D.dim(menu))
        else:
            points, share = D.choosing(points, policy[piece]), torch.ones((), dtype=torch.float64)
        yield points, share, ravelled(points.index, grid.nodes)


@torch.no_grad()
def moves(D: Decoder, step: Step, w: Tensor, policy: Tensor) -> scipy.sparse.csr_array:
    """M, with the shocks averaged out."""
    grid, shape = D.grid, (size(D.grid.nodes),) * 2
    return summed(
        step.links(grid, points).matrix(rows, share * grid.chance(points), shape)
        for points, share, rows in taken(D, w, policy)
    )


@dataclass(frozen=True, eq=False)
class Product:
    """d ↦ P M d, or its transpose. It is in NumPy, as are the Krylov methods that call it."""

    E: Encoder
    M: scipy.sparse.csr_array
    backward: bool = False

    def __call__(self, d: Tensor) -> Tensor:
        f = d.detach().double().numpy()
        f = self.M.T @ self._moved(f, True) if self.backward else self._moved(self.M @ f, False)
        return torch.from_numpy(f).to(d)

    def spread(self, mass: Tensor) -> Tensor:
        """The law of the next node, mass · M · P."""
        return torch.from_numpy(self._moved(self.M.T @ mass.numpy(), True))

    def transposed(self) -> "Product":
        return replace(self, backward=not self.backward)

    @cached_property
    def _factors(self) -> list[tuple[Any, int]]:
        """Each Markov state's matrix, and the entries that lie between two of its values."""
        lengths = list(self.E.grid.nodes.values())
        matrices = {axis: matrix_of(P) for axis, P in self.E.chains.items()}
        return [
            (P.numpy() if isinstance(P, Tensor) else P, math.prod(lengths[axis:][1:]))
            for axis, P in matrices.items()
        ]

    def _moved(self, f: np.ndarray, transposed: bool) -> np.ndarray:
        for P, stride in self._factors:
            rows = f.reshape(-1, P.shape[0], stride).swapaxes(1, 2)
            moved = rows.reshape(-1, P.shape[0]) @ (P if transposed else P.T)
            f = moved.reshape(rows.shape).swapaxes(1, 2)
        return f.reshape(-1)


def chain_matrix(grid: Grid) -> scipy.sparse.csr_array:
    """P, formed after all, for the work that needs its entries."""
    factors = [
        scipy.sparse.csr_array(matrix_of(state.P))
        if isinstance(state, Markov)
        else scipy.sparse.eye_array(grid.nodes[name])
        for name, state in grid.model.states.items()
    ]
    return reduce(scipy.sparse.kron, factors, scipy.sparse.eye_array(1)).tocsr()


def jacobian(E: Encoder, M: scipy.sparse.csr_array) -> Scaled | Product:
    return Product(E, M) if E.chains else Scaled(1, M)


@torch.no_grad()
def remarks(D: Decoder, w: Tensor, policy: Tensor) -> tuple[list[str], list[str]]:
    """A note if next states are interpolated, and a warning for each grid the policy leaves."""
    grid, model, step = D.grid, D.model, D.split.whole
    between, doubts = [], []
    for name, function in model.transitions.items():
        values = grid.tables[name]
        slack = _BEYOND * (values.diff().min() if len(values) > 1 else 1)
        low, high = values[0] - slack, values[-1] + slack

        def beyond(x: Tensor, low: Tensor = low, high: Tensor = high) -> Tensor:
            return (x < low) | (x > high)

        # Its own arguments are often few, and then settle the matter without the policy.
        own = {n: length for n, length in (grid.axes | grid.choices).items() if n in function.names}
        small = size(own) <= size(grid.axes) and set(own) == set(function.names)
        if small and all(torch.isin(function(p), values).all() for _, p in grid.pieces(own)):
            continue
        if model.values[name].frac().any() or not _whole_results(D, name):
            between.append(name)
        leaving, example = torch.zeros(size(grid.nodes), dtype=torch.float64), ""
        parts = [f for f in (function, step.beta, step.ends) if isinstance(f, Function)]
        noise = [n for n in step.noise if any(n in f.names for f in parts)]
        for points, share, rows in taken(D, w, policy):
            noisy, chance = grid.with_noise(points, noise)
            x = function(noisy)
            if not (out := beyond(x)).any():
                continue
            weight = step.discounted(chance * share * grid.chance(points), noisy)
            assert weight is not None
            if model.horizon is not None and isinstance(model.terminal, Tensor):
                out = out & (points["t"] < model.horizon - 1)
            out = out & (weight > 0)
            mass, rows = torch.broadcast_tensors(out * chance * share * grid.chance(points), rows)
            leaving.index_add_(0, rows.reshape(-1), mass.reshape(-1))
            if not example and out.any():
                point = noisy.one(out)
                example = (
                    f"{function(point).item():.6g} from {model.described(point, function.names)}"
                )
        if count := int((leaving > _RARE).sum()):
            doubts.append(
                f"The chosen policy leaves the grid of {name}, [{values[0]:g}, {values[-1]:g}], "
                f"at {count:,} of {len(leaving):,} states: it reaches {example}. That counts as "
                "the nearest end. Widen the grid, or clamp the transition if this is meant."
            )
    note = (
        f"The bound is for the grid problem, in which the next {' and '.join(between)} is shared "
        "between its neighbours on the grid."
    )
    return [note] if between else [], doubts


def _whole_results(D: Decoder, name: str) -> bool:
    """Whether a grid of whole numbers has no gaps, and the transition gives whole numbers."""
    grid, function = D.grid, D.model.transitions[name]
    if (grid.tables[name].diff() != 1).any() or set(function.names) - set(D.model.values):
        return False
    own = {n: len(grid.tables[n]) for n in function.names}
    return not any(function(p).nan_to_num().frac().any() for _, p in grid.pieces(own))
