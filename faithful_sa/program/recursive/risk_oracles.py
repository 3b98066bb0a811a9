"""The oracles under recursive preferences, with finite choices.

    (T̂ y)(node) = the y of  max over a of q(next node, shocks, a; the w of y)        unbiased
    (Ŝ v)(x)    = max over a of q(x, a; the certainty equivalent of a batch of v′)

One draw holds no risk, so Ŝ misses the premium for it. y needs a reference near the solution.
That is the solution in which a few fixed draws stand in for any continuous shocks.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.model.points import size
from faithful_sa.program.numerics import weighted
from faithful_sa.program.preferences.exponential import exponential_mean
from faithful_sa.program.recursive.certainty_equivalent import CertaintyEquivalent
from faithful_sa.program.recursive.enclosure import Recursive
from faithful_sa.program.recursive.rescaling import Rescaling
from faithful_sa.program.sample import grid_oracles
from faithful_sa.program.sample.draws import extremes
from faithful_sa.program.sample.pooled import NextNodes, Nodes, Values
from faithful_sa.program.solve.backward import backward
from faithful_sa.sampling import problem
from faithful_sa.sampling.operator import Linearised, Operator
from faithful_sa.sampling.pilot import Pace

_DRAWS = 256  # that stand in for continuous shocks, in the reference
_WILD = 100  # the `stretch` over the batch, from which it warns


@dataclass(frozen=True, eq=False)
class Reference:
    """
    Attributes:
        scale: the change from w to y.
        v: at the cells of the `rough` decoder.
        horizon: the periods over which errors add up.
        stretch: the greatest mean square of one draw of w^(1−γ) or exp(−θ w), over its square.
    """

    scale: Rescaling
    rough: Decoder
    v: Tensor
    horizon: float
    stretch: float

    @classmethod
    @torch.no_grad()
    def found(cls, D: Decoder, start: Tensor) -> "Reference":
        rough = Decoder(D.grid.with_draws(_DRAWS, 0, tails=True), D.split)
        if D.model.horizon is None:
            equation = (solver := Recursive(rough)).equation()
            u = solver.solved(equation.enter(start))
            w, horizon = equation.apply(u)[1], solver.lifetime(u).max().item()
        else:
            w, horizon = backward(rough).apply(start)[1].detach(), D.model.horizon
        return cls.around(rough, w, rough.decide(w.reshape(-1)).v, horizon)

    @classmethod
    def around(cls, rough: Decoder, w: Tensor, v: Tensor, horizon: float) -> "Reference":
        E = CertaintyEquivalent(rough.grid, rough.split)
        once, E.tilt = E.ahead(v), 2 * E.tilt
        excess = E.tilt * (E.ahead(v) - once)
        if rough.grid.possible is not None:  # no choice leads to where the next node may not be
            impossible = rough.grid.unpacked(torch.zeros(len(rough.grid.possible)).double(), 1.0)
            excess = excess * (Encoder(rough.grid, rough.split).onward(impossible, 0.0) == 0)
        stretch = excess.max().clamp(0, 700).exp().item()
        # Both are rounded, so that another machine tunes a solver alike.
        horizon, stretch = (float(f"{max(x, 1):.2g}") for x in (horizon, stretch))
        return cls(Rescaling(E.preferences, w), rough, v, horizon, stretch)

    def spread(self, v: Tensor) -> Tensor:
        """How far one draw can move each entry of y, given a packed v."""
        high, low = extremes(Encoder(self.rough.grid, self.rough.split), v)
        ends = (self.scale.iterate(x.view(self.scale.reference.shape)) for x in (high, -low))
        return torch.sub(*ends).clamp(min=0)


class OnScale(Operator):
    """What the unbiased oracles share. Solvers see y, and results show w."""

    reference: Reference
    _T: grid_oracles.Exact

    def _adopt(self, reference: Reference, T: grid_oracles.Exact) -> None:
        self.reference, self._T, self.contracts = reference, T, False
        self.beta, self.stretch = 1 - 1 / reference.horizon, reference.stretch

    @property
    def pace(self) -> Pace:
        return Pace(self.worst_horizon)

    def bar(self, w: Tensor) -> Tensor:
        return self.reference.scale.value(w)

    def unbar(self, w: Tensor) -> Tensor:
        return self.reference.scale.iterate(w)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        replicas = getattr(sample, "order", sample).replicas
        y = operand(w, self.start.shape, "w").expand(replicas, *self.start.shape)
        return self.image(sample, self.prepare(y))

    def exact(self, w: Tensor) -> Tensor | None:
        return None if self._T is None else self.unbar(self._T(self.bar(w)))

    def doubts(self, w: Tensor) -> list[str]:
        doubt = (
            "The certainty equivalent rests on rare outcomes: at some states it takes about "
            f"{self.stretch:.0e} draws to show them. With fewer, the risk is understated. Raise "
            "the oracle's batch to a tenth of that, or use solve."
        )
        strayed = (
            "The noise took the estimate of the certainty equivalent's power below 0, so v may be "
            "far off. Raise the oracle's batch, or steps."
        )
        values = w[0] if w.ndim > self.reference.scale.reference.ndim else w  # and not slopes
        doubts = [doubt] * (self.stretch > _WILD * self.batch)
        doubts += [strayed] * self.reference.scale.strays(values)
        return doubts + super().doubts(self.bar(w))


def unbiased(
    D: Decoder, start: Tensor, T: grid_oracles.Exact, batch: int, stratified: bool
) -> Operator:
    reference = Reference.found(D, start)
    if grid_oracles.has_large_v(D):
        return RescaledDraws(D, reference, T, batch, stratified)
    return RescaledNodes(D, reference, T, batch, stratified)


class RescaledNodes(OnScale, grid_oracles.AtNodes):
    """Each node of v has a reference too. A draw is then linear in its y, and so can be pooled."""

    def __init__(
        self, D: Decoder, reference: Reference, T: grid_oracles.Exact, batch: int, stratified: bool
    ) -> None:
        own, nodes = reference.scale.preferences, size(D.grid.axes)
        of_v = Rescaling(own, D.grid.unpacked(reference.v, own.neutral).reshape(-1))
        sampled = problem.Problem(
            start=reference.scale.reference,
            beta=0.0,
            nodes=nodes,
            source=_RescaledSource(Encoder(D.grid, D.split), True, reference, of_v),
            decoder=_RescaledDecoder(Values(D), of_w=reference.scale, of_v=of_v),
            contracts=False,
            size_of_v=nodes,
        )
        super().__init__(sampled, batch, stratified)
        self._adopt(reference, T)


@dataclass(frozen=True, eq=False, kw_only=True)
class _RescaledDecoder(Nodes):
    of_w: Rescaling
    of_v: Rescaling

    def prepare(self, w: Tensor) -> Tensor:
        v = self.value(w)
        v = v.reshape(*v.shape[: v.ndim - len(self.values.D.grid.axes)], -1)
        return self.of_v.iterate(v.nan_to_num(self.of_v.preferences.neutral))

    def value(self, w: Tensor) -> Tensor:
        return super().value(self.of_w.value(w))

    def slopes(self, w: Tensor) -> Any:
        return None

    def bounding(self, w: Tensor, *, upper: bool) -> Nodes:
        return super().bounding(self.of_w.value(w), upper=upper)


@dataclass(frozen=True, eq=False)
class _RescaledSource(NextNodes):
    reference: Any = None
    of_v: Any = None

    def sampler(self, entries: Tensor) -> Callable[[Noise], problem.Drawn]:
        plain, scale = super().sampler(entries), self.reference.scale.at(entries)

        def draw(noise: Noise) -> problem.Drawn:
            node, legacy, going = plain(noise)
            there = self.of_v.reference.take(node)
            v = _arrived(scale, there, going, legacy)
            weight = going * scale.slope(v)
            return problem.Drawn(node, scale.iterate(v) - weight * there, weight)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        grid = self.E.grid
        v = self.of_v.value(g.double()).view(tuple(grid.axes.values()))
        return self.reference.spread(grid.packed(v)).to(g)


class RescaledDraws(OnScale, grid_oracles.AtDraws):
    def __init__(
        self, D: Decoder, reference: Reference, T: grid_oracles.Exact, batch: int, stratified: bool
    ) -> None:
        super().__init__(D, T, batch, stratified)
        self._adopt(reference, T)
        self.start = reference.scale.reference

    def prepare(self, w: Tensor) -> Tensor:
        return self.bar(w).contiguous()

    def decode(self, w: Tensor) -> Tensor:
        return super().decode(self.bar(operand(w, self.start.shape, "w")))

    @torch.no_grad()
    def image(self, sample: grid_oracles.Sample, prepared: Tensor) -> Tensor:
        v = self._D.value(sample.options, prepared.double().reshape(-1))
        scale = self._for(sample.replicas)
        y = scale.iterate(_arrived(scale, v, sample.weight, sample.reward))
        return y.mean(0).view(prepared.shape).to(prepared)

    @torch.no_grad()
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        D, scale, y = self._D, self._for(len(at)), at.reshape(-1)
        points, going, legacy = self._arrivals(rng, steps, len(at))
        options, w = self._choice_set(points, len(at)), scale.value(y)
        q, dim = options.values(w), D.dim(options)
        v = _arrived(scale, D.maximiser.value(q, dim), going, legacy)
        share = weighted(
            D.maximiser.probabilities(q, dim), D.maximiser.spread(going * scale.slope(v))
        )
        rows, drawn = D.maximiser.spread(torch.arange(len(w))), scale.iterate(v)
        matrix = options.slopes(w).matrix(rows, share, (len(w), len(w)))
        matrix = matrix @ scipy.sparse.diags_array(1 / scale.slope(w).numpy())
        constant = drawn.sum(0) - torch.from_numpy(matrix @ y.numpy())
        return Linearised(matrix.tocsr(), constant, *drawn.aminmax(dim=0))

    def spread(self, w: Tensor) -> Tensor:
        return self.reference.spread(self._values.at_cells(self.bar(w)))

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        decided_at = None if decided_at is None else self.bar(decided_at)
        return super().decode_afresh(self.bar(w), decided_at, draws, seed)

    def _for(self, replicas: int) -> Rescaling:
        return replace(self.reference.scale, reference=self.start.reshape(-1).repeat(replicas))


class RiskInBatch(grid_oracles.Biased):
    """Ŝ. The only risk that it sees is that among the draws of one batch."""

    def __init__(
        self, D: Decoder, start: Tensor, exact: grid_oracles.Exact, batch: int, stratified: bool
    ) -> None:
        super().__init__(D, exact, batch, stratified)
        self.start = self.start + start.reshape(-1)[0]

    @torch.no_grad()
    def image(self, sample: grid_oracles.Sample, prepared: Tensor) -> Tensor:
        D, own = self._D, self._D.model.preferences
        assert own is not None

        def equivalent(v: Tensor) -> Tensor:
            x = exponential_mean(own.tilt, own.to_scale(v), lambda f: f.mean(0, True), 0)
            return own.from_scale(x[0])

        v = prepared.double().reshape(-1)[sample.node] * sample.weight
        w = equivalent(v if sample.reward is None else v + sample.reward)
        if sample.options is None:
            return self._values(w.view(-1, *D.split.shape), shown=False).to(prepared)
        return equivalent(D.value(sample.options, w)).view(prepared.shape).to(prepared)


def _arrived(scale: Rescaling, v: Tensor, going: Any, legacy: Tensor | None) -> Tensor:
    """v at a drawn point, or the terminal value. Where there is neither, the reference will do."""
    there = v.where(going > 0, 0 if legacy is None else legacy)
    return there.where(scale.preferences.values.holds(there), scale.reference)
