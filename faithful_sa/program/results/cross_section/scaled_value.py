"""The value of a policy if one variable were multiplied by a factor, wherever the reward takes it.

The choices and the laws of motion stay as they are. Only the change from the policy's own v is
computed, so a factor of 1 changes nothing, whatever errors that v has.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.system import System
from faithful_sa.program.continuation.base import Options
from faithful_sa.program.continuation.spline import FEWEST_ROWS, Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import Maximum
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.period import Period
from faithful_sa.program.model.points import Points, size
from faithful_sa.program.model.text_values import nearest
from faithful_sa.program.numerics import weighted
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.solve import solve

_TOLERANCE = 1e-10  # of the residual, as a share of the size of each entry of w


class OutOfRange(ArithmeticError):
    """The reward has no valid value at this factor, as below a level of subsistence."""


class ScaledValue:
    """The change in v, as a function of the factor on the variable `of`."""

    def __init__(self, policy: Policy, of: str) -> None:
        _require_in_reward(policy.model, of)
        self._continuation, horizon = policy.continuation, policy.model.horizon
        maximum = policy.maximum.attached(policy.w) if policy.tracked else policy.maximum
        layers = _layers(policy, maximum)
        stages = [policy.stage] if horizon is None else [policy.stage.at(t) for t in range(horizon)]
        ws = policy.w.view(len(layers), len(stages), -1).unbind(1)
        by_period = layers.split([size(stage.grid.cells) for stage in stages], 1)
        self._periods = [
            _HeldPeriod(stage, maximum, w.reshape(-1), v, of)
            for stage, w, v in zip(stages, ws, by_period, strict=True)
        ]

    def __call__(self, factor: float) -> Tensor:
        """Return the change, shaped like v. Raise `OutOfRange` if there is none."""
        *earlier, last = self._periods
        rewards = last.rewards(factor)
        is_endless = self._continuation.model.horizon is None
        changes = [last.change(rewards, last.fixed_point(rewards) if is_endless else last.w)]
        for period, later in zip(earlier[::-1], self._periods[:0:-1], strict=True):
            w = period.w + period.expected_change(later, changes[-1])
            changes.append(period.change(period.rewards(factor), w))
        grid = self._continuation.grid
        cells = torch.cat([layers[0] for layers in changes[::-1]]).view(tuple(grid.cells.values()))
        return grid.shown(grid.without_draws(cells))


class _Taken(NamedTuple):
    """The choices that are made at some states, with a row for each.

    Attributes:
        states: how many states there are.
        owner, probability: for each row, the number of its state, and its probability there.
        reward, q: each row's own, before anything is scaled.
    """

    states: int
    owner: Tensor
    probability: Tensor
    options: Options
    reward: Tensor
    q: Tensor


class _HeldPeriod:
    """One period with its choices held still.

    Attributes:
        w: the policy's own, flat.
        layers: what its changes are added to, as `_layers` gives it.
    """

    def __init__(self, stage: Stage, maximum: Maximum, w: Tensor, layers: Tensor, of: str) -> None:
        self.w, self.layers, self._stage, self._of = w, layers, stage, of
        self._continuation, grid = stage.on_grid, stage.grid
        # Each piece of the cells has its choices, and for a spline those at its probes as well.
        self._pieces: list[list[_Taken]] = []
        self._distances: list[list[Tensor]] = []
        cost = self._continuation.cost * self._continuation.choices.count
        for flat in torch.arange(size(grid.cells)).split(max(PIECE // cost, FEWEST_ROWS)):
            rows, probes = grid.rows(flat, grid.cells), []
            if isinstance(self._continuation, Spline):
                rows = self._continuation.on_knots(rows)
                probes = self._continuation.probes(rows)
            self._pieces.append(self._taken(maximum, [rows, *(probe for probe, _ in probes)]))
            self._distances.append([distance for _, distance in probes])

    def rewards(self, factor: float) -> list[list[Tensor]]:
        """Return the rewards of all its choices at this factor."""

        def scaled(taken: _Taken) -> Tensor:
            reward = _reward(self._continuation.period, taken.options.points, self._of, factor)
            if not (reward.isfinite() & self._stage.preferences.values.holds(reward)).all():
                raise OutOfRange
            # Options may lack a reward that is averaged in w, so only its change is added.
            return taken.options.reward + (reward - taken.reward)

        return [[scaled(taken) for taken in piece] for piece in self._pieces]

    def change(self, rewards: list[list[Tensor]], w: Tensor) -> Tensor:
        """Return the change in `layers` that these rewards and this w make."""
        prepared, parts = self._continuation.prepare(w), []

        def at_states(taken: _Taken, reward: Tensor) -> Tensor:
            gain = taken.options._replace(reward=reward).values(prepared) - taken.q
            return gain.new_zeros(taken.states).index_add(0, taken.owner, taken.probability * gain)

        for piece, scaled, distances in zip(self._pieces, rewards, self._distances, strict=True):
            here, *at_probes = map(at_states, piece, scaled)
            slopes = [(x - here) / d for x, d in zip(at_probes, distances, strict=True)]
            parts.append(torch.stack([here, *slopes]))
        return torch.cat(parts, 1)

    def expected_change(self, later: "_HeldPeriod", change: Tensor) -> Tensor:
        """Return the change in w that this change in the layers of the `later` period makes."""
        expectation = self._stage.expectation

        def w(layers: Tensor) -> Tensor:
            return expectation.after_choice(expectation.over_chains(later.node_values(layers)))

        return w(later.layers + change) - w(later.layers)

    def node_values(self, layers: Tensor) -> Tensor:
        """Return the value of each node before its shocks are seen."""
        if not isinstance(self._continuation, Spline):
            layers = layers.view(tuple(self._stage.grid.cells.values()))
        return self._stage.expectation.over_shocks(layers)

    def fixed_point(self, rewards: list[list[Tensor]]) -> Tensor:
        """Return w under these rewards, if this period repeats for ever."""
        sizes = self.w.detach().abs()
        if isinstance(self._continuation, Spline):
            sizes = self._continuation.sizes(sizes).view(-1)
        else:
            sizes = sizes + (sizes.median().item() or 1.0)

        def step(x: Tensor) -> Tensor:
            return self.expected_change(self, self.change(rewards, self.w + sizes * x)) / sizes

        system = System(encode=step, decode=torch.clone, start=torch.zeros_like(sizes))
        return self.w + sizes * solve(system, Anderson(), tol=_TOLERANCE, progress=False).w

    def _taken(self, maximum: Maximum, places: list[Points]) -> list[_Taken]:
        """Return the choices at some states, and then at their probes."""
        choices, found = self._continuation.choices, []
        bests = [maximum.at(rows) for rows in places]
        for rows, best in zip(places, bests, strict=True):
            if choices.smooth:
                assert best.q is not None
                probability = choices.probabilities(best.q, -1)
                owner, index = probability.nonzero().unbind(1)
                probability = probability[owner, index]
            else:  # a probe keeps its state's listed choice, since a slope must not span a jump
                owner, index = torch.arange(len(rows)), bests[0].index
                probability = torch.ones(len(rows), dtype=torch.float64)
            levels = {name: x[owner, index] for name, x in best.levels.items()}
            chosen = choices.choosing(rows.take(owner), index).plus({}, levels)
            # A state that cannot occur may have no reward. It is left out.
            period = self._continuation.period
            kept = period.reward(chosen).expand(chosen.shape).isfinite()
            chosen = chosen.take(kept)
            options = self._continuation.options(chosen)
            q = options.values(self._continuation.prepare(self.w))
            reward = _reward(period, chosen, self._of, 1.0)
            found.append(_Taken(len(rows), owner[kept], probability[kept], options, reward, q))
        return found


def _layers(policy: Policy, maximum: Maximum) -> Tensor:
    """Return v at the flat cells, and for a spline its slopes too, with a row for each.

    A plain mean is linear, so its change does not depend on v. Zeros then serve, and round less.
    """
    if policy.model.preferences.additive:
        return policy.w.new_zeros(policy.continuation.layers, size(policy.grid.cells))
    if isinstance(maximum, ContinuousMaximum):
        return maximum.layers(by_node=False)
    return maximum.grid_values().reshape(1, -1)


def _reward(period: Period, chosen: Points, of: str, factor: float) -> Tensor:
    """Return the mean reward over the noise, with the variable `of` multiplied by the factor."""
    noisy, chance = period.with_noise(chosen, period.model.reward.names)
    reward = period.model.reward.attached(noisy.with_known({of: factor * noisy[of]}))
    return reward if noisy is chosen else weighted(chance, reward).sum(0)


def _require_in_reward(model: Declaration, name: str) -> None:
    """Raise unless the reward takes this number, directly or through derived values."""
    taken = list(model.reward.arguments)
    for word in taken:  # the list grows as it is read
        if word in model.derived:
            taken += [
                argument for argument in model.derived[word].arguments if argument not in taken
            ]
    if name not in model.variables:
        raise ValueError(f"of is {name!r}, which is no variable. {nearest(str(name), taken)}")
    if name not in taken or model.variables[name].labels:
        raise ValueError(
            f"of must be a number that the reward takes, and {name!r} is not. The reward takes "
            f"{', '.join(taken) or 'nothing'}. Declare consumption in derived, and let the reward "
            "take it."
        )
