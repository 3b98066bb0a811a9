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
_SUMS = {"add", "sub", "neg", "__add__", "__radd__", "__sub__", "__rsub__", "__neg__"}
_IN_PLACE = {"add_": torch.add, "__iadd__": torch.add}
BY_PLACE = "To look up a variable's place on its grid, write table[torch.searchsorted(grid, x)]."

# If false, a negative index reads a table's first entry, which shows whether it matters.
wrapping: ContextVar[bool] = ContextVar("wrapping", default=True)


class Lenient(TorchFunctionMode):
    """
    Attributes:
        counted: whether it has added truth values up.
        looked_up: whether something other than a tensor was indexed.
        wrapped: whether an index was negative.
    """

    def __init__(self, arguments: Mapping[str, Any]) -> None:
        super().__init__()
        self._names = {id(x): name for name, x in arguments.items()}
        self.counted = self.looked_up = self.wrapped = False
        self._indexing: Tensor | None = None

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if torch.is_grad_enabled():  # the function may hold a table that was made in inference mode
            args = ordinary_tensors(args)
        if name in _LOGICAL:
            args = [*map(self._truth, args)]
        elif name in _SUMS | _IN_PLACE.keys() and self._of_truths(name, args):
            self.counted, func = True, _IN_PLACE.get(name, func)
            args = [x.double() if isinstance(x, Tensor) else x for x in args]
        elif func is torch.where and args:
            args = (self._truth(args[0]), *args[1:])
        elif name == "__getitem__":
            table, index = args
            parts = index if isinstance(index, tuple) else (index,)
            args = (table, (*map(self._index, parts),))
        elif name == "__index__":  # a list asks for this. NumPy does too, and then for an array
            self.looked_up, self._indexing = True, args[0]
            if args[0].ndim:
                raise TypeError("only a tensor or a NumPy array takes many indices at once")
            args = (self._index(args[0], of_tensor=False),)
        elif name == "__array__" and args[0] is self._indexing:
            args, self._indexing = (self._index(args[0], of_tensor=False), *args[1:]), None
        return func(*args, **(kwargs or {}))

    def _of_truths(self, name: str, args: Any) -> bool:
        truths = [isinstance(x, Tensor) and x.dtype == torch.bool for x in args]
        return all(truths) if "add" in name else any(truths)

    def _truth(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        if not self.counted and ((x != 0) & (x != 1)).any():
            raise Misuse(f"{self._named(x)} stands for true or false, but is not only 0 or 1.")
        return x != 0

    def _index(self, x: Any, of_tensor: bool = True) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        negative = bool((x < 0).any())
        # One that was computed may belong to an infeasible choice, which is ignored.
        refused = negative and of_tensor and id(x) in self._names
        if refused or (x.is_floating_point() and x.frac().any()):
            raise Misuse(f"{self._named(x)} is an index, but is not 0, 1, 2, … {BY_PLACE}")
        self.wrapped |= negative
        return x.long() if wrapping.get() else x.long().clamp(min=0)

    def _named(self, x: Tensor) -> str:
        return self._names.get(id(x), "A value")
