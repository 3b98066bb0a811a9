"""When to enter a market (Section 2 of the paper). z is persistent, and ξ is drawn afresh.

    (E v)(z)    = Σ v(z, ξ) φ(ξ)
    (D w)(z, ξ) = max{π(z, ξ), −c(z, ξ) + β(z, ξ) Σ w(z′) Q(z, z′)}

T's differences are bounded by L = β̂·Q, where β̂ is the mean of β under φ. So β may exceed 1 in
places, as long as the spectral radius of L is below 1.
"""

import copy
import math
from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import Array, operand
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.system import System
from faithful_sa.core.transitions import Source, TransitionOracle
from faithful_sa.markov import spectral
from faithful_sa.markov.convert import as_square_kernel, as_weights
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.markov.validation import one_warning
from faithful_sa.models.shock_grid import Field, Grid, SortedPayoff


class RealOption(System):
    """v has shape (Z, E), and w has shape (Z,). Solving for w never forms the (Z, E) grid.

    Args:
        kernel: Q. Several persistent components make a `KroneckerKernel`.
        shock_weights: φ, or a list with the weights of each transient component.
        payoff, discount, cost: π, β ≥ 0 and c. Each is a number; an array of shape (Z, E), or
            with one axis for each persistent and then each transient component, where an axis
            that it does not depend on has size 1; or a function of flat indices `(z, xi)`.

    It is fastest where `payoff` shares no shock with `discount` and `cost`.
    """

    def __init__(
        self,
        *,
        kernel: Array,
        shock_weights: Array,
        payoff: Array,
        discount: Array,
        cost: Array = 0.0,
    ) -> None:
        with one_warning():
            self._Q = Q = as_square_kernel(kernel, "kernel")
            weights = _shock_components(shock_weights)
        factors = Q.factors if isinstance(Q, KroneckerKernel) else [Q]
        self._grid = grid = Grid([factor.shape[0] for factor in factors], weights)
        require_memory(12 * Q.shape[0], f"A model with {Q.shape[0]:,} persistent states")
        self._payoff, self._cost = Field(payoff, "payoff", grid), Field(cost, "cost", grid)
        self._discount = Field(discount, "discount", grid, negative=False)
        with torch.no_grad():
            parts = [(grid.average(b), b.max().item()) for b in self._discount.blocks()]
        self._mean_discount = torch.cat([mean for mean, _ in parts])
        horizon = spectral.horizon(lambda f: self._mean_discount * Q._expect(f), Q.shape[0])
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
        self._waiting_shocks = torch.broadcast_shapes(self._discount.shocks, self._cost.shocks)
        apart = all(
            1 in pair for pair in zip(self._payoff.shocks, self._waiting_shocks, strict=True)
        )
        self._sorted = None
        tables = all(f.table is not None for f in (self._payoff, self._discount, self._cost))
        if apart and tables and math.prod(self._payoff.shocks) > 1:
            z = torch.arange(Q.shape[0])
            self._sorted = (
                SortedPayoff(self._payoff, grid),
                self._discount.block(z),
                self._cost.block(z),
            )

    def encode(self, v: Array) -> Tensor:
        """The mean of v over the shocks."""
        v = operand(v, self._grid.shape, "v")
        return self._grid.average(v.unflatten(-1, self._grid.transient))

    def decode(self, w: Array, *, states: Array | None = None) -> Tensor:
        """D w, of shape (..., Z, E); or for the persistent `states` alone, one row for each."""
        return self._flat(torch.maximum(*self._options(self._continuation(w), states)))

    def should_enter(self, w: Array, *, states: Array | None = None) -> Tensor:
        """Where entering is at least as good as waiting, in the shape of `decode`."""
        return self._flat(torch.ge(*self._options(self._continuation(w), states)))

    def T(self, w: Array) -> Tensor:
        """E(D w), a few states at a time."""
        return self._mean_value(self._continuation(w))

    def spectral_radius(self) -> float:
        """The spectral radius of β̂·Q."""
        return self._Q.spectral_radius(self._mean_discount)

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """An unbiased oracle. It iterates on the continuation value Q w, of shape (Z,)."""
        return OptionOracle(self, batch, stratified)

    def _equation(self) -> Equation:
        return replace(Equation.of(self.T, self._horizon), gain=self.decoder_modulus, convex=True)

    def _continuation(self, w: Array) -> Tensor:
        return self._Q._expect(operand(w, self.start.shape, "w"))

    def _waiting(self, Qw: Tensor, z: Tensor) -> Tensor:
        ahead = Qw[..., z].view(*Qw.shape[:-1], len(z), *[1] * len(self._grid.transient))
        return self._discount.block(z).to(Qw) * ahead - self._cost.block(z).to(Qw)

    def _options(self, Qw: Tensor, states: Array | None = None) -> tuple[Tensor, Tensor]:
        """The values of entering and of waiting."""
        z = (
            torch.arange(Qw.shape[-1])
            if states is None
            else self._Q._as_rows(states, "states").view(-1)
        )
        size = Qw[..., 0].numel() * len(z) * self._grid.shape[1]
        require_memory(2 * size, "v", "Decode some states alone, with decode(w, states=...)")
        return self._payoff.block(z).to(Qw), self._waiting(Qw, z)

    def _flat(self, x: Tensor) -> Tensor:
        shocks = self._grid.transient
        return x.expand(*x.shape[: -len(shocks)], *shocks).flatten(-len(shocks)).contiguous()

    def _mean_value(self, Qw: Tensor) -> Tensor:
        grid, batch = self._grid, Qw[..., 0].numel()
        if self._sorted is not None:
            payoff, discount, cost = self._sorted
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


def _shock_components(value: Array) -> list[Tensor]:
    first = value[0] if isinstance(value, list | tuple) and value else None
    if isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0:
        return [as_weights(part, f"shock_weights[{i}]") for i, part in enumerate(value)]
    return [as_weights(value, "shock_weights")]


class OptionOracle(TransitionOracle):
    """For y = Q w: (T̂ y)(z) = max{π, −c + β y(z′)} at a drawn (z′, ξ′), outside the max."""

    _affine = False

    def __init__(self, model: RealOption, batch: int, stratified: bool) -> None:
        Z, E = model._grid.shape
        horizon = spectral.horizon(lambda f: model._Q._expect(model._mean_discount * f), Z)
        super().__init__(
            start=model.start,
            beta=1 - 1 / max(horizon or model._horizon, 1),
            batch=batch,
            stratified=stratified,
            nodes=Z * E,
        )
        self._model = model
        self._decided_at: Tensor | None = None  # the y that decides, if not the iterate itself

    @torch.no_grad()
    def decode(self, w: Tensor) -> Tensor:
        enter, wait = self._model._options(w)
        rival = wait if self._decided_at is None else self._model._options(self._decided_at)[1]
        return self._model._flat(torch.where(enter >= rival, enter, wait))

    def exact(self, w: Tensor) -> Tensor:
        return self._model._Q._expect(self._model._mean_value(w))

    def _prepare(self, w: Tensor) -> Tensor:
        return w.clone(memory_format=torch.contiguous_format)

    def _lookup(self, prepared: Tensor, node: Tensor) -> Tensor:
        model, (Z, E) = self._model, self._model._grid.shape
        state = node // E
        z, xi = (state % Z).long(), (node - state * E).long()
        payoff, beta, cost = (
            field.at(z, xi).detach().to(prepared)
            for field in (model._payoff, model._discount, model._cost)
        )
        wait = beta * prepared.view(-1).index_select(0, state) - cost
        if self._decided_at is None:
            return torch.maximum(payoff, wait)
        return torch.where(payoff >= beta * self._decided_at[z] - cost, payoff, wait)

    def _source(self, entries: Tensor) -> Source:
        grid = self._model._grid
        states = self._model._Q._sampler(entries)
        shocks = KroneckerKernel([phi[None] for phi in grid.weights])._sampler(0 * entries)

        def draw(noise: Noise) -> tuple[Tensor, None, None]:
            return states(noise).long() * grid.shape[1] + shocks(noise), None, None

        return draw

    def _bounding(self, w: Tensor, *, upper: bool) -> "OptionOracle":
        bounding = copy.copy(self)
        bounding._decided_at = None if upper else w
        return bounding

    def _spread(self, w: Tensor, rewards: Tensor, weighted: bool) -> Tensor:
        v = self.decode(w)
        return v.max() - v.min()
