"""Lets a function use float64 variables as truth values and as indices, where that is exact.

torch refuses `~exit` and `table[stock]` on floats. On integers it would take both, but `~1` is −2
there, and a negative index counts from the end.
"""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_LOGICAL = {"__invert__", "bitwise_not"} | {
    form.format(name)
    for name in ("and", "or", "xor")
    for form in ("__{}__", "__r{}__", "bitwise_{}")
}
BY_PLACE = "To look up a variable's place on its grid, write table[torch.searchsorted(grid, x)]."


class Misuse(ValueError):
    """A mistake that no other type of argument would mend."""


class Lenient(TorchFunctionMode):
    def __init__(self, arguments: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._names = {id(x): name for name, x in arguments.items()}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _LOGICAL:
            args = [*map(self._truth, args)]
        elif func is torch.where and args:
            args = (self._truth(args[0]), *args[1:])
        elif name == "__getitem__":
            table, index = args
            args = (
                table,
                (*map(self._index, index),) if isinstance(index, tuple) else self._index(index),
            )
        return func(*args, **(kwargs or {}))

    def _truth(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        if ((x != 0) & (x != 1)).any():
            raise Misuse(f"{self._named(x)} stands for true or false, but is not only 0 or 1.")
        return x != 0

    def _index(self, x: Any) -> Any:
        if not isinstance(x, Tensor) or x.dtype == torch.bool:
            return x
        # A negative index that was computed may belong to an infeasible choice, which is ignored.
        negative = id(x) in self._names and (x < 0).any()
        if negative or (x.is_floating_point() and x.frac().any()):
            raise Misuse(f"{self._named(x)} is an index, but is not 0, 1, 2, … {BY_PLACE}")
        return x.long()

    def _named(self, x: Tensor) -> str:
        return self._names.get(id(x), "A value")
