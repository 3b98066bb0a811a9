"""A declaration put on its grid and checked. A `Program` keeps this, and makes stages from it."""

import math
from typing import NamedTuple

from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.maximise.episodic import Episodic
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.solve.checks import checked_spline, checked_table
from faithful_sa.program.solve.discounting import Discounting, discounting
from faithful_sa.program.solve.policy_iteration import is_wide
from faithful_sa.program.stage.stage import Stage


class Gridded(NamedTuple):
    """
    Attributes:
        wide: whether the rewards have so many sizes that centring v would drown the small ones.
        guess: the first guess of each entry of w.
    """

    continuation: OnGrid
    discounting: Discounting
    wide: bool = False
    guess: float = 0.0

    @classmethod
    def of(cls, model: Declaration) -> "Gridded":
        """Put the model on its grid. Raise at any mistake that shows there."""
        if names := model.continuous("state"):
            raise ValueError(
                f"The state {names[0]!r} is Continuous, and this needs a grid. Use "
                "fit(model, start=...), or give the state a grid of values."
            )
        for name in model.intervals:
            if model.variables[name].shape:
                raise ValueError(
                    f"The Interval {name!r} has a size, which a grid cannot take. Give each entry "
                    "an Interval of its own, or make a state Continuous and use fit."
                )
        if model.intervals:
            spline = checked_spline(model)
            return cls(spline, discounting(spline))
        table, rewards = checked_table(model)
        found = cls(
            table, discounting(table), is_wide(rewards), model.preferences.first_guess(rewards)
        )
        found.stage()  # which refuses cycles that leave no finite value
        return found

    def stage(self) -> Stage:
        """Return a new stage, for one task."""
        continuation = self.continuation
        endless = math.isinf(self.discounting.horizon) and continuation.model.horizon is None
        return Stage(continuation, Episodic(continuation) if endless else None)
