"""Cum-dividend prices of K assets (Section 4.2 of the paper).

    (E v)(k, z)    = Σ m(z, z′) Q(z, z′) Σ v(k, z′, ξ′) φₖ(ξ′)
    (D w)(k, z, ξ) = d(k, z, ξ) + w(k, z)

So T w = H(d̄ + w), with H = m·Q and d̄ the mean dividend. Asset k depends on its own shock alone,
which keeps the cost linear in K. Prices are finite if the spectral radius of H is below 1.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned, aligned_square, as_vector, labelled
from faithful_sa.core.equation import Equation, Matrix, Scaled
from faithful_sa.core.inputs import (
    Array,
    as_tensor,
    operand,
    refuse_entries,
    unchecked_tensor,
    with_start_axes,
)
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline
from faithful_sa.core.system import System
from faithful_sa.core.tables import Table, as_table
from faithful_sa.markov import spectral
from faithful_sa.markov.convert import as_kernel, as_square_kernel, as_weights
from faithful_sa.markov.kernel import Kernel, Stored
from faithful_sa.markov.stored import DenseKernel, SparseKernel, StoredKernel, coordinates, dense
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import Drawn, NodeDecoder, Problem, Source

_COPIES_OF_W = 8  # that a solution holds at once


class AssetPricing(FixedParameters, System):
    """The prices of K assets, with Z persistent states and E values of a transitory shock.

    v is the cum-dividend price, with shape (K, Z, E). w is the ex-dividend price, with shape
    (K, Z).

    Args:
        kernel: the transition matrix Q of the persistent state.
        sdf: the stochastic discount factor m(z, z′) ≥ 0. It is a number, or has shape (Z, Z),
            (Z, 1) or (1, Z).
        dividends: the dividends d, with shape (K, Z, E), where any axis may have size 1. For one
            asset without shocks, a number or shape (Z,) is enough. A DataFrame has a row for each
            state, and a column for each shock or, without shocks, for each asset. A dict holds one
            such table for each asset.
        shock_weights: the probabilities of the shocks, with shape (E,), or (K, E) if they differ
            between assets.
    """

    @fixes()
    def __init__(
        self, *, kernel: Array, sdf: Array, dividends: Array, shock_weights: Array = (1.0,)
    ) -> None:
        assets, states, shocks = self._axes = Axis(), Axis(), Axis()
        self._Q = as_square_kernel(kernel, "kernel", states)
        Z = self._Q.shape[0]
        self._m = m = as_tensor(_sdf_in_order(sdf, states), "sdf")
        if m.shape not in ((), (1, 1), (Z, Z), (Z, 1), (1, Z)):
            raise ValueError(
                f"sdf must be a number, or have shape ({Z}, {Z}), or ({Z}, 1) if it depends on z "
                f"alone, or (1, {Z}) if on z′ alone, not {tuple(m.shape)}."
            )
        refuse_entries(m < 0, m, "sdf", "It must not be negative.")
        weights = _weights_in_order(shock_weights, assets, shocks)
        if weights.ndim < 2:
            self._phi = as_weights(weights, "shock_weights", Axis())[None]
        else:
            self._phi = as_kernel(weights, "shock_weights").to_dense()
        shocks.size = self._phi.shape[1]
        d = as_tensor(_dividends_in_order(dividends, assets, states, shocks), "dividends")
        d = d.view(1, -1, 1) if d.ndim < 2 else d
        K, E = max(len(d), len(self._phi)), self._phi.shape[1]
        fits = d.ndim == 3 and all(n in (1, m) for n, m in zip(d.shape, (K, Z, E), strict=True))
        if not fits or len(self._phi) not in (1, K):
            raise ValueError(
                f"dividends must have shape (assets, {Z} states, {E} shocks) to fit kernel and "
                f"shock_weights of shape {tuple(weights.shape)}, not {tuple(d.shape)}."
            )
        require_memory(_COPIES_OF_W * K * Z, f"Pricing {K:,} assets in {Z:,} states")
        self._d = d.expand(K, Z, E)
        self._mean_dividend = self._average(self._d)
        self._H, self._H_matrix = _pricing_operator(self._Q, m)
        horizon = spectral.horizon(self._H, Z)
        if horizon is None:
            raise ValueError(
                f"Prices are not finite: H = sdf·kernel has spectral radius "
                f"{self.spectral_radius():.6g}, which must be below 1. Lower sdf."
            )
        self._horizon = horizon
        row_sum = self._H(d.new_ones(Z)).max().item()
        super().__init__(start=d.new_zeros(K, Z), modulus=row_sum if row_sum < 1 else None)
        if assets.size != K:  # one asset's dividends were broadcast
            assets.size, assets.labels = K, None
        self.start_axes = (assets, states)

    def _average(self, v: Tensor) -> Tensor:
        """Return the mean of v over the passing shocks, with shape (..., K, Z)."""
        return (v @ self._phi.to(v)[..., None]).squeeze(-1)

    def encode(self, v: Array) -> Tensor:
        """Return today's ex-dividend prices, given tomorrow's cum-dividend prices v."""
        return self._H(self._average(operand(v, self._d.shape, "v")))

    def decode(self, w: Array) -> Tensor:
        """Return the cum-dividend prices d + w."""
        w = operand(w, self.start.shape, "w", self.start_axes)
        require_memory(w.numel() * self._d.shape[-1], "v", "Use w, which is v less the dividend")
        return self._d.to(w) + w[..., None]

    def T(self, w: Array) -> Tensor:
        """Return H(d̄ + w), where H = m·Q elementwise, and d̄ is the mean dividend."""
        w = operand(w, self.start.shape, "w", self.start_axes)
        return self._H(self._mean_dividend.to(w) + w)

    def spectral_radius(self) -> float:
        """Return the spectral radius of m·Q. Prices are finite if it is below 1."""
        return spectral.radius(self._H, self._Q.shape[0])

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the unbiased oracle T̂w = m(z, z′) [d(k, z′, ξ′) + w(k, z′)]."""
        m = self._m.detach().expand(self._Q.shape)
        constant = bool(self._m.min() == self._m.max())
        problem = Problem(
            start=self.start,
            beta=self._m.max().item() if constant else 1 - 1 / max(self._horizon, 1),
            nodes=self.start.numel(),
            source=_Payments(self._Q, m, self._d.detach(), self._phi.detach()),
            decoder=_Prices(self),
            exact=self.T,
            shifts=constant,
            parts=len(self.start),
            contracts=bool(self._m.max() < 1),
            size_of_v=self._d.numel(),
        )
        return with_start_axes(UnbiasedOracle(problem, batch, stratified), self.start_axes)

    def outline(self) -> Outline:
        axes = dict(zip(("asset", "state", "shock"), self._d.shape, strict=True))
        labels = {name: axis.labels for name, axis in zip(axes, self._axes, strict=True)}
        return Outline(axes=axes, quantity="price", labels=labels)

    def as_equation(self) -> Equation:
        H = self._H_matrix
        equation = Equation.of(self.T, self._horizon)
        return replace(
            equation, convex=True, jacobian=None if H is None else lambda _: Scaled(1, H)
        )


def _sdf_in_order(sdf: Array, states: Axis) -> Array:
    table = labelled(sdf, "sdf")
    if table is None:
        return sdf
    if 1 in table.values.shape:
        return aligned(table, "sdf", [states, states])
    return aligned_square(table, "sdf", states)


def _weights_in_order(value: Array, assets: Axis, shocks: Axis) -> Tensor:
    """Return the shocks' probabilities in order: one vector, or a row for each asset."""
    name = "shock_weights"
    table = labelled(value, name, probabilities=True)
    if table is not None:
        shared = as_vector(table).values.ndim == 1
        value = aligned(table, name, [shocks] if shared else [assets, shocks])
    elif isinstance(value, list | tuple) and any(as_table(row, name) for row in value):
        value = [
            aligned(row, f"{name}[{k}]", [shocks], probabilities=True)
            for k, row in enumerate(value)
        ]
    return unchecked_tensor(value, name)


def _dividends_in_order(value: Array, assets: Axis, states: Axis, shocks: Axis) -> Array:
    """Return labelled dividends with the axes (K, Z, E). Plain arrays stay as they are."""
    if (table := labelled(value, "dividends")) is not None:
        return _dividend_table(table, assets, states, shocks)
    if isinstance(value, Mapping):
        by_asset, places = value, assets.places(Axis(len(value), list(value), "dividends"))
    elif isinstance(value, list | tuple) and any(as_table(part, "dividends") for part in value):
        by_asset, places = dict(enumerate(value)), None
    else:
        return value
    parts = [
        _dividends_of_one(part, f"dividends[{asset!r}]", states, shocks)
        for asset, part in by_asset.items()
    ]
    return parts if places is None else [parts[k] for k in places.argsort()]


def _dividend_table(table: Table, assets: Axis, states: Axis, shocks: Axis) -> Array:
    """Return one table of dividends. Its columns are shocks, or assets if there are no shocks."""
    shape = table.values.shape
    if len(shape) > 2:
        return table.values
    has_state_rows = len(shape) == 2 and shape[0] == states.size
    if has_state_rows and shocks.size == 1 and (shape[1] > 1 or assets.size is None):
        by_state = as_tensor(aligned(table, "dividends", [states, assets]), "dividends")
        return by_state.T[..., None]
    return _dividends_of_one(table, "dividends", states, shocks)[None]


def _dividends_of_one(value: Array, name: str, states: Axis, shocks: Axis) -> Tensor:
    """Return one asset's dividends with the axes (Z, E), either of which may have size 1."""
    table, axes = labelled(value, name), [states, shocks]
    if table is not None:
        is_row_of_shocks = table.values.shape == (1, shocks.size) and shocks.size != states.size
        if as_vector(table).values.ndim == 1 and not is_row_of_shocks:
            axes = [states]
    d = as_tensor(aligned(table or value, name, axes), name)
    return d.reshape(-1, 1) if d.ndim < 2 else d


def _pricing_operator(Q: Kernel, m: Tensor) -> tuple[Callable[[Tensor], Tensor], Matrix | None]:
    """Return H as a function, and as a matrix if Q is stored as one."""
    Z = Q.shape[0]
    H: StoredKernel
    if isinstance(Q, SparseKernel):
        P, values = Q.stored
        rows, columns = coordinates(P)
        H = SparseKernel(Stored(P, values * m.expand(Z, Z)[rows, columns]))
    elif isinstance(Q, DenseKernel) or m.shape == (Z, Z):
        H = DenseKernel(dense(m * Q.to_dense()))
    else:
        return partial(_unformed, Q, m), None
    return H.expect, H.stored.matrix


def _unformed(Q: Kernel, m: Tensor, f: Tensor) -> Tensor:
    """Return H f without forming H, for an m that depends on z alone or on z′ alone."""
    if m.shape == (Q.shape[0], 1):
        return m.to(f)[:, 0] * Q.expect(f)
    return Q.expect(m.to(f).reshape(-1) * f)


@dataclass(frozen=True, eq=False)
class _Payments(Source):
    """A node is an asset and a state. The dividend there comes as the reward."""

    Q: Kernel
    m: Tensor
    d: Tensor
    phi: Tensor

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        Z = len(self.m)
        k, z = entries // Z, entries % Z
        states = self.Q.sampler(z)
        shocks = DenseKernel(dense(self.phi)).sampler(k % len(self.phi))

        def draw(noise: Noise) -> Drawn:
            target = states(noise).long()
            weight = self.m[z, target]
            return Drawn(k * Z + target, weight * self.d[k, target, shocks(noise)], weight)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        possible = self.phi[:, None] > 0
        lowest = -self.Q.highest(torch.where(possible, -self.d, -torch.inf).amax(-1) - g)
        highest = self.Q.highest(torch.where(possible, self.d, -torch.inf).amax(-1) + g)
        # An m that was broadcast along an axis is read only once along it.
        m = self.m[:1] if self.m.stride(0) == 0 else self.m
        m = m[:, :1] if m.stride(1) == 0 else m
        values = torch.stack([end * v for end in m.aminmax(dim=1) for v in (lowest, highest)])
        return values.amax(0) - values.amin(0)


@dataclass(frozen=True, eq=False)
class _Prices(NodeDecoder):
    """The decoder of asset prices. A node's value is w itself, since there is no choice."""

    model: AssetPricing

    def prepare(self, w: Tensor) -> Tensor:
        return w.clone(memory_format=torch.contiguous_format)

    def value(self, w: Tensor) -> Tensor:
        return self.model.decode(w).detach()

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array:
        return scipy.sparse.eye_array(w.numel(), format="csr")

    def bounding(self, w: Tensor, *, upper: bool) -> NodeDecoder:
        return self  # T is linear: noise brings no bias
