"""The sparse transitions under the best choices, kept up to date at the cost of what changes."""

import numpy as np
import scipy.sparse
from torch import Tensor

_FEW_SWITCHES = 10  # if under one state in so many has switched, the rest are still tied
_MANY_SWITCHES = 4  # if over one in so many has, selecting all rows is faster than patching some
_FEW_CHOICES = 16  # on a shorter axis, NumPy's argmax is slow
_HASH_FACTOR, _HASH_SHIFT = 2654435761, 16  # Knuth's multiplicative hash, without its low bits


class ChosenRows:
    """A policy and its transitions. `rows` has the row of `P` for each state and choice.

    Attributes:
        matrix: β times the chosen rows.
    """

    def __init__(self, P: scipy.sparse.csr_array, rows: np.ndarray, beta: float) -> None:
        self._P, self._rows, self._beta = P, rows, beta
        self._states = np.arange(len(rows))
        self._choices, self._calls = np.zeros(len(rows), np.int64), 0
        self.matrix = scipy.sparse.csr_array((len(rows), len(rows)))

    def improve(self, w: Tensor, enough: Tensor) -> int:
        """Take the best choice wherever the present one's value is below `enough`.

        Return the number of states that switched, which is all of them in the first call.
        """
        values, top = w.detach().cpu().numpy(), enough.cpu().numpy()
        self._calls += 1
        if self._calls == 1:
            # At ties, choices that differ by state let values spread in every direction.
            self._choices = self._scattered(np.arange(values.shape[1]))
            self._switch(values, top)
            self._select()
            return len(values)
        switched = self._switch(values, top)
        if self._calls == 2 and 0 < len(switched) < len(values) / _FEW_SWITCHES:
            # The states that are still tied will likely come to choose as these few have.
            likely = self._scattered(self._choices[switched])
            self._choices = np.where(values[self._states, likely] < top, self._choices, likely)
            self._select()
        elif len(switched) > len(values) / _MANY_SWITCHES or not self._patch(switched):
            self._select()
        return len(switched)

    def _scattered(self, choices: np.ndarray) -> np.ndarray:
        """Return one of `choices` for each state, at random but always the same."""
        return choices[(self._states * _HASH_FACTOR >> _HASH_SHIFT) % len(choices)]

    def _switch(self, values: np.ndarray, top: np.ndarray) -> np.ndarray:
        """Choose anew where the present value is below `top`. Return the states that changed."""
        state_step, choice_step = (stride // values.itemsize for stride in values.strides)
        present = values.ravel("K").take(self._states * state_step + self._choices * choice_step)
        beaten = np.flatnonzero(present < top)
        before = self._choices.take(beaten)
        if len(beaten) > len(values) / 2 and values.flags.c_contiguous:
            self._choices[beaten] = values.argmax(1)[beaten]
        elif values.shape[1] < _FEW_CHOICES:
            self._choices[beaten] = _first_best(values.T.take(beaten, 1))
        else:
            self._choices[beaten] = values[beaten].argmax(1)
        return beaten[self._choices.take(beaten) != before]

    def _select(self) -> None:
        """Build `matrix` from all the chosen rows."""
        self.matrix = self._P[self._rows[self._states, self._choices]]
        self.matrix.data *= self._beta

    def _patch(self, states: np.ndarray) -> bool:
        """Overwrite these states' rows and return True, if the new are as long as the old."""
        P, chosen = self._P, self.matrix
        rows = self._rows[states, self._choices.take(states)]
        source, target = P.indptr.take(rows), chosen.indptr.take(states)
        lengths = P.indptr.take(rows + 1) - source
        if (lengths != chosen.indptr.take(states + 1) - target).any():
            return False
        first = lengths.cumsum() - lengths
        count = np.arange(lengths.sum())
        source, target = ((at - first).repeat(lengths) + count for at in (source, target))
        chosen.data[target] = self._beta * P.data.take(source)
        chosen.indices[target] = P.indices.take(source)
        return True


def _first_best(by_choice: np.ndarray) -> np.ndarray:
    """Return the argmax over the first axis, by counting the choices before the first best."""
    top, best = by_choice.max(0), np.zeros(by_choice.shape[1], np.int8)
    worse = np.ones(len(top), bool)
    for values in by_choice[:-1]:
        worse &= values < top
        best += worse
    return best
