"""Checks and solves decision problems without discounting.

Their values are finite if the end can be reached from everywhere, and every cycle loses reward.
Cycles with no reward at all are allowed too, but then v = Sv has many solutions. So a set of states
with free moves between them is taken as one state, in which one may also rest for ever, for 0.
That leaves one solution, which iteration finds from any start.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice, ChoiceRule
from faithful_sa.core.chosen_rows import ChosenRows
from faithful_sa.core.equation import Equation, Point, Scaled
from faithful_sa.markov.cycles import distances, end_components

_REMEDY = "Use a beta below 1"
_FIRST_GUESS = 100.0  # of the length of an episode
# To tell the sign of a cycle's mean reward, we take the fewest sweeps and as many more as the work
# allows, up to the most. The work counts entries of the matrix.
_FEWEST_SWEEPS, _MOST_SWEEPS, _WORK = 100, 50_000, 2 * 10**9
_ROUNDING = 1e-13  # of the largest reward: the sign of a smaller mean cannot be told


class Episodes:
    """Refuses a problem with no finite value. `rule` then takes the place of `choice`.

    Args:
        P: row s·A + a has the chances of going on to each state.
        ending: for each state and action, whether the process can end there.
        paid: for each, whether any reward can be other than 0.
        named: a state in the user's words, for messages.
    """

    def __init__(
        self,
        P: scipy.sparse.csr_array,
        ending: np.ndarray,
        reward: Tensor,
        paid: np.ndarray,
        choice: Choice,
        named: Callable[[int], str] = "state {}".format,
    ) -> None:
        self._P, self._choice, self._named = P.copy(), choice, named
        self._P.eliminate_zeros()
        feasible = choice.bar(torch.zeros_like(reward)).isfinite().numpy()
        never_ends = feasible & ~ending
        free = never_ends & ~paid
        if choice.scale is not None:  # then a choice among several has a value in itself
            free &= feasible.sum(1, keepdims=True) == 1
        self._group, self._free = end_components(self._P, free)
        has_exit = np.bincount(self._group, (feasible & ~self._free).any(1))[self._group] > 0
        self.final = ~has_exit  # states that are never left, and pay nothing
        ends = np.flatnonzero((feasible & ending).any(1) | self._free.any(1))
        self._refuse_gains(never_ends, reward)
        stuck = np.isinf(distances(self._P, feasible, ends))
        if stuck.any():
            raise ValueError(
                "With beta = 1 the process must be able to end, but from "
                f"{named(int(stuck.argmax()))} it never can, so its value is not finite. "
                f"{_REMEDY}, or let it end."
            )
        self._collapses = bool((self._free.any(1) & has_exit).any())
        self.rule: ChoiceRule = self._collapsed(feasible, 0.0) if self._collapses else choice
        if self.final.any() and not self._collapses:
            self.rule = _Resting(choice, torch.from_numpy(self.final))

    def _collapsed(self, allowed: np.ndarray, rest: float) -> "_Collapsed":
        """Return the rule that takes each group's best `allowed` exit, or rests for `rest`."""
        exits = Choice.among(
            torch.from_numpy(allowed & ~self._free), minimise=self._choice.minimise
        )
        floor = torch.from_numpy(np.where(self._free.any(1), rest, -np.inf))
        return _Collapsed(exits, torch.from_numpy(self._group).long(), floor)

    def _refuse_gains(self, never_ends: np.ndarray, reward: Tensor) -> None:
        """Refuse a problem in which the process can go on for ever without losing reward.

        We iterate on values inside each set of states that it can stay in. The least and the
        greatest change in a set bracket that set's best mean reward.
        """
        label, inside = end_components(self._P, never_ends)
        sign, scale = -1 if self._choice.minimise else 1, self._choice.scale
        costly = inside & ~self._free
        if not costly.any() or (scale is None and (sign * reward.numpy()[inside]).max() <= 0):
            return
        judged = np.bincount(label, costly.any(1))[label] > 0
        rule: ChoiceRule = self._collapsed(inside, -math.inf)
        if scale is not None:
            rule = Choice.among(torch.from_numpy(inside | ~judged[:, None]), scale=scale.detach())
        v, margin = np.zeros(len(label)), _ROUNDING * reward[costly].abs().max().item()
        for _ in range(min(_MOST_SWEEPS, _FEWEST_SWEEPS + _WORK // self._P.nnz)):
            best = rule.value(reward + torch.from_numpy(self._P @ v).view_as(reward)).numpy()
            change = np.where(judged, best, 0) - v
            # A set is undecided while some state in it does not lose, and gains if all of them do.
            undecided = judged & (sign * change >= -margin)
            gaining = judged & (np.bincount(label, sign * change <= margin)[label] == 0)
            if not undecided.any():
                return
            if gaining.any():
                counting = "" if scale is None else ", taste shocks included,"
                raise ValueError(
                    f"With beta = 1 the value is not finite: from {self._named(gaining.argmax())} "
                    f"the process can go on for ever, and gain{counting} as it goes. {_REMEDY}."
                )
            if np.abs(change[judged]).max() <= margin:
                break
            v += change / 2  # by halves, so that a periodic cycle converges too
        raise ValueError(
            f"With beta = 1 the value is not defined: from {self._named(undecided.argmax())} the "
            f"process can go on for ever with rewards that cancel, or nearly so. {_REMEDY}."
        )

    def equation(
        self, encode: Callable[[Tensor], Tensor], enter: Callable[[Tensor], Tensor]
    ) -> Equation:
        """Return the equation v = the best of `encode(v)`, which is the table of action values."""
        rule, (states, choices) = self.rule, self._free.shape
        going_on = scipy.sparse.diags_array(1.0 - self.final.repeat(choices))
        moves = (going_on @ self._P).sorted_indices()

        def apply(v: Tensor) -> tuple[Tensor, Tensor]:
            w = encode(v)
            return rule.value(w), w

        def jacobian(point: Point) -> Scaled:
            return Scaled(1, (rule.slopes(point.w.detach().double()) @ moves).sorted_indices())

        rows = np.arange(states * choices).reshape(states, choices)
        swept = not self._collapses and self._choice.scale is None
        return Equation(
            apply=apply,
            horizon=_FIRST_GUESS,
            guessed=True,
            convex=True,
            enter=enter,
            jacobian=jacobian,
            policy=partial(ChosenRows, moves, rows, 1.0) if swept else None,
        )

    def probabilities(self, w: Tensor) -> Tensor:
        """Return the probability of each choice, with ties broken as `policy` breaks them."""
        if self._choice.scale is not None:
            return self._choice.probabilities(w)
        return torch.nn.functional.one_hot(self.policy(w), w.shape[-1]).to(w)

    def policy(self, w: Tensor) -> Tensor:
        """Return the best choices. Where moves are free, they lead towards the best way out."""
        if w.ndim > 2:
            return torch.stack([self.policy(part) for part in w])
        policy = self._choice.best(w)
        if not isinstance(self.rule, _Collapsed):
            return policy
        picked = self.rule.picked(w.detach().cpu())
        state, action = np.divmod(picked.entry.numpy(), w.shape[1])
        leaves = picked.leaves.numpy() & (state == np.arange(len(w)))
        away = distances(self._P, self._free, np.flatnonzero(leaves))
        row, target = self._P.nonzero()
        closer = self._P.data * (away[target] < away[row // w.shape[1]])
        progress = np.bincount(row, closer, w.numel()).reshape(w.shape)
        onward = np.where(self._free, progress, -1).argmax(1)
        return torch.from_numpy(np.where(leaves, action, onward)).to(policy)


@dataclass(frozen=True)
class _Resting(ChoiceRule):
    """Another rule of choice, but with the value 0 in the `final` states."""

    rule: ChoiceRule
    final: Tensor

    def value(self, w: Tensor) -> Tensor:
        return self.rule.value(w).masked_fill(self.final, 0)

    def bounding(self, w: Tensor, *, upper: bool) -> ChoiceRule | None:
        rule = self.rule.bounding(w, upper=upper)
        return rule and replace(self, rule=rule)

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array:
        return scipy.sparse.diags_array((~self.final).double().numpy()) @ self.rule.slopes(w)


@dataclass(frozen=True)
class _Collapsed(ChoiceRule):
    """The best way out of each state's `group`, or resting there if `floor` allows it."""

    exits: Choice
    group: Tensor
    floor: Tensor

    def value(self, w: Tensor) -> Tensor:
        sign = -1 if self.exits.minimise else 1
        own = sign * self.exits.value(w)
        group = self.group.expand_as(own)
        best = torch.full_like(own, -math.inf).scatter_reduce(-1, group, own, "amax")
        return sign * torch.maximum(best.gather(-1, group), self.floor.to(w))

    def picked(self, w: Tensor) -> "_Picked":
        """Return the rule that always takes the exits that are best at w."""
        value, own = self.value(w), self.exits.value(w)
        entry = torch.arange(len(w)) * w.shape[1] + self.exits.best(w)
        first = torch.full_like(entry, w.numel())
        first.scatter_reduce_(0, self.group, torch.where(own == value, entry, first), "amin")
        entry = first[self.group]
        return _Picked(entry.clamp(max=w.numel() - 1), entry < w.numel())

    def bounding(self, w: Tensor, *, upper: bool) -> ChoiceRule:
        return self if upper != self.exits.minimise else self.picked(w)

    def slopes(self, w: Tensor) -> scipy.sparse.csr_array:
        picked = self.picked(w)
        entries = (picked.leaves.numpy().astype(float), (np.arange(len(w)), picked.entry.numpy()))
        return scipy.sparse.csr_array(entries, shape=(len(w), w.numel()))


@dataclass(frozen=True)
class _Picked(ChoiceRule):
    """A fixed choice: each state takes one entry of the table, or rests for 0."""

    entry: Tensor  # of the flattened table, for each state
    leaves: Tensor  # false where it rests

    def value(self, w: Tensor) -> Tensor:
        return w.flatten(-2)[..., self.entry].masked_fill(~self.leaves, 0)
