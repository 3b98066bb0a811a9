"""The equation where β = 1 and some policy never ends. It is that of an `MDP`, on v itself."""

from dataclasses import replace

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.program.maximise.episodic import Episodic
from faithful_sa.program.results.remarks import remarks
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage


def equation(stage: Stage, episodic: Episodic) -> Equation:
    """Return the equation of the stage whose maximiser is `episodic`."""
    tracked, episodes = stage.model.tracked(), episodic.episodes

    def encoded(v: Tensor) -> Tensor:
        return stage.expectation.encode(v.double().view(tuple(stage.grid.cells.values())))

    def action_values(v: Tensor) -> Tensor:
        if torch.is_grad_enabled() and (tracked or v.requires_grad):
            return episodic.action_values(encoded(v)).to(v)
        later = torch.from_numpy(episodic.moves @ v.double().numpy())
        return (episodic.rewards + later.view(episodic.rewards.shape)).to(v)

    return replace(
        episodes.equation(action_values, lambda w: episodic.rule.value(episodic.action_values(w))),
        export=lambda q: encoded(episodes.rule.value(q)).view(stage.on_grid.shape).to(q),
        remarks=lambda w: remarks(Policy(stage, w)),
        eager=tracked,
    )
