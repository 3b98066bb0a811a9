"""Calls a user's function in the fastest way that works for it.

Most functions work on plain float64 tensors. One that indexes a list, looks text up in a dict, or
applies `~` to a variable that holds 0 or 1 does not. For those, slower conventions are tried, and
the first that works is kept.
"""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.program.model.call_errors import explained
from faithful_sa.program.model.jet import Jet
from faithful_sa.program.model.lenient import BY_PLACE, Lenient
from faithful_sa.program.model.pandas_order import in_order
from faithful_sa.program.model.points import Shape, Variable
from faithful_sa.program.model.text_values import Keyed, Keyless, Misuse, Text, Word, positions

_DEFAULT_DTYPE = threading.RLock()  # guards torch's default, which all threads share


class InFloat64:
    """Makes float64 torch's default type. Entering it again from within costs next to nothing.

    Otherwise 0.8 * (order > 0) would be rounded to float32, unseen by the error bound.
    """

    def __enter__(self) -> None:
        _DEFAULT_DTYPE.acquire()
        self._before = torch.get_default_dtype()
        if self._before is not torch.float64:
            torch.set_default_dtype(torch.float64)

    def __exit__(self, *_: object) -> None:
        if torch.get_default_dtype() is not self._before:
            torch.set_default_dtype(self._before)
        _DEFAULT_DTYPE.release()


class Convention(NamedTuple):
    """How a function's arguments are passed.

    Attributes:
        lenient: whether it runs inside `Lenient`.
        broadcast: whether all arguments get one shape, so that it may stack them.
        integers: whether whole numbers are passed as integers, as NumPy's indexing functions need.
        one_at_a_time: it is called once for each value of these arguments, as a list needs.
        plain: whether those are Python's own numbers or text, as a dict or a Series needs.
    """

    lenient: bool = False
    broadcast: bool = False
    integers: bool = False
    one_at_a_time: tuple[str, ...] = ()
    plain: bool = False


_PLAIN = Convention()


class Caller:
    """A user's function, with the convention that has worked for it so far.

    Args:
        label: what error messages call it.
        arguments: the variables that it takes.
        result: what it must give.

    Attributes:
        summed_truths: whether any call so far added up truth values, which torch takes for an "or".
        saw_negative_index: whether any call so far used a negative variable as an index.
        outcomes: if it gives probabilities, the labels of the values that those are of. The
            declaration sets it, so that a labelled result can be put in that order.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        label: str,
        arguments: Mapping[str, Variable],
        result: Variable,
    ) -> None:
        self._function, self._label, self._arguments = function, label, arguments
        self._result, self._convention = result, Convention()
        self.summed_truths = self.saw_negative_index = self._indexed_a_list = False
        self._has_text = any(variable.labels for variable in arguments.values())
        self.outcomes: list[Any] | None = None

    def __call__(self, values: dict[str, Tensor], shape: Shape) -> Any:
        """Return the function's result for arguments that broadcast to `shape`."""
        try:
            return self._call(self._convention, values, shape)
        except Exception as error:
            if any(isinstance(x, Jet) for x in values.values()):  # only tensors show what it needs
                raise
            errors = [error]
        for convention in self._other_conventions(values, errors):
            try:
                result = self._call(convention, values, shape)
            except Exception as error:
                errors.append(error)
            else:
                self._convention = convention
                return result
        raise explained(errors, self._label, self._arguments)

    def on_jets(self, values: dict[str, Tensor]) -> Any:
        """Return the result if plain arguments with a `Jet` among them give a jet, or else None.

        Tensors have shown before that the result has the right shape, so it needs no checks.
        """
        if self._has_text or self._convention != _PLAIN or Jet not in map(type, values.values()):
            return None
        with InFloat64():
            result = self._function(**values)
        return result if isinstance(result, Jet) else None

    def probe(self, values: dict[str, Tensor], shape: Shape) -> None:
        """Call the function on trial values, and change the convention if plain tensors mislead it.

        Two mistakes raise no error on plain tensors. A sum of truth values is an "or", and a tensor
        used as a dict's key matches nothing.
        """
        lenient = self._convention._replace(lenient=True)
        with suppress(Exception):
            self._call(lenient, values, shape)
            if self.summed_truths or self.saw_negative_index:
                self._convention = lenient
        # A `Keyless` tensor raises `Keyed` when it is used as a key, which reveals the second one.
        keyless: dict[str, Tensor] = {name: x.as_subclass(Keyless) for name, x in values.items()}
        try:
            self._call(self._convention, keyless, shape)
        except Keyed as error:
            self._adapt_to_keys(keyless, shape, error)
        except Exception:  # the call that follows says why
            return

    def _adapt_to_keys(self, values: dict[str, Tensor], shape: Shape, error: Keyed) -> None:
        """Find a convention for a function that looks an argument up in a dict, or else warn."""
        for convention in self._other_conventions(values, [error]):
            with suppress(Exception):
                self._call(convention, values, shape)
                self._convention = convention
                return
        with suppress(Exception):
            ordinary = {name: x.as_subclass(Tensor) for name, x in values.items()}
            self._call(self._convention, ordinary, shape)
            warn(
                f"{self._label} looks a tensor up in a dict or a set, where it matches nothing. "
                f"Only text and whole numbers can be keys. {BY_PLACE}",
                InputWarning,
            )

    def _other_conventions(
        self, values: dict[str, Tensor], errors: list[Exception]
    ) -> Iterator[Convention]:
        """Yield conventions from fast to slow, leaving out those that `errors` give no reason for.

        The list is read as the conventions are yielded, so errors that are added meanwhile count.
        """
        lenient = self._convention._replace(lenient=True)
        yield self._convention._replace(broadcast=True)
        yield lenient
        yield lenient._replace(broadcast=True)
        if any(isinstance(error, Misuse) for error in errors):
            return
        if any(isinstance(error, IndexError) and "integer" in str(error) for error in errors):
            yield lenient._replace(integers=True)
        missed_a_key = any(isinstance(error, LookupError) for error in errors)
        if self._has_text or missed_a_key or self._indexed_a_list:
            for keys in self._possible_keys(values):
                yield Convention(lenient=True, one_at_a_time=keys)
                yield Convention(lenient=True, one_at_a_time=keys, plain=True)

    def _possible_keys(self, values: dict[str, Tensor]) -> list[tuple[str, ...]]:
        """Return each argument of whole numbers, those with few values first, and then them all."""
        scalars = [name for name, x in self._arguments.items() if x.varies and not x.shape]
        whole = [name for name in scalars if not values[name].frac().any()]
        whole.sort(key=lambda name: len(values[name].unique()))
        singles: list[tuple[str, ...]] = [(name,) for name in whole]
        return [*singles, tuple(whole)] if len(whole) > 1 else singles

    def _call(self, convention: Convention, values: dict[str, Tensor], shape: Shape) -> Any:
        variables = self._arguments
        if convention.integers:
            values = values | {
                name: x.long() for name, x in values.items() if variables[name].whole
            }
        if convention.broadcast:
            values = values | self._broadcast(values, shape)
        if convention.one_at_a_time:
            return self._call_for_each_key(convention, values, shape)
        return self._call_once(convention, values)

    def _broadcast(self, values: dict[str, Tensor], shape: Shape) -> dict[str, Tensor]:
        """Return the arguments that vary by point, each with an entry for every point."""
        return {
            name: values[name].expand(shape + variable.shape)
            for name, variable in self._arguments.items()
            if variable.varies
        }

    def _call_for_each_key(
        self, convention: Convention, values: dict[str, Tensor], shape: Shape
    ) -> Tensor:
        """Group the points by their keys, call the function on each group, and join the results."""
        keys = convention.one_at_a_time
        flat = {
            name: x.reshape(-1, *self._arguments[name].shape)
            for name, x in self._broadcast(values, shape).items()
        }
        # Each combination of the keys' values gets one number, with a digit for each key.
        group = torch.zeros((), dtype=torch.int64)
        for name in keys:
            distinct, position = values[name].unique(return_inverse=True)
            group = group * len(distinct) + position
        group = group.expand(shape).reshape(-1)
        order, parts = group.argsort(stable=True), []
        for rows in order.split(group.unique(return_counts=True)[1].tolist()):
            # A key is passed as one number, and any other argument with a row for each point.
            some = {name: x[rows[0] if name in keys else rows] for name, x in flat.items()}
            try:
                result = self._call_once(convention, values | some)
            except LookupError as error:
                where = ", ".join(f"{name} = {self._plain(name, some[name])}" for name in keys)
                raise LookupError(f"{type(error).__name__}: {error}, at {where}") from error
            part = torch.as_tensor(result, dtype=torch.float64)
            parts.append(part.expand(len(rows), *self._result.shape))
        return torch.cat(parts)[order.argsort()].view(shape + self._result.shape)

    def _call_once(self, convention: Convention, values: dict[str, Any]) -> Any:
        arguments = dict(values)
        for name, variable in self._arguments.items():
            if convention.plain and name in convention.one_at_a_time:
                arguments[name] = self._plain(name, values[name])
            elif variable.labels:
                arguments[name] = Text.of(values[name], variable.labels)
        mode = Lenient(arguments) if convention.lenient else None
        try:
            with InFloat64(), mode or nullcontext():
                result = self._function(**arguments)
        finally:
            if mode is not None:
                self.summed_truths |= mode.summed_truths
                self.saw_negative_index |= mode.saw_negative_index
                self._indexed_a_list |= mode.indexed_a_list
        return self._as_numbers(result)

    def _as_numbers(self, result: Any) -> Any:
        """Return text as positions, labelled chances in order, and a list of parts stacked."""
        if self._result.labels:
            return positions(result, self._result.labels)
        if isinstance(result, Text | str):
            raise Misuse("it must give numbers, and not text.")
        if self.outcomes is not None:
            result = in_order(result, [self.outcomes], f"the result of {self._label}")
        if not isinstance(result, list | tuple):
            return result
        if not any(variable.varies for variable in self._arguments.values()):
            return unchecked_tensor(result, f"The result of {self._label}")
        parts = [torch.as_tensor(part, dtype=torch.float64) for part in result]  # as in [1 - p, p]
        return torch.stack(torch.broadcast_tensors(*parts), -1)

    def _plain(self, name: str, value: Tensor) -> Word | float:
        """Return one value of an argument as Python's own text, float or int."""
        if (labels := self._arguments[name].labels) is None:
            return value.item() if value.frac() else int(value)
        word = Word(labels[int(value)])
        word.labels = labels
        return word
