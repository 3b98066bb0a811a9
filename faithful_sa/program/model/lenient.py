"""Makes truth values and indices in a user's function mean what they do on paper.

torch refuses `~exit` and `table[stock]` on floats. On integers it would take both, but `~1` is −2
there. It also takes `(x > 0) + (y > 0)` for an "or", and a negative index counts from the end.
"""

from collections.abc import Mapping
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from faithful_sa.core.autograd_mode import ordinary_tensors
from faithful_sa.program.model.text_values import Misuse

_LOGICAL = {"__invert__", "bitwise_not"} | {
    form.format(name)
    for name in ("and", "or", "xor")
    for form in ("__{}__", "__r{}__", "bitwise_{}")
}
_IN_PLACE_SUMS = {"add_": torch.add, "__iadd__": torch.add}  # with their twins that make a copy
_SUMS = {"add", "sub", "neg", "__add__", "__radd__", "__sub__", "__rsub__", "__neg__"}
_SUMS |= _IN_PLACE_SUMS.keys()
BY_PLACE = "To look up a variable's place on its grid, write table[torch.searchsorted(grid, x)]."

# If false, a negative index reads a table's first entry, which shows whether it matters.
wrapping: ContextVar[bool] = ContextVar("wrapping", default=True)


class Lenient(TorchFunctionMode):
    """A context in which torch's operations take 0 and 1 as truth values, and floats as indices.

    Args:
        arguments: those of the user's function, so that errors can name them.

    Attributes:
        summed_truths: whether truth values were added up.
        indexed_a_list: whether something other than a tensor was indexed.
        saw_negative_index: whether an index was negative.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self._names = {id(x): name for name, x in arguments.items()}
        self.summed_truths = self.indexed_a_list = self.saw_negative_index = False
        self._last_index: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if torch.is_grad_enabled():  # the function may hold a table that was made in inference mode
            args = ordinary_tensors(args)
        if name in _LOGICAL:
            args = [self._as_truth(x) for x in args]
        elif name in _SUMS and _is_sum_of_truths(name, args):
            self.summed_truths, func = True, _IN_PLACE_SUMS.get(name, func)
            args = [x.double() if isinstance(x, Tensor) else x for x in args]
        elif func is torch.where and args:
            args = (self._as_truth(args[0]), *args[1:])
        elif name in ("__getitem__", "__index__", "__array__"):
            args = self._with_integer_indices(name, args)
        return func(*args, **(kwargs or {}))

    def _with_integer_indices(self, operation: str, args: Any) -> Any:
        """Return the arguments of an operation that may use a tensor as an index."""
        if operation == "__getitem__":
            table, index = args
            parts = index if isinstance(index, tuple) else (index,)
            return table, tuple(self._as_index(part) for part in parts)
        # A list asks its index for `__index__`. NumPy does too, and then asks it for `__array__`.
        if operation == "__index__":
            self.indexed_a_list, self._last_index = True, args[0]
            if args[0].ndim:
                raise TypeError("only a tensor or a NumPy array takes many indices at once")
        elif args[0] is self._last_index:
            self._last_index = None
        else:
            return args
        return self._as_index(args[0], of_tensor=False), *args[1:]

    def _as_truth(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        if not self.summed_truths and ((x != 0) & (x != 1)).any():
            raise Misuse(f"{self._name_of(x)} stands for true or false, but is not only 0 or 1.")
        return x != 0

    def _as_index(self, x: Any, of_tensor: bool = True) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        is_negative = bool((x < 0).any())
        # Only a variable itself is refused. A computed index may belong to an infeasible choice.
        is_negative_variable = is_negative and of_tensor and id(x) in self._names
        if is_negative_variable or (x.is_floating_point() and x.frac().any()):
            raise Misuse(f"{self._name_of(x)} is an index, but is not 0, 1, 2, … {BY_PLACE}")
        self.saw_negative_index |= is_negative
        return x.long() if wrapping.get() else x.long().clamp(min=0)

    def _name_of(self, x: Tensor) -> str:
        return self._names.get(id(x), "A value")


def _is_sum_of_truths(operation: str, args: Any) -> bool:
    """Return whether torch would take this sum for an "or", or refuse this difference."""
    truths = [isinstance(x, Tensor) and x.dtype == torch.bool for x in args]
    return all(truths) if "add" in operation else any(truths)
