"""The combinations of a model's listed choices, and the rule that picks among them.

The rule is a max, or the logit that taste shocks make of it. Continuous choices are made for each
combination first, so this serves every kind of maximiser.
"""

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.numerics import at_quantile

_MANY = 16  # from this many choices, a max over the last axis is faster than one over the first


class ChoiceSet:
    """All combinations of the listed choices, numbered from 0 to `count` − 1, under a max.

    They lie on a new axis of the points and of the action values q. It is the `last` axis if there
    are many choices, unless `first` is asked for.

    Attributes:
        smooth: whether every choice has some probability, as under taste shocks.
    """

    smooth = False

    def __init__(self, model: Declaration, *, first: bool = False) -> None:
        self.axes = {name: len(values) for name, values in model.choices.items()}
        self.count = size(self.axes)
        self.last = self.count >= _MANY and not first

    def choosing(self, points: Points, number: Tensor) -> Points:
        """Return the points with the combinations of choices that have these numbers."""
        return points.plus(unravelled(number, self.axes) or {"no choice": number})

    def with_every_choice(self, points: Points) -> Points:
        """Return the points with a new axis that runs over all combinations."""
        every = torch.arange(self.count)
        if self.last:
            return self.choosing(points.with_last_axis(), every)
        return self.choosing(points, every.view(-1, *[1] * len(points.shape)))

    def repeated(self, rows: Points) -> Points:
        """Return each row once for each combination, with the combination changing fastest."""
        if not self.axes:
            return rows
        copies = rows.take(torch.arange(len(rows)).repeat_interleave(self.count))
        return self.choosing(copies, torch.arange(self.count).repeat(len(rows)))

    def dim(self, points: Points) -> int:
        """Return the axis of the choices, counted from the end, in points that have them all."""
        return -1 if self.last else -len(points.shape)

    def spread(self, x: Tensor) -> Tensor:
        """Return a tensor over the states in a shape that broadcasts against their choices."""
        return x.unsqueeze(-1) if self.last else x

    def value(self, q: Tensor, dim: int) -> Tensor:
        """Return the value of each state, from those of its choices along `dim`."""
        return q.amax(dim)

    def probabilities(self, q: Tensor, dim: int) -> Tensor:
        """Return the probability of each choice, shaped like q."""
        _, index = argmax(q.detach(), dim)
        return q.new_zeros(q.shape).scatter_(dim, index.unsqueeze(dim), 1.0)

    def drawn(self, q: Tensor, dim: int, u: Tensor) -> Tensor:
        """Return the number of the choice that is made, given a uniform number for each state."""
        return argmax(q, dim)[1]


class Logit(ChoiceSet):
    """The same choices, each with a Gumbel shock added to its value."""

    smooth = True

    def __init__(self, model: Declaration, *, first: bool = False) -> None:
        super().__init__(model, first=first)
        self._rule = Choice(scale=model.scale)

    def value(self, q: Tensor, dim: int) -> Tensor:
        return self._rule.value(q.movedim(dim, -1))

    def probabilities(self, q: Tensor, dim: int) -> Tensor:
        return self._rule.probabilities(q.movedim(dim, -1)).movedim(-1, dim)

    def drawn(self, q: Tensor, dim: int, u: Tensor) -> Tensor:
        return at_quantile(self.probabilities(q, dim).movedim(dim, -1), u)


def choice_set_of(model: Declaration, *, first: bool = False) -> ChoiceSet:
    """Return the model's choices, under the logit if it has taste shocks."""
    kind = ChoiceSet if model.scale is None else Logit
    return kind(model, first=first)


def argmax(q: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """Return the max along `dim`, and its first index. `torch.max` is several times slower."""
    if dim == -1 or q.shape[dim] >= _MANY:
        index = torch.as_tensor(q.numpy().argmax(dim))
        return q.gather(dim, index.unsqueeze(dim)).squeeze(dim), index
    # With few choices, count how many fall short before the first that does not.
    top = q.amax(dim)
    first, all_worse = np.zeros(top.shape, np.uint8), np.ones(top.shape, bool)
    for values in q.unbind(dim)[:-1]:
        all_worse &= values.numpy() < top.numpy()
        first += all_worse
    return top, torch.from_numpy(first).long()
