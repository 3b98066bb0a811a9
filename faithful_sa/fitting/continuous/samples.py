"""Turns decisions and their targets into the `Sample` of a regression."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.continuous.bellman import Decisions, SlopedBellman
from faithful_sa.fitting.continuous.expectation import Scenarios
from faithful_sa.fitting.continuous.frame import Sloped
from faithful_sa.fitting.continuous.lookahead import Lookahead
from faithful_sa.fitting.continuous.maximiser import PeriodFit
from faithful_sa.fitting.continuous.network import Network
from faithful_sa.fitting.continuous.post_decision import Selection
from faithful_sa.fitting.continuous.regression import Sample
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted
from faithful_sa.solvers.derivatives.products import pull

# From states to the decisions there, and the derivative of their cube in the continuous states.
Policy = Callable[[Points], tuple[Decisions, Tensor]]


def sample_of(
    bellman: SlopedBellman, decisions: Decisions, targets: Sloped
) -> tuple[Sample, Decisions]:
    """Return the sample of the rows at which all is finite, and those rows."""
    finite = targets.is_finite()
    decisions, targets = decisions.take(finite), targets.take(finite)
    post_decision = bellman.continuation.post_decision
    selection = post_decision.select(bellman.chosen(decisions))
    with torch.enable_grad():
        x, tracked = bellman.tracked(decisions)
        z = _with_jacobian(post_decision(bellman.chosen(tracked), selection), x)
    finite = z.is_finite()
    z, targets = z.take(finite), targets.take(finite)
    # Whitening mixes each entry with those before it, so what no choice moves must come first.
    steered, order = z.slope[..., -bellman.dimension :].ne(0).any(2).any(0).sort(stable=True)
    selection = Selection(selection.draws, selection.columns[order])
    z = Sloped(z.level[:, order], z.slope[:, order])
    return Sample(selection, z, steered, targets, None), decisions.take(finite)


class NextPeriod:
    """A few outcomes of the period after some decisions, in each of which a policy decides again.

    Results have the axes (outcome, row), and slopes in the x of the earlier decisions.
    """

    @torch.enable_grad()
    def __init__(
        self,
        bellman: SlopedBellman,
        decisions: Decisions,
        policy: Policy,
        scenarios: Scenarios,
        rng: np.random.Generator,
    ) -> None:
        paths, count, rows = bellman.paths, scenarios.count, len(decisions.listed)
        self._bellman, self._shape = bellman, (count, rows)
        self._x, copies = bellman.tracked(decisions.take(torch.arange(rows).repeat(count)))
        draws = {
            name: x.expand(count, rows, *x.shape[2:]).flatten(0, 1)
            for name, x in scenarios.drawn(rows, rng).items()
        }
        noisy = paths.with_noise(bellman.chosen(copies), draws)
        after, chance = scenarios.following(noisy, draws)
        self._weight = (chance * paths.noisy.factor(noisy)).expand(count * rows)
        after = after.expanded((count * rows,))
        with torch.no_grad():
            decided, response = policy(after.take(torch.arange(count * rows)))
        states = bellman.continuous_states(after)
        cube = decided.cube + (response @ (states - states.detach())[..., None])[..., 0]
        self._chosen = bellman.chosen(Decisions(after, decided.listed, cube))

    @torch.enable_grad()
    def mean_reward(self) -> Sloped:
        """Return the next period's mean reward as w counts it, or NaN if it is infeasible."""
        period = self._bellman.period
        reward, feasible = period.reward(self._chosen), period.feasible(self._chosen)
        reward = reward if feasible is None else reward.where(feasible, torch.nan)
        terms = weighted(self._weight, reward)
        parts = terms.detach(), pull(terms.sum(), self._x)
        return Sloped(*(x.unflatten(0, self._shape).sum(0) for x in parts))

    @torch.enable_grad()
    def lookahead(self, selection: Selection, earlier: Network, periods: int) -> Lookahead:
        """Return how w at the next decisions enters the targets. Rows with a NaN add nothing."""
        bellman = self._bellman
        z = _with_jacobian(bellman.continuation.post_decision(self._chosen, selection), self._x)
        weight = (self._weight * bellman.paths.sure.factor(self._chosen)).detach()
        parts = (*z, weight.where(z.is_finite(), 0))
        level, slope, weight = (x.nan_to_num(0, 0, 0).unflatten(0, self._shape) for x in parts)
        before = self._mean_w(earlier, weight)

        def gain(network: Network) -> Sloped:
            after = self._mean_w(network, weight)
            return Sloped(after.level - before.level, after.slope - before.slope)

        return Lookahead(gain, Sloped(level, slope), weight, periods)

    @torch.enable_grad()
    def _mean_w(self, network: Network, weight: Tensor) -> Sloped:
        """Return the weighted sum of a network over the next decisions, without its wall."""
        z = self._bellman.continuation.post_decision(self._chosen, network.selection)
        terms = weight.flatten() * network(z, walled=False)
        parts = terms.detach(), pull(terms.sum(), self._x)
        return Sloped(*(x.nan_to_num(0, 0, 0).unflatten(0, self._shape).sum(0) for x in parts))


def greedy(bellman: SlopedBellman, fit: PeriodFit, rng: np.random.Generator) -> Policy:
    """Return the policy of a model without a horizon."""

    def policy(states: Points) -> tuple[Decisions, Tensor]:
        peaks, u = bellman.peaks([fit], 0, states), torch.from_numpy(rng.random(len(states)))
        decisions = Decisions.at_peaks(states, peaks, bellman.choices.drawn(peaks.value, -1, u))
        return decisions, bellman.response([fit], 0, decisions)

    return policy


def _with_jacobian(z: Tensor, x: Tensor) -> Sloped:
    slopes = [pull(column.sum(), x) for column in z.unbind(1)]
    jacobian = torch.stack(slopes, 1) if slopes else x.new_zeros(len(x), 0, x.shape[1])
    return Sloped(z.detach(), jacobian)
