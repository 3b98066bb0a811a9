"""A variable whose values are text, as a function sees it: `health == "ill"`, `table[health]`."""

import difflib
from collections.abc import Callable, Collection, Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

_EXTREMES = {"maximum": torch.maximum, "minimum": torch.minimum}
_RESHAPING = {"clone", "contiguous", "detach", "expand", "expand_as", "broadcast_to"}
_COMPARISONS = {"eq", "ne", "lt", "le", "gt", "ge"}
_ARITHMETIC = {"add", "sub", "mul", "div", "truediv", "floordiv", "pow", "neg", "exp", "log"}
_SIMILAR = 0.5  # difflib's ratio from which a name is suggested. Names are short, so it is low


class Misuse(ValueError):
    """A mistake in a user's function that no other way of calling it would mend."""


class Keyed(LookupError):
    """A tensor was taken for a key, which matches nothing in a dict or a set."""


class Keyless(Tensor):
    """A tensor that raises if it is used as a key, which `get` and `in` would pass over."""

    def __hash__(self) -> int:
        raise Keyed("a dict or a set takes one value at a time")


def nearest(name: str, known: Collection[str]) -> str:
    """Return what to say of a name that is not among the `known`: the nearest, and the list."""
    close = difflib.get_close_matches(str(name), list(known), n=1, cutoff=_SIMILAR)
    return (f"Did you mean {close[0]!r}? " if close else "") + f"There are: {', '.join(known)}."


def _comparison(name: str) -> Any:
    """Return an operator that also takes a str, which torch refuses before it asks a subclass."""

    def compare(text: "Text", other: object) -> Any:
        known = positions(other, text.labels) if isinstance(other, str) else other
        return getattr(text, name)(known)

    return compare


class Text(Tensor):
    """A tensor of positions among `labels`, which behaves like the text that they stand for.

    It compares with text in the order of its list, indexes a table, and refuses arithmetic.
    """

    labels: tuple[str, ...]

    @classmethod
    def of(cls, positions: Tensor, labels: tuple[str, ...]) -> "Text":
        """Return these positions as text."""
        text = positions.nan_to_num().long().as_subclass(cls)
        text.labels = labels
        return text

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "").strip("_")
        text = next((x for x in args if isinstance(x, Text)), None)
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001
            if text is None:
                return func(*args, **(kwargs or {}))
            if name in _ARITHMETIC or name.removeprefix("r") in _ARITHMETIC:
                raise Misuse(
                    f"text has no arithmetic. Compare it, as in x == {text.labels[0]!r}, or look "
                    "it up in a table with an entry for each of its values."
                )
            if func is torch.where:
                return _merged(lambda x, y: torch.where(args[0], x, y), args[1:])
            if name in _EXTREMES:
                return _merged(func, args)
            if name in _RESHAPING and text is args[0]:
                return cls.of(func(*args, **(kwargs or {})), text.labels)
            if name in _COMPARISONS:  # other text may have other labels, and then equals nothing
                args = [positions(x, text.labels, strict=name not in ("eq", "ne")) for x in args]
            return func(*args, **(kwargs or {}))

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        """Handle NumPy's functions, which would see bare positions and mix different lists."""
        if func is np.where:
            return _merged(lambda x, y: x.where(torch.as_tensor(args[0]) != 0, y), args[1:])
        if func is np.isin and args[0] is self:
            return torch.isin(self.as_subclass(Tensor), positions(args[1], self.labels), **kwargs)
        return func(*map(_as_words if func is np.select else _as_positions, args), **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        if ufunc.__name__ in _EXTREMES:
            return _merged(_EXTREMES[ufunc.__name__], args)
        return getattr(ufunc, method)(*map(_as_positions, args), **kwargs)

    __eq__, __ne__ = _comparison("eq"), _comparison("ne")
    __lt__, __le__ = _comparison("lt"), _comparison("le")
    __gt__, __ge__ = _comparison("gt"), _comparison("ge")
    __hash__ = Keyless.__hash__


def _merged(choose: Callable[..., Tensor], options: Sequence[Any]) -> Text:
    """Return the text that `choose` picks at each point. The longest list sets the order."""
    lists = sorted((x.labels for x in options if isinstance(x, Text)), key=len, reverse=True)
    words = [str(x) for x in options if isinstance(x, str)]
    labels = tuple(dict.fromkeys(chain(*lists, words)))
    return Text.of(choose(*(torch.as_tensor(positions(x, labels)) for x in options)), labels)


def _unknown(word: str, labels: Sequence[str]) -> Misuse:
    return Misuse(f"{word!r} is not among the values. {nearest(word, labels)}")


def _as_positions(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return type(x)(map(_as_positions, x))
    return x.as_subclass(Tensor).numpy() if isinstance(x, Text) else x


def _as_words(x: Any) -> Any:
    if isinstance(x, list | tuple):
        return [*map(_as_words, x)]
    return np.array(x.labels)[_as_positions(x)] if isinstance(x, Text) else x


class Word(str):
    """One value of a text variable, as a key for a dict. Comparing it with a misspelling raises."""

    labels: tuple[str, ...]

    def __eq__(self, other: object) -> bool:
        if type(other) is str and other not in self.labels:
            raise _unknown(other, self.labels)
        return str.__eq__(self, other) is True

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = str.__hash__


def positions(x: Any, labels: Sequence[str], strict: bool = True) -> Any:
    """Return text of any form as positions among `labels`. Numbers pass unchanged.

    Another variable's text that is not among them is refused if `strict`, and is otherwise −1.
    """
    if isinstance(x, Text):
        place = torch.tensor([labels.index(k) if k in labels else -1 for k in x.labels])
        found = place[x.as_subclass(Tensor)]
        if strict and (found < 0).any():
            raise _unknown(x.labels[int(x.as_subclass(Tensor)[found < 0][0])], labels)
        return found
    if isinstance(x, str) and str(x) in labels:  # as in job == "school", which is often asked
        return torch.tensor(labels.index(str(x)))
    if isinstance(x, Tensor) or np.asarray(x).dtype.kind not in "UO":
        return x
    words, inverse = np.unique(np.asarray(x).astype(str), return_inverse=True)
    for word in words.tolist():
        if word not in labels:
            raise _unknown(word, labels)
    return torch.tensor([labels.index(word) for word in words.tolist()])[inverse].view(np.shape(x))
