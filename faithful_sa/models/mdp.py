"""Finite Markov decision problems, factorised so that w is the action value:

    (E v)(s, a) = R(s, a) + β Σ v(s′) P(s, a, s′),    (D w)(s) = max over a of w(s, a).

With Gumbel taste shocks of scale σ, the decoder is σ·logsumexp(w/σ).
"""

import math
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.inputs import Array, as_scalar, as_tensor
from faithful_sa.core.outline import Outline, counted
from faithful_sa.core.pairs import by_state_and_action
from faithful_sa.markov.controlled import controlled_kernel
from faithful_sa.markov.kernel import matrix_of
from faithful_sa.markov.repeated import repeated
from faithful_sa.markov.stored import SparseKernel
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.models.fixed import fixes
from faithful_sa.models.mdp_inputs import rewards_and_transitions
from faithful_sa.models.moves import ByAction, Moves
from faithful_sa.models.primitives import Primitives
from faithful_sa.models.rewards import ByOutcome, reward_table
from faithful_sa.models.toy_text import outcomes_of
from faithful_sa.sampling.outcomes import Outcomes
from faithful_sa.sampling.problem import Problem

_FEW_ACTIONS = 16  # a max over a shorter last axis is slow, unless it lies outermost in memory


class MDP(ChoiceModel):
    """A finite Markov decision problem, with S states and A actions.

    v has shape (S,). w holds the action values, has shape (S, A), and is −∞ at infeasible actions.
    DataFrames and Series are aligned by their labels, in the order of `rewards`.

    Args:
        rewards: an array of shape (S, A), where −∞ marks an infeasible action whose transitions are
            ignored. Shape (S,) gives a reward for each state. Shape (S, A, S) gives one that also
            depends on the next state, which the oracles draw together with that state.
        transitions: an array of shape (S, A, S), or a dense matrix, sparse matrix or kernel of
            shape (S·A, S).
        transitions_by_action: an alternative to `transitions`, with one dense or sparse (S, S)
            matrix for each action, in a list or in a dict by the action's name.
        beta: the discount factor. It may be 1 if the process ends.
        taste_shock_scale: the scale σ ≥ 0 of Gumbel taste shocks, which have mean zero.
        termination: the probability that the process ends after the reward, with shape (S, A). Each
            row of `transitions` then sums to the remaining probability.
    """

    @fixes(kept=("beta",))
    def __init__(
        self,
        *,
        rewards: Array,
        transitions: Array | None = None,
        transitions_by_action: Array | None = None,
        beta: float | Tensor,
        taste_shock_scale: float | Tensor = 0.0,
        termination: Array | None = None,
    ) -> None:
        beta = as_scalar(beta, "beta", 0, 1, "[]")
        scale = as_scalar(taste_shock_scale, "taste_shock_scale", 0, math.inf, "[)")
        if (transitions is None) == (transitions_by_action is None):
            raise ValueError("Give either transitions or transitions_by_action.")
        name, states, actions = "transitions", Axis(), Axis()
        if transitions is None:
            name = "transitions_by_action"
            transitions = ByAction.of(transitions_by_action, name)
        rewards, transitions = rewards_and_transitions(
            rewards, transitions, Moves(name, states, actions), ends=termination is not None
        )
        self._by_outcome = rewards if isinstance(rewards, ByOutcome) else None
        rewards = rewards.mean if isinstance(rewards, ByOutcome) else rewards
        reward, feasible, choice = reward_table(rewards, "rewards", states, scale=scale)
        if termination is not None:
            termination = _as_termination(termination, reward, states, actions)
        kernel = controlled_kernel(
            transitions, name, feasible, len(reward), termination, (states, actions)
        )
        may_share_rows = isinstance(kernel, SparseKernel) and not kernel.stored.values.requires_grad
        super().__init__(
            Primitives(
                kernel=kernel,
                states=len(reward),
                beta=beta,
                choice=choice,
                rows_by_choice=False,
                reward=reward.T.contiguous().T if reward.shape[1] < _FEW_ACTIONS else reward,
                repeated=repeated(matrix_of(kernel), feasible.cpu().numpy())
                if may_share_rows
                else None,
            ),
            states,
            actions,
        )

    @classmethod
    def from_quantecon(cls, problem: Any, *, taste_shock_scale: float | Tensor = 0.0) -> Self:
        """Convert a QuantEcon `DiscreteDP` to an `MDP`.

        Args:
            problem: the `DiscreteDP`, in its product form or its state–action-pair form.
            taste_shock_scale: as in `MDP`.
        """
        if not all(hasattr(problem, name) for name in ("R", "Q", "beta", "s_indices")):
            raise ValueError(f"problem must be a DiscreteDP, not {type(problem).__name__}.")
        R, Q = problem.R, problem.Q
        if problem.s_indices is not None:
            s, a = (np.asarray(index, np.int64) for index in (problem.s_indices, problem.a_indices))
            R = np.full((Q.shape[1], a.max() + 1), -np.inf)
            R[s, a] = problem.R
            placing = (np.ones(len(s)), (s * R.shape[1] + a, np.arange(len(s))))
            Q = scipy.sparse.csr_array(placing, shape=(R.size, len(s))) @ scipy.sparse.csr_array(Q)
        return cls(rewards=R, transitions=Q, beta=problem.beta, taste_shock_scale=taste_shock_scale)

    @classmethod
    def from_gymnasium(
        cls, env: Any, *, beta: float | Tensor, taste_shock_scale: float | Tensor = 0.0
    ) -> Self:
        """Build an `MDP` from the table `P` of a Gymnasium toy-text environment.

        Rewards stop when an episode terminates.

        Args:
            env: the environment. A wrapper that transforms rewards is applied, and one that changes
                anything else is rejected.
            beta, taste_shock_scale: as in `MDP`.
        """
        table = outcomes_of(env)
        states, actions = len(table), 1 + max(max(moves) for moves in table.values())
        R, listed = np.full((states, actions), -np.inf), []
        for s, moves in table.items():
            for a, outcomes in moves.items():
                R[s, a] = sum(p * reward for p, _, reward, _ in outcomes)
                for p, target, reward, terminated in outcomes:
                    listed.append((s * actions + a, states if terminated else target, p, reward))
        row, column, chances, rewards = map(np.array, zip(*listed, strict=True))
        P, paid = (
            scipy.sparse.csr_array((x, (row, column)), (R.size, states + 1), np.float64)
            for x in (chances, chances * rewards)
        )
        # Outcomes that lead to one place are merged, and pay their mean.
        paid.data /= np.where(P.data > 0, P.data, 1)
        ending = P[:, [states]].toarray().reshape(R.shape)
        return cls(
            rewards=ByOutcome(R, paid),
            transitions=P[:, :states],
            beta=beta,
            taste_shock_scale=taste_shock_scale,
            termination=ending if ending.any() else None,
        )

    def outline(self) -> Outline:
        (states, actions), scale = self.start.shape, self._choice.scale
        facts = [counted(actions, "action"), f"β = {self.beta.item():.10g}"]
        if scale is not None:
            facts.append(f"taste shocks of scale {scale.item():g}")
        if self._parts.ends:
            facts.append("it can end")
        return Outline(
            axes={"state": states},
            facts=tuple(facts),
            decide=lambda w: {"policy": self.policy(w)},
            labels={"state": self.start_axes[0].labels},
            options={"policy": self.start_axes[1].labels},
        )

    def following(self, policy: Any) -> "MDP":
        """Return this MDP with its choices fixed, so that v is the value of `policy`.

        The new model has a single action, so its w has one column.

        Args:
            policy: an action for each state, in a dict, a Series or an array. Or it is the
                probabilities of the actions, in a DataFrame or an array with a row for each state.
                Labels are matched.
        """
        from faithful_sa.models.followed_mdp import FollowedMDP  # which imports this module

        return FollowedMDP(self, policy, self._by_outcome)

    def policy(self, w: Array) -> Tensor:
        """Return the best action in each state, or the first of them if several are tied."""
        return self._best(self._w_operand(w))

    def choice_probabilities(self, w: Array) -> Tensor:
        """Return softmax(w/σ), with shape (S, A). Without taste shocks, `policy` is certain."""
        return (self._episodes or self._choice).probabilities(self._w_operand(w))

    @cached_property
    def _outcomes(self) -> Outcomes | None:
        if self._by_outcome is None:
            return None
        return self._by_outcome.outcomes(self._parts.kernel, self._parts.rows)

    def _problem(self) -> Problem:
        problem, source = super()._problem(), self._outcomes
        if source is None:
            return problem
        assert problem.reward is not None
        reward = self._choice.bar(problem.reward.detach())
        cap = partial(source.within_reach, reward=reward, beta=problem.beta)
        shocks_add_value = self._choice.scale is not None
        return replace(problem, source=source, within_reach=None if shocks_add_value else cap)


def _as_termination(given: Array, reward: Tensor, states: Axis, actions: Axis) -> Tensor:
    """Return the probability of ending for each state and action. One number stands for all."""
    aligned = by_state_and_action(given, "termination", states, actions, absent=0)
    termination = as_tensor(aligned, "termination")
    if termination.ndim == 0:
        return termination.expand_as(reward)
    if termination.shape != reward.shape:
        raise ValueError(f"termination must have the shape of rewards, {tuple(reward.shape)}.")
    return termination
