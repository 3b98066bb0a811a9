"""The best choice from a list: under a max, or under the logit that taste shocks make of it."""

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import Points, size, unravelled

_MANY = 16  # choices from which a max over the last axis beats one over the first


class Maximiser:
    """The max over all combinations of the choices, which are numbered from 0 to `count` − 1.

    They lie on a new axis of the points and of the action values q: the `last`, or else the first.
    """

    smooth = False

    def __init__(self, model: Declaration, *, first: bool = False) -> None:
        self.axes = {name: len(values) for name, values in model.choices.items()}
        self.count = size(self.axes)
        self.last = self.count >= _MANY and not first

    def choosing(self, points: Points, choice: Tensor) -> Points:
        """With the combinations that have these numbers."""
        return points.plus(unravelled(choice, self.axes) or {"no choice": choice})

    def with_every_choice(self, points: Points) -> Points:
        every = torch.arange(self.count)
        if self.last:
            return self.choosing(points.with_last_axis(), every)
        return self.choosing(points, every.view(-1, *[1] * len(points.shape)))

    def dim(self, points: Points) -> int:
        """The axis of the choices, counted from the end, at points that have every choice."""
        return -1 if self.last else -len(points.shape)

    def spread(self, x: Tensor) -> Tensor:
        """Something of the states, made to broadcast against their choices."""
        return x.unsqueeze(-1) if self.last else x

    def value(self, q: Tensor, dim: int) -> Tensor:
        return q.amax(dim)

    def shares(self, q: Tensor, dim: int) -> Tensor:
        """The probability of each choice, shaped like q."""
        return q.new_zeros(q.shape).scatter_(dim, best(q.detach(), dim)[1].unsqueeze(dim), 1.0)

    def drawn(self, q: Tensor, dim: int, u: Tensor) -> Tensor:
        """The number of the choice that is made, given a uniform number for each state."""
        return best(q, dim)[1]


class Logit(Maximiser):
    smooth = True

    def __init__(self, model: Declaration, *, first: bool = False) -> None:
        super().__init__(model, first=first)
        self._rule = Choice(scale=model.scale)

    def value(self, q: Tensor, dim: int) -> Tensor:
        return self._rule.value(q.movedim(dim, -1))

    def shares(self, q: Tensor, dim: int) -> Tensor:
        return self._rule.probabilities(q.movedim(dim, -1)).movedim(-1, dim)

    def drawn(self, q: Tensor, dim: int, u: Tensor) -> Tensor:
        return at_quantile(self.shares(q, dim).movedim(dim, -1), u)


def maximiser(model: Declaration, *, first: bool = False) -> Maximiser:
    return (Maximiser if model.scale is None else Logit)(model, first=first)


def at_quantile(weights: Tensor, u: Tensor) -> Tensor:
    """The position on the last axis at which the weights pass the share u of their sum."""
    below = weights.cumsum(-1)
    return (below <= u[..., None] * below[..., -1:]).sum(-1).clamp(max=weights.shape[-1] - 1)


def best(q: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    """The max and its first index. torch's own is several times slower than either way here."""
    if dim == -1 or q.shape[dim] >= _MANY:
        index = torch.as_tensor(q.numpy().argmax(dim))
        return q.gather(dim, index.unsqueeze(dim)).squeeze(dim), index
    top = q.amax(dim)
    first, worse = np.zeros(top.shape, np.uint8), np.ones(top.shape, bool)
    for values in q.unbind(dim)[:-1]:
        worse &= values.numpy() < top.numpy()
        first += worse
    return top, torch.from_numpy(first).long()
