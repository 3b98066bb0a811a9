"""A turn-based zero-sum game (Section 4.1 of the paper). Payoffs go to player 1.

    (E v₂)(s) = max over a of r₁(s, a) + β Σ v₂(s′) P₁(s, a, s′)
    (D v₁)(s) = min over b of r₂(s, b) + β Σ v₁(s′) P₂(s, b, s′)

T = E∘D is a β²-contraction, and needs D only on the states R₂ that player 1 can reach.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.choice import Choice
from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import Array, as_beta, operand
from faithful_sa.core.noise import Noise
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline, counted
from faithful_sa.core.pairs import by_state_and_action
from faithful_sa.core.system import System
from faithful_sa.markov.controlled import controlled_kernel, reachable_part
from faithful_sa.markov.kernel import Kernel, next_range
from faithful_sa.markov.stacked import joint_sampler
from faithful_sa.markov.validation import one_warning
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.models.moves import Moves
from faithful_sa.models.rewards import reward_table
from faithful_sa.sampling.best import Best, ChoiceTable
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.problem import Drawn, Problem, Source


@dataclass(frozen=True)
class Turn:
    """One player's move."""

    reward: Tensor
    kernel: Kernel
    choice: Choice
    beta: Tensor

    def action_values(self, after: Tensor) -> Tensor:
        """Return the value of each action, given the values of the other player's states."""
        expected = self.kernel.expect(self.beta.to(after) * after)
        return expected.unflatten(-1, self.reward.shape) + self.reward.to(after)

    def value(self, after: Tensor) -> Tensor:
        return self.choice.value(self.action_values(after))


class TurnBasedGame(FixedParameters, System):
    """A zero-sum game in which player 1 maximises and player 2 minimises, taking turns.

    Player 1 has n₁ states and A actions, and player 2 has n₂ states and B actions. w is the value
    v₁ when player 1 moves, and v is the value v₂ when player 2 moves.

    Args:
        rewards: the pair (r₁, r₂), with shapes (n₁, A) and (n₂, B). An infeasible action has the
            worst reward for its player, which is −∞ in r₁ and +∞ in r₂.
        transitions: the pair (P₁, P₂), with shapes (n₁, A, n₂) and (n₂, B, n₁). They may also be
            dense or sparse matrices of shapes (n₁·A, n₂) and (n₂·B, n₁), or dicts of matrices by
            action.
        beta: the discount factor for one move.
    """

    @fixes(kept=("beta",))
    def __init__(
        self, *, rewards: Sequence[Array], transitions: Sequence[Array], beta: float | Tensor
    ) -> None:
        self.beta = as_beta(beta)
        for name, pair in (("rewards", rewards), ("transitions", transitions)):
            if not isinstance(pair, Sequence | np.ndarray | Tensor) or len(pair) != 2:
                raise ValueError(f"{name} must be a pair: player 1's, then player 2's.")
        first, second = self._players = (Axis(), Axis()), (Axis(), Axis())  # states and actions
        r1, feasible1, maximum = _rewards(rewards[0], "rewards[0]", *first, minimise=False)
        r2, feasible2, minimum = _rewards(rewards[1], "rewards[1]", *second, minimise=True)
        moves1 = Moves("transitions[0]", *first, square=False).read(transitions[0])
        moves2 = Moves("transitions[1]", *second, square=False).read(transitions[1])
        P1, P2 = moves1(second[0]), moves2(first[0])
        with one_warning():
            P1 = controlled_kernel(P1, "transitions[0]", feasible1, len(r2), axes=first)
            P2 = controlled_kernel(P2, "transitions[1]", feasible2, len(r1), axes=second)
        b = self.beta.item()
        super().__init__(start=r1.new_zeros(len(r1)), modulus=b**2, decoder_modulus=b)
        self.start_axes = first[:1]
        self._turns = (Turn(r1, P1, maximum, self.beta), Turn(r2, P2, minimum, self.beta))
        self._reachable_turns = self._turns
        if (part := reachable_part(P1, P2)) is not None:
            R2, P1, P2 = part
            minimum = Choice.among(feasible2[R2], minimise=True)
            self._reachable_turns = (
                Turn(r1, P1, maximum, self.beta),
                Turn(r2[R2], P2, minimum, self.beta),
            )

    def encode(self, v: Array) -> Tensor:
        """Return the values v₁ of player 1's states, given the values v₂ of player 2's."""
        v = operand(v, self._turns[1].reward.shape[:1], "v", self._players[1][:1])
        return self._turns[0].value(v)

    def decode(self, w: Array) -> Tensor:
        """Return the values v₂ of all of player 2's states, given the values v₁ of player 1's."""
        return self._turns[1].value(operand(w, self.start.shape, "w", self.start_axes))

    def T(self, w: Array) -> Tensor:
        """Return E(Dw), decoding only the states that player 1 can reach."""
        first, second = self._reachable_turns
        return first.value(second.value(operand(w, self.start.shape, "w", self.start_axes)))

    def strategies(self, w: Array) -> tuple[Tensor, Tensor]:
        """Return the best actions of player 1 and of player 2, in each of their states."""
        first, second = self._turns
        q2 = second.action_values(operand(self._given_w(w), self.start.shape, "w", self.start_axes))
        q1 = first.action_values(second.choice.value(q2))
        return first.choice.best(q1), second.choice.best(q2)

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return an unbiased oracle, whose iterate is both players' action values in a vector."""
        tables = tuple(ChoiceTable(len(t.reward), t.reward.shape[1], t.choice) for t in self._turns)
        decoder = Best(tables=tables, discount=self.beta.item())
        reward = torch.cat([turn.reward.reshape(-1) for turn in self._turns])
        problem = Problem(
            start=torch.zeros_like(reward),
            beta=self.beta.item(),
            nodes=sum(table.states for table in tables),
            source=_TurnSource(self._turns),
            decoder=decoder,
            reward=reward,
            exact=partial(self._both_action_values, decoder),
            shifts=True,
        )
        return UnbiasedOracle(problem, batch, stratified)

    def as_equation(self) -> Equation:
        beta = self.beta.item()
        return replace(super().as_equation(), shifts=True, horizon=1 / ((1 - beta) * (1 + beta)))

    def outline(self) -> Outline:
        (n1, A), (n2, B) = (turn.reward.shape for turn in self._turns)
        second = f"player 2 moves there, with {counted(B, 'action')}"
        first = f"player 1 in {counted(n1, 'state')}, with {counted(A, 'action')}"
        names = ("strategy_1", "strategy_2")
        return Outline(
            axes={"state": n2},
            facts=(second, first, f"β = {self.beta.item():.10g}"),
            decide=lambda w: dict(zip(names, self.strategies(w), strict=True)),
            labels={"state": self._players[1][0].labels},
            options={
                name: player[1].labels for name, player in zip(names, self._players, strict=True)
            },
            elsewhere=names[:1],
        )

    def _both_action_values(self, decoder: Best, w: Tensor) -> Tensor:
        """Return the oracle's mean operator. On action values, no draw lies inside a max or min."""
        (first, second), (q1, q2) = self._turns, decoder.split(w)
        after = first.action_values(second.choice.value(q2))
        before = second.action_values(first.choice.value(q1))
        return torch.cat([after.flatten(-2), before.flatten(-2)], -1)


def _rewards(
    value: Array, name: str, states: Axis, actions: Axis, *, minimise: bool
) -> tuple[Tensor, Tensor, Choice]:
    worst = math.inf if minimise else -math.inf
    value = by_state_and_action(value, name, states, actions, absent=worst)
    reward, feasible, choice = reward_table(value, name, states, minimise=minimise)
    states.size, actions.size = reward.shape
    return reward, feasible, choice


@dataclass(frozen=True, eq=False)
class _TurnSource(Source):
    """The nodes are player 1's states, and then player 2's."""

    turns: tuple[Turn, Turn]

    @property
    def stored(self) -> bool:
        return all(turn.kernel.stored is not None for turn in self.turns)

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        draw = joint_sampler([turn.kernel for turn in self.turns], entries)
        first = self.turns[0].reward
        to_second = (entries < first.numel()).int() * len(first)
        return lambda noise: Drawn(draw(noise) + to_second)

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        (first, second), n1 = self.turns, len(self.turns[0].reward)
        return torch.cat([next_range(first.kernel, g[n1:]), next_range(second.kernel, g[:n1])])
