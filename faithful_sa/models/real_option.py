"""When to enter a market (Section 2 of the paper). z is persistent, and ξ is drawn afresh.

    (E v)(z)    = Σ v(z, ξ) φ(ξ)
    (D w)(z, ξ) = max{π(z, ξ), −c(z, ξ) + β(z, ξ) Σ w(z′) Q(z, z′)}

T's differences are bounded by L = β̂·Q, where β̂ is the mean of β under φ. So β may exceed 1 in
places, as long as the spectral radius of L is below 1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned, labelled, product
from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import Array, operand, with_start_axes
from faithful_sa.core.labels import same
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline
from faithful_sa.core.system import System
from faithful_sa.core.tables import Table
from faithful_sa.markov import spectral
from faithful_sa.markov.convert import as_square_kernel, as_weights
from faithful_sa.markov.kernel import Kernel, as_rows
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.markov.validation import one_warning
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.models.shock_grid import Field, ShockGrid, SortedPayoff
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import Drawn, NodeDecoder, Problem, Source

_NUMBERS_PER_STATE = 12  # that the model and a solver hold at once


class OptionPrimitives(NamedTuple):
    kernel: Kernel
    grid: ShockGrid
    payoff: Field
    discount: Field
    cost: Field


class RealOption(FixedParameters, System):
    """The option to enter a market, with Z persistent states and E values of a transitory shock.

    v has shape (Z, E), and w has shape (Z,). Solving for w never forms the (Z, E) grid. It is
    fastest if `payoff` shares no shock with `discount` and `cost`.

    Args:
        kernel: the transition matrix Q of the persistent state. For several persistent components,
            pass a `KroneckerKernel`.
        shock_weights: the probabilities of the shock, or a list of them for several components.
        payoff, discount, cost: the payoff π from entering, the discount factor β ≥ 0, and the cost
            c of waiting. Each is a number, an array, or a function of the flat indices `(z, xi)`.
            An array has shape (Z, E), or one axis for each persistent component and then for each
            transitory one. An axis on which it does not depend has size 1.
    """

    @fixes()
    def __init__(
        self,
        *,
        kernel: Array,
        shock_weights: Array,
        payoff: Array,
        discount: Array,
        cost: Array = 0.0,
    ) -> None:
        states = Axis()
        with one_warning():
            self._Q = Q = as_square_kernel(kernel, "kernel", states)
            weights, shocks = _shock_components(shock_weights)
        self._axes = (states, shocks)
        payoff = _on_grid(payoff, "payoff", states, shocks)
        discount = _on_grid(discount, "discount", states, shocks)
        cost = _on_grid(cost, "cost", states, shocks)
        factors = Q.factors if isinstance(Q, KroneckerKernel) else [Q]
        self._grid = grid = ShockGrid([factor.shape[0] for factor in factors], weights)
        require_memory(
            _NUMBERS_PER_STATE * Q.shape[0], f"A model with {Q.shape[0]:,} persistent states"
        )
        self._payoff, self._cost = Field(payoff, "payoff", grid), Field(cost, "cost", grid)
        self._discount = Field(discount, "discount", grid, negative=False)
        with torch.no_grad():
            parts = [(grid.average(b), b.max().item()) for b in self._discount.blocks()]
        self._mean_discount = torch.cat([mean for mean, _ in parts])
        horizon = spectral.horizon(lambda f: self._mean_discount * Q.expect(f), Q.shape[0])
        if horizon is None:
            raise ValueError(
                "The value of waiting is not finite: the mean discount times kernel has spectral "
                f"radius {self.spectral_radius():.6g}, which must be below 1. Lower discount."
            )
        self._horizon, most = horizon, self._mean_discount.max().item()
        super().__init__(
            start=torch.zeros_like(self._mean_discount),
            modulus=most if most < 1 else None,
            decoder_modulus=max(top for _, top in parts),
        )
        self.start_axes = (states,)
        self._waiting_shocks = torch.broadcast_shapes(self._discount.shocks, self._cost.shocks)
        self._sorted = self._sorted_payoff()

    def _sorted_payoff(self) -> tuple[SortedPayoff, Tensor, Tensor] | None:
        """Return the sorted payoff with all discounts and costs, if that fast path applies.

        It does if all three are tables, and the payoff has shocks that waiting does not depend on.
        """
        sizes = zip(self._payoff.shocks, self._waiting_shocks, strict=True)
        shares_no_shock = all(1 in pair for pair in sizes)
        are_tables = all(f.table is not None for f in (self._payoff, self._discount, self._cost))
        if not (shares_no_shock and are_tables and math.prod(self._payoff.shocks) > 1):
            return None
        z = torch.arange(self._Q.shape[0])
        return SortedPayoff(self._payoff, self._grid), self._discount.block(z), self._cost.block(z)

    def encode(self, v: Array) -> Tensor:
        """Return the mean of v over the shocks."""
        v = operand(v, self._grid.shape, "v", self._axes)
        return self._grid.average(v.unflatten(-1, self._grid.transient))

    def decode(self, w: Array, *, states: Array | None = None) -> Tensor:
        """Return Dw with shape (..., Z, E), or only its rows for the given persistent `states`."""
        return self._grid.flat(torch.maximum(*self._options(self._continuation(w), states)))

    def should_enter(self, w: Array, *, states: Array | None = None) -> Tensor:
        """Return where entering is at least as good as waiting. `states` is as in `decode`."""
        return self._grid.flat(
            torch.ge(*self._options(self._continuation(self._given_w(w)), states))
        )

    def T(self, w: Array) -> Tensor:
        """Return E(Dw), computed for a few states at a time."""
        return self._mean_value(self._continuation(w))

    def spectral_radius(self) -> float:
        """Return the spectral radius of Q times the discount factor's mean over the shocks."""
        return self._Q.spectral_radius(self._mean_discount)

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return an unbiased oracle. It iterates on the continuation value Qw, of shape (Z,)."""
        Z, E = self._grid.shape
        horizon = spectral.horizon(lambda f: self._Q.expect(self._mean_discount * f), Z)
        fields = (self._payoff, self._discount, self._cost)
        decoder = _Entry(self._grid, fields, self._options)
        problem = Problem(
            start=self.start,
            beta=1 - 1 / max(horizon or self._horizon, 1),
            nodes=Z * E,
            source=_Shocks(self._Q, self._grid, decoder),
            decoder=decoder,
            exact=self._next_continuation,
            contracts=self.decoder_modulus < 1,
            size_of_v=Z * E,
        )
        return with_start_axes(UnbiasedOracle(problem, batch, stratified), self.start_axes)

    def as_primitives(self) -> OptionPrimitives:
        """Return its numbers, for the studies that write S out."""
        return OptionPrimitives(self._Q, self._grid, self._payoff, self._discount, self._cost)

    def outline(self) -> Outline:
        return Outline(
            axes=dict(zip(("state", "shock"), self._grid.shape, strict=True)),
            facts=(f"mean discount up to {self._mean_discount.max().item():.6g}",),
            decide=lambda w: {"enter": self.should_enter(w)},
            labels={"state": self._axes[0].labels, "shock": self._axes[1].labels},
        )

    def as_equation(self) -> Equation:
        return replace(Equation.of(self.T, self._horizon), gain=self.decoder_modulus, convex=True)

    def _continuation(self, w: Array) -> Tensor:
        return self._Q.expect(operand(w, self.start.shape, "w", self.start_axes))

    def _next_continuation(self, Qw: Tensor) -> Tensor:
        return self._Q.expect(self._mean_value(Qw))

    def _waiting(self, Qw: Tensor, z: Tensor) -> Tensor:
        """Return the value of waiting in the states z, given the continuation value Qw."""
        ahead = Qw[..., z].view(*Qw.shape[:-1], len(z), *[1] * len(self._grid.transient))
        return self._discount.block(z).to(Qw) * ahead - self._cost.block(z).to(Qw)

    def _options(self, Qw: Tensor, states: Array | None = None) -> tuple[Tensor, Tensor]:
        """Return the values of entering and of waiting, given the continuation value Qw."""
        z = (
            torch.arange(Qw.shape[-1])
            if states is None
            else as_rows(states, self._Q, "states", self._axes[0]).view(-1)
        )
        size = Qw[..., 0].numel() * len(z) * self._grid.shape[1]
        require_memory(2 * size, "v", "Decode some states alone, with decode(w, states=...)")
        return self._payoff.block(z).to(Qw), self._waiting(Qw, z)

    def _mean_value(self, Qw: Tensor) -> Tensor:
        """Return the mean over the shocks of the better option, given the continuation value."""
        grid, batch = self._grid, Qw[..., 0].numel()
        if self._sorted is not None:
            payoff, discount, cost = self._sorted
            discount, cost = discount.to(Qw.device), cost.to(Qw.device)
            waiting = discount * Qw.view(*Qw.shape, *[1] * len(grid.transient)) - cost
            mean = payoff.mean_max(waiting.movedim(Qw.ndim - 1, 0)).movedim(0, Qw.ndim - 1)
            return grid.average(mean).to(Qw)
        width = math.prod(torch.broadcast_shapes(self._payoff.shocks, self._waiting_shocks))
        # Written into one tensor: small results kept between large temporaries fragment the heap.
        mean = torch.empty_like(Qw)
        for z in grid.chunks(width * batch):
            best = torch.maximum(self._payoff.block(z).to(Qw), self._waiting(Qw, z))
            mean[..., z] = grid.average(best)
        return mean


def _shock_components(value: Array) -> tuple[list[Tensor], Axis]:
    """Return the weights of each component, and the flat axis of all of them."""
    first = value[0] if isinstance(value, list | tuple) and value else None
    parts = {"shock_weights": value}
    if isinstance(first, list | tuple | Table) or getattr(first, "ndim", 0) > 0:
        parts = {f"shock_weights[{i}]": part for i, part in enumerate(value)}
    axes = {name: Axis() for name in parts}
    weights = [as_weights(part, name, axes[name]) for name, part in parts.items()]
    return weights, product(list(axes.values()), "shock_weights")


def _on_grid(value: Array, name: str, states: Axis, shocks: Axis) -> Array:
    """Return a labelled π, β or c in the grid's order. A Series goes with its labels' axis."""
    table = labelled(value, name)
    if table is None:
        return value
    if table.values.ndim != 1:
        return aligned(table, name, [states, shocks])
    by_state, by_shock = (axis.named and same(table.rows, axis.labels) for axis in (states, shocks))
    if by_state == by_shock:  # the labels do not tell, but the length may
        by_state, by_shock = (len(table.values) == axis.size for axis in (states, shocks))
    if by_state and by_shock:
        return table.values
    if by_shock:
        return aligned(table, name, [shocks])[None]
    return aligned(table, name, [states])[:, None]


@dataclass(frozen=True, eq=False)
class _Entry(NodeDecoder):
    """For y = Q w, node (z′, ξ′) has value max{π, −c + β y(z′)}. The draw is outside the max."""

    grid: ShockGrid
    fields: tuple[Field, Field, Field]  # π, β and c
    options: Callable[[Tensor], tuple[Tensor, Tensor]]  # the values of entering and of waiting
    decided_at: Tensor | None = None  # the y that decides, if not the iterate itself
    affine = False

    def prepare(self, w: Tensor) -> Tensor:
        return w.clone(memory_format=torch.contiguous_format)

    def lookup(self, prepared: Tensor, node: Tensor) -> Tensor:
        Z, E = self.grid.shape
        state = node // E
        z, xi = (state % Z).long(), (node - state * E).long()
        payoff, beta, cost = (field.at(z, xi).detach().to(prepared) for field in self.fields)
        wait = beta * prepared.view(-1).index_select(0, state) - cost
        if self.decided_at is None:
            return torch.maximum(payoff, wait)
        return torch.where(payoff >= beta * self.decided_at[z] - cost, payoff, wait)

    @torch.no_grad()
    def value(self, w: Tensor) -> Tensor:
        enter, wait = self.options(w)
        rival = wait if self.decided_at is None else self.options(self.decided_at)[1]
        return self.grid.flat(torch.where(enter >= rival, enter, wait))

    def bounding(self, w: Tensor, *, upper: bool) -> NodeDecoder:
        return replace(self, decided_at=None if upper else w)


@dataclass(frozen=True, eq=False)
class _Shocks(Source):
    """Draws the next persistent state and fresh shocks. A node is the pair of them."""

    Q: Kernel
    grid: ShockGrid
    decoder: _Entry

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        states = self.Q.sampler(entries)
        shocks = KroneckerKernel([phi[None] for phi in self.grid.weights]).sampler(0 * entries)
        return lambda noise: Drawn(states(noise).long() * self.grid.shape[1] + shocks(noise))

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        v = self.decoder.value(g)
        return self.Q.highest(v.amax(-1)) + self.Q.highest(-v.amin(-1))
