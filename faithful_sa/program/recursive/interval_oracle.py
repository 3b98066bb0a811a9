"""T̂ for intervals under recursive preferences. It iterates on the y of w, and on y's slopes."""

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.searched import Searched
from faithful_sa.program.continuous.slope_oracle import IntervalOracle
from faithful_sa.program.recursive.rescaling import Rescaling
from faithful_sa.program.recursive.risk_oracles import OnScale, Reference
from faithful_sa.program.sample.grid_oracles import Exact
from faithful_sa.sampling.operator import Linearised

_DRAWS = 64  # that stand in for continuous shocks, in the reference


class RescaledIntervals(OnScale, IntervalOracle):
    first_draws = _DRAWS

    @torch.no_grad()
    def __init__(self, problem: IntervalProblem, T: Exact, batch: int, stratified: bool) -> None:
        super().__init__(problem, T, batch, stratified)
        self._rough, w = problem.with_draws(_DRAWS, 0), self.start
        self._adopt(Reference.around(self._rough.D, w[0], self._v(w), self.worst_horizon), T)
        self.contracts = True  # the test for stability needs order, which slopes do not keep
        self._flat = Rescaling(self.reference.scale.preferences, w[0].reshape(-1))

    def bar(self, w: Tensor) -> Tensor:
        y, *slopes = w.unbind(dim := -self.start.ndim)
        rate = self.reference.scale.slope(value := self.reference.scale.value(y))
        return torch.stack([value, *(x / rate for x in slopes)], dim).to(w)

    def unbar(self, w: Tensor) -> Tensor:
        dim = -self.start.ndim
        return _iterates(self.reference.scale, w.movedim(dim, 0)).movedim(0, dim).to(w)

    def prepare(self, w: Tensor) -> Tensor:
        return self.bar(w)

    def decode(self, w: Tensor) -> Tensor:
        return super().decode(self.bar(w))

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        return super().decode_afresh(self.bar(w), None, draws, seed)

    def averaged(self, terms: Tensor) -> Tensor:
        return _iterates(self._for(terms.shape[-1]), terms).mean(1)

    @torch.no_grad()
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        sample, w = self._sample(rng, steps, len(at)), self.bar(at.view(-1, *self.start.shape))
        found, terms, count = self._searched(w), sample.last.clone(), at.numel()
        matrix, scale = scipy.sparse.csr_array((count, count)), self._for(terms.shape[-1])
        for some in self._pieces(sample):
            peaks, place = found.climbed(rows := sample.rows.take(some)), sample.place[some]
            terms[:, sample.draw[some], place] = layers = found.layers(rows, peaks)
            each = found.derivative(rows, peaks, torch.arange(len(rows)), len(rows), weighed=False)
            each = (_derivative(scale.at(place), layers) @ each).tocoo()
            to = (torch.arange(len(terms))[:, None] * terms.shape[2] + place).view(-1).numpy()
            matrix += scipy.sparse.csr_array((each.data, (to[each.row], each.col)), matrix.shape)
        matrix = matrix @ _derivative(scale, found.w.w, inverse=True)
        return self._linear(matrix, _iterates(scale, terms), at)

    def spread(self, w: Tensor) -> Tensor:
        span = torch.zeros_like(self.start)
        span[0] = self.reference.spread(self._v(self.bar(w)))
        return span

    def _v(self, w: Tensor) -> Tensor:
        return Searched(self._rough, w).by_cell()[0].view(tuple(self._rough.grid.cells.values()))

    def _for(self, places: int) -> Rescaling:
        """For the nodes of several replicas, end to end."""
        return self._flat.at(torch.arange(places) % self._nodes)


def _iterates(scale: Rescaling, layers: Tensor) -> Tensor:
    return torch.cat([scale.iterate(layers[0])[None], scale.slope(layers[0]) * layers[1:]])


def _derivative(scale: Rescaling, layers: Tensor, inverse: bool = False) -> scipy.sparse.csr_array:
    """Of `_iterates` in its layers, or the inverse of that."""
    (v, *slopes), own = layers, scale.preferences
    rate, bend = scale.slope(v), (own.tilt.detach() - own.neutral) / own.unit(v)
    main = 1 / rate if inverse else rate
    diagonals = [main.repeat(len(layers))]
    for k, slope in enumerate(slopes, 1):  # each slope of y moves with the value too
        below = (-1 if inverse else 1) * main * bend * slope
        diagonals.append(torch.nn.functional.pad(below, (0, (len(slopes) - k) * len(v))))
    offsets = [-k * len(v) for k in range(len(layers))]
    return scipy.sparse.diags_array([x.numpy() for x in diagonals], offsets=offsets).tocsr()
