"""A Markov decision problem under a given policy, which `MDP.following` returns."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import generator
from faithful_sa.core.outline import Outline
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.models.fixed import fixes
from faithful_sa.models.mdp import MDP
from faithful_sa.models.policy_mixture import mixture
from faithful_sa.models.rewards import ByOutcome

_ROUNDING = 1e-14  # action values that differ by less are the same


class FollowedMDP(MDP):
    """An MDP with one action, whose `policy` and `choice_probabilities` repeat the given policy."""

    @fixes(kept=("beta",))
    def __init__(self, model: MDP, policy: Any, by_outcome: ByOutcome | None) -> None:
        parts = model.as_primitives()
        assert parts.reward is not None
        # Actions that tie under an arbitrary v are the same action, as at a final state.
        with torch.no_grad():
            w = model.encode(generator(0).normal(size=parts.states))
        feasible, top = w.isfinite(), w.amax(1, keepdim=True)
        indifferent = (~feasible | torch.isclose(w, top, rtol=_ROUNDING, atol=_ROUNDING)).all(1)
        self._given = given = mixture(policy, model.start_axes, feasible, indifferent)
        reward = given.mean(parts.reward.reshape(-1)[given.pairs])[:, None]
        self._by_outcome = by_outcome and given.by_outcome(by_outcome, parts.kernel, reward)
        followed = replace(
            parts,
            kernel=given.kernel(parts.kernel),
            reward=reward + given.from_shocks(parts.choice.scale).to(reward)[:, None],
            choice=Choice(),
            repeated=None,
        )
        ChoiceModel.__init__(self, followed, model.start_axes[0], Axis(1))

    def outline(self) -> Outline:
        return self._given.outline(super().outline())

    def policy(self, w: Array) -> Tensor:
        return self.choice_probabilities(w).argmax(-1)

    def choice_probabilities(self, w: Array) -> Tensor:
        return self._given.table().expand(*self._w_operand(w).shape[:-1], -1)
