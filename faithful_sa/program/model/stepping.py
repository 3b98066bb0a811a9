"""The parts of one simulated period, for any batch of rows."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from faithful_sa.program.model.period import Discount, Period
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.random_streams import Draws

# The names of two uniform numbers that each period draws, beside those of the model's variables.
CHOICE, END = "the choice", "the end"


class Stepper(NamedTuple):
    """A period and a policy. Each row's outcome depends on its own state and draws alone.

    Attributes:
        choose: adds the choices to rows of points, given a uniform number for each.
    """

    period: Period
    choose: Callable[[Points, Tensor], Points]

    def decide(self, points: Points, draws: Draws) -> Points:
        """Return the rows with their choices and their noise. They must have their shocks."""
        chosen = self.choose(points, draws[CHOICE])
        return self.period.drawn(chosen, self.period.model.noise, draws)

    def goes_on(self, decided: Points, draws: Draws) -> Tensor:
        """Return whether each row has a next period."""
        model = self.period.model
        going = draws[END] < Discount(ends=model.ends).factor(decided)
        if model.horizon is not None:
            going &= decided.index["t"] + 1 < model.horizon
        return going


def draws_at(draws: Draws, rows: Tensor | slice | int) -> Draws:
    """Return the draws of some rows."""
    return {name: x[rows] for name, x in draws.items()}
