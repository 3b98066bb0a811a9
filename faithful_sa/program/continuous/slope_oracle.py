"""T̂ for a model with intervals: draw the next Markov states and shocks, and then choose.

Nodes that differ only in what was chosen share their draws. So each sample of w is a smooth
function along the grid, of which the sampled slopes are the true slopes.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import operand
from faithful_sa.core.noise import Noise
from faithful_sa.program.continuous.action_values import TABLE, IntervalProblem
from faithful_sa.program.continuous.fixed_point import Lasting, backward
from faithful_sa.program.continuous.interval_policy import IntervalPolicy
from faithful_sa.program.continuous.searched import Searched
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.model.points import Points, size
from faithful_sa.program.results.edges import remarks
from faithful_sa.program.sample.draws import Arrivals, reach
from faithful_sa.program.sample.grid_oracles import Drawing, Exact
from faithful_sa.sampling.operator import Linearised, Pointwise

_FIRST_DRAWS, _DECODING_DRAWS = 16, 64  # that stand in for continuous shocks
_ASTRAY = 0.5  # of the values' size


class SlopeSample(NamedTuple):
    """The `rows` at which a choice is made, and the `place` of each among all replicas' nodes."""

    replicas: int
    rows: Points
    place: Tensor
    draw: Tensor  # the number of each row's draw
    last: Tensor  # the terminal value's part, of shape (layers, draws, replicas · nodes)


class IntervalOracle(Drawing, Pointwise):
    """It starts from the solution under a few fixed draws, since a w of 0 has no useful slopes."""

    first_draws = _FIRST_DRAWS
    resolution = 1e-4  # a search leaves noise in each slope

    def __init__(
        self, problem: IntervalProblem, exact: Exact, batch: int, stratified: bool
    ) -> None:
        super().__init__(problem.D, exact, batch, stratified)
        self._problem, self._nodes = problem, size(problem.grid.nodes)
        rough = problem.with_draws(self.first_draws, 0)
        with torch.no_grad():
            w = torch.zeros(problem.shape, dtype=torch.float64).view(-1)
            if problem.model.horizon is None:
                w = Lasting(rough, self.worst_horizon).solved(w, final=False)[0]
            else:
                w = backward(rough).enter(w)
        self.start = w.view(problem.shape)

    @property
    def shifts(self) -> bool:
        return False  # the values do, but the slopes do not

    @property
    def width(self) -> int:
        return self.start.numel() * self.batch * self._problem.count * self._problem.cost

    @property
    def decodes_by_drawing(self) -> bool:
        return bool(self._problem.grid.drawn)

    def decode(self, w: Tensor) -> Tensor:
        return self._decoded(self._problem, w)

    def decode_afresh(self, w: Tensor, decided_at: Tensor | None, draws: int, seed: int) -> Tensor:
        return self._decoded(self._problem.with_draws(_DECODING_DRAWS, seed), w)

    @torch.no_grad()
    def doubts(self, w: Tensor) -> list[str]:
        rough = self.start[0]
        sizes = rough.abs() + (rough - rough.median()).abs().median()
        if ((w[0] - rough).abs() / sizes).median() > _ASTRAY:
            return [
                "The run ended far from the solution under a few fixed draws, at which it began, "
                "so v may be far off. Noise can do that where the value falls steeply, as towards "
                "−∞. Raise the oracle's batch, or use RobbinsMonro() or solve."
            ]
        return list(remarks(IntervalPolicy(self._problem.with_draws(_DECODING_DRAWS, 0), w)).doubts)

    @torch.no_grad()
    def block(self, rng: np.random.Generator, steps: int, replicas: int) -> Sequence[SlopeSample]:
        return [self._sample(rng, 1, replicas) for _ in range(steps)]

    @torch.no_grad()
    def image(self, sample: SlopeSample, prepared: Tensor) -> Tensor:
        found, terms = self._searched(prepared), sample.last.clone()
        for some in self._pieces(sample):
            terms[:, sample.draw[some], sample.place[some]] = found.layers(sample.rows.take(some))
        return self._by_replica(self.averaged(terms)).view(prepared.shape).to(prepared)

    def averaged(self, terms: Tensor) -> Tensor:
        """From v and its slopes at each draw of a batch to the iterate."""
        return terms.mean(1)

    @torch.no_grad()
    def linearised(self, rng: np.random.Generator, steps: int, at: Tensor) -> Linearised:
        sample, found, count = self._sample(rng, steps, len(at)), self._searched(at), at.numel()
        terms, matrix = sample.last.clone(), scipy.sparse.csr_array((count, count))
        for some in self._pieces(sample):
            peaks, place = found.climbed(rows := sample.rows.take(some)), sample.place[some]
            terms[:, sample.draw[some], place] = found.layers(rows, peaks)
            matrix += found.derivative(rows, peaks, place, terms.shape[2], weighed=False)
        return self._linear(matrix, terms, at)

    def _linear(self, matrix: scipy.sparse.csr_array, terms: Tensor, at: Tensor) -> Linearised:
        """From the draws and their derivative, which both run layer by layer."""
        order = self._by_replica(torch.arange(at.numel()).view(len(terms), -1)).numpy()
        matrix = matrix[order][:, order]
        moving = torch.from_numpy(matrix @ at.double().reshape(-1).numpy())
        total, lowest, highest = map(self._by_replica, (terms.sum(1), *terms.aminmax(dim=1)))
        return Linearised(matrix, total - moving, lowest, highest)

    @torch.no_grad()
    def spread(self, w: Tensor) -> Tensor:
        problem = self._problem.with_draws(_FIRST_DRAWS, 0)
        found, cells = Searched(problem, w), problem.grid.cells
        v = torch.cat([found.layers(rows)[0] for rows in problem.rows(cells, 8 * problem.cost)])
        span = torch.zeros_like(self.start)
        span[0] = reach(Encoder(problem.grid, problem.D.split), v).view(span[0].shape)
        return span

    def _sample(self, rng: np.random.Generator, steps: int, replicas: int) -> SlopeSample:
        problem, count = self._problem, replicas * self._nodes
        if replicas not in self._samplers:
            entries = torch.arange(count) % self._nodes
            self._samplers = {replicas: Arrivals(self._E, entries, problem.model.shocks, True)}
        there, going, _ = self._samplers[replicas](Noise(rng, steps, self.batch, self.stratified))
        there = problem.on_knots(there).plus({TABLE: torch.arange(count) // self._nodes})
        last = torch.zeros(problem.shape[0], *going.shape, dtype=torch.float64)
        if (horizon := problem.model.horizon) is not None:
            last = problem.after_last(there.plus({"t": torch.tensor(horizon)})) * (1 - going)
        draw, place = going.nonzero().unbind(1)
        return SlopeSample(replicas, there.take((draw, place)), place, draw, last)

    def _pieces(self, sample: SlopeSample) -> Sequence[Tensor]:
        cost = self._problem.count * max(3 * self._problem.cost, 8)
        pieces = torch.arange(len(sample.place)).split(max(PIECE // cost, 64))
        return pieces if len(sample.place) else ()

    def _searched(self, w: Tensor) -> Searched:
        return Searched(
            self._problem, w.reshape(-1, self.start.shape[0], self._nodes).transpose(0, 1)
        )

    def _by_replica(self, x: Tensor) -> Tensor:
        """From (layers, replicas · nodes) to all replicas' w, flat and end to end."""
        return x.view(len(x), -1, self._nodes).transpose(0, 1).reshape(-1)

    def _decoded(self, problem: IntervalProblem, w: Tensor) -> Tensor:
        w = operand(w, self.start.shape, "w")
        parts = [IntervalPolicy(problem, x).values(x) for x in w.reshape(-1, *self.start.shape)]
        return torch.stack(parts).view(w.shape[: w.ndim - self.start.ndim] + parts[0].shape)
