"""Calls a user's function in the fastest manner that works for it, or says why none does."""

import re
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.program.model.lenient import BY_PLACE, Lenient
from faithful_sa.program.model.pandas_order import in_order
from faithful_sa.program.model.points import Shape, Variable
from faithful_sa.program.model.text_values import Keyed, Keyless, Misuse, Text, Word, positions

_DEFAULT_DTYPE = threading.RLock()
_OUT_OF_RANGE = "out of (bounds|range)|KeyError"
# By what the text of an error shows.
_REMEDIES = (
    (_OUT_OF_RANGE, "A table lacks an entry. It needs one for each value that it is read at."),
    (
        "Boolean value|truth value",
        "It gets tensors of many values at once. Write torch.where for `if`, & and | for `and` "
        "and `or`, x.clamp(min=0) for max(x, 0), and torch.maximum(x, y) for max(x, y).",
    ),
    (
        r"(max|min)imum\(\)",
        "Both must be tensors. Against a number, write x.clamp(min=0) or x.clamp(max=1).",
    ),
    (r"where\(\).*str", 'To choose between texts, write numpy.where(condition, "this", "that").'),
    ("indices|index", BY_PLACE),
    (
        "(?i)numpy|scalar|one element",
        "It gets tensors. Use torch's functions, not those of NumPy or math, and turn your own "
        "arrays into tensors with torch.as_tensor.",
    ),
)


class Manner(NamedTuple):
    lenient: bool = False
    broadcast: bool = False  # with arguments of one shape, so that it may stack them
    whole: bool = False  # with integers, as NumPy's own functions of an index need
    singly: tuple[str, ...] = ()  # once for each value of these, as a list needs
    plain: bool = False  # with those as Python's own numbers or text, as a dict or a Series needs


class Caller:
    """`arguments` has what it takes, and `result` what it must give.

    Attributes:
        counted, wrapped: as in `Lenient`, in any call so far.
        outcomes: if it gives chances, the values that those are of.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        arguments: Mapping[str, Variable],
        result: Variable,
    ) -> None:
        self._function, self._label, self._arguments = function, label, arguments
        self._result, self._manner = result, Manner()
        self.counted = self.wrapped = self._looked_up = False
        self.outcomes: list[Any] | None = None

    def __call__(self, values: dict[str, Tensor], shape: Shape) -> Any:
        try:
            return self._run(self._manner, values, shape)
        except Exception as error:
            errors = [error]
        for manner in self._other_manners(values, errors):
            try:
                result, self._manner = self._run(manner, values, shape), manner
                return result
            except Exception as error:
                errors.append(error)
        raise self._explained(errors)

    def watch(self, values: dict[str, Tensor], shape: Shape) -> None:
        """Look for what torch would misread in silence. If there is any, stay lenient."""
        manner = self._manner._replace(lenient=True)
        with suppress(Exception):
            self._run(manner, values, shape)
            self._manner = manner if self.counted or self.wrapped else self._manner
        keyless: dict[str, Tensor] = {name: x.as_subclass(Keyless) for name, x in values.items()}
        try:
            self._run(self._manner, keyless, shape)
        except Keyed:
            self._take_singly(keyless, shape)
        except Exception:  # the call that follows says why
            return

    def _take_singly(self, values: dict[str, Tensor], shape: Shape) -> None:
        for manner in self._other_manners(values, [Keyed()]):
            with suppress(Exception):
                self._run(manner, values, shape)
                self._manner = manner
                return
        with suppress(Exception):
            self._run(self._manner, {n: x.as_subclass(Tensor) for n, x in values.items()}, shape)
            warn(
                f"{self._label} looks a tensor up in a dict or a set, where it matches nothing. "
                f"Only text and whole numbers can be keys. {BY_PLACE}",
                InputWarning,
            )

    def _other_manners(
        self, values: dict[str, Tensor], errors: list[Exception]
    ) -> Iterator[Manner]:
        own = self._manner
        lenient = own._replace(lenient=True)
        yield from (own._replace(broadcast=True), lenient, lenient._replace(broadcast=True))
        if any(isinstance(error, Misuse) for error in errors):
            return
        if any(isinstance(error, IndexError) and "integer" in str(error) for error in errors):
            yield lenient._replace(whole=True)
        text = any(variable.labels for variable in self._arguments.values())
        if text or self._looked_up or any(isinstance(error, LookupError) for error in errors):
            names = [name for name, x in self._arguments.items() if x.names and not x.shape]
            whole = [name for name in names if not values[name].frac().any()]
            whole.sort(key=lambda name: len(values[name].unique()))
            for singly in dict.fromkeys([*zip(whole), tuple(whole)] if whole else []):
                yield from (Manner(True, singly=singly), Manner(True, singly=singly, plain=True))

    def _run(self, manner: Manner, values: dict[str, Tensor], shape: Shape) -> Any:
        own = self._arguments
        if manner.whole:
            values = values | {name: x.long() for name, x in values.items() if own[name].whole}
        if manner.broadcast:
            values = values | {
                n: x.expand(shape + own[n].shape) for n, x in values.items() if own[n].names
            }
        return self._singly(manner, values, shape) if manner.singly else self._once(manner, values)

    def _singly(self, manner: Manner, values: dict[str, Tensor], shape: Shape) -> Tensor:
        own = self._arguments
        flat = {
            name: x.expand(shape + own[name].shape).reshape(-1, *own[name].shape)
            for name, x in values.items()
            if own[name].names
        }
        group = torch.zeros((), dtype=torch.int64)
        for name in manner.singly:
            found, place = values[name].unique(return_inverse=True)
            group = group * len(found) + place
        group = group.expand(shape).reshape(-1)
        order, parts = group.argsort(stable=True), []
        for rows in order.split(group.unique(return_counts=True)[1].tolist()):
            some = {n: x[rows[0] if n in manner.singly else rows] for n, x in flat.items()}
            try:
                part = torch.as_tensor(self._once(manner, values | some), dtype=torch.float64)
            except LookupError as error:
                where = ", ".join(
                    f"{name} = {self._plain(name, some[name])}" for name in manner.singly
                )
                raise LookupError(f"{type(error).__name__}: {error}, at {where}") from error
            parts.append(part.expand(len(rows), *self._result.shape))
        return torch.cat(parts)[order.argsort()].view(shape + self._result.shape)

    def _once(self, manner: Manner, values: dict[str, Any]) -> Any:
        arguments = dict(values)
        for name, variable in self._arguments.items():
            if manner.plain and name in manner.singly:
                arguments[name] = self._plain(name, values[name])
            elif variable.labels:
                arguments[name] = Text.of(values[name], variable.labels)
        mode = Lenient(arguments) if manner.lenient else None
        # Otherwise 0.8 * (order > 0) would be rounded to float32, unseen by the error bound.
        with _DEFAULT_DTYPE:
            before = torch.get_default_dtype()
            torch.set_default_dtype(torch.float64)
            try:
                with mode or nullcontext():
                    result = self._function(**arguments)
            finally:
                torch.set_default_dtype(before)
                if mode is not None:
                    self.counted |= mode.counted
                    self.wrapped |= mode.wrapped
                    self._looked_up |= mode.looked_up
        return self._as_numbers(result)

    def _as_numbers(self, result: Any) -> Any:
        if self._result.labels:
            return positions(result, self._result.labels)
        if isinstance(result, Text | str):
            raise Misuse("it must give numbers, and not text.")
        if self.outcomes is not None:
            result = in_order(result, [self.outcomes], f"the result of {self._label}")
        if not isinstance(result, list | tuple):
            return result
        if not any(variable.names for variable in self._arguments.values()):
            return unchecked_tensor(result, f"The result of {self._label}")
        parts = [torch.as_tensor(part, dtype=torch.float64) for part in result]  # as in [1 - p, p]
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    def _plain(self, name: str, value: Tensor) -> Word | float:
        if (labels := self._arguments[name].labels) is None:
            return value.item() if value.frac() else int(value)
        word = Word(labels[int(value)])
        word.labels = labels
        return word

    def _explained(self, errors: list[Exception]) -> ValueError:
        for error in errors:
            if isinstance(error, Misuse):
                return ValueError(f"In {self._label}: {error}")
        # The lenient attempt got furthest, unless a later one found a table too short.
        texts = [f"{type(x).__name__}: {x}".removeprefix("LookupError: ") for x in errors]
        short = [
            k
            for k, text in enumerate(texts)
            if re.search(_OUT_OF_RANGE, text) and "tensor(" not in text
        ]
        k = short[-1] if short else 2
        remedies = (remedy for sign, remedy in _REMEDIES if re.search(sign, texts[k], re.S))
        remedy = next(remedies, "Its arguments are tensors that broadcast.")
        call = f"{self._label}({', '.join(self._arguments)})"
        found = ValueError(f"{call} failed with {texts[k]}\n{remedy}{of_vectors(self._arguments)}")
        found.__cause__ = errors[k]
        return found


def of_vectors(arguments: Mapping[str, Variable]) -> str:
    vectors = [name for name, variable in arguments.items() if variable.shape and variable.names]
    if not vectors:
        return ""
    return (
        f" The last axis of {vectors[0]} holds its components, even if there is one: write "
        f"{vectors[0]}[..., 0] to take one, and x[..., None] to give x that axis."
    )
