"""Numbers that carry their first and second derivatives forward through a user's function.

Autograd takes one backward pass for the gradient, and another for each row of the Hessian. On the
small arrays of a household, those passes cost many times their arithmetic. A `Jet` stands in for a
tensor, and applies the chain rule in NumPy as each operation is called. Nothing is recorded, so a
function may branch as it likes.

A jet knows the common operations, with autograd's conventions at their kinks. Any other raises an
error, and the caller then uses autograd. A jet never drops its derivatives unless it is detached.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

Part = Any  # a number, or a NumPy array that broadcasts to the shape of its jet
# A choice has the number of its axis, and a state has its name. The first-order conditions never
# need two derivatives in the states.
Direction = int | str
Parts = dict[Direction, Part]

_ONE, _MINUS_ONE = 1.0, -1.0  # the factors that take no multiplication


class Unsupported(Exception):
    """A jet was used in a way that it cannot follow."""


class Jet:
    """An array of float64 with its derivatives. Those that are left out are 0.

    Attributes:
        first: the derivative in each direction.
        second: at [j][a], the derivative of `first[a]` in the choice j.
    """

    __slots__ = ("first", "second", "value")
    __array_ufunc__ = None  # NumPy's operators then defer to those of the jet
    dtype, device, requires_grad = torch.float64, torch.device("cpu"), False

    def __init__(self, value: np.ndarray, first: Parts, second: dict[int, Parts]) -> None:
        self.value, self.first, self.second = value, first, second

    @classmethod
    def variable(cls, value: np.ndarray, direction: Direction) -> Any:
        """Return the jet of an independent variable, to be used in place of a tensor."""
        return cls(value, {direction: _ONE}, {})

    @property
    def shape(self) -> tuple[int, ...]:
        return self.value.shape

    @property
    def ndim(self) -> int:
        return self.value.ndim

    def detach(self) -> Tensor:
        return torch.from_numpy(self.value)

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        name = name[2:-2] if name.startswith("__") else name  # so `add_`, in place, stays unknown
        return _operation(name)(*args, **(kwargs or {}))

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # a probe for some protocol
            raise AttributeError(name)
        if name == "where":  # the method has its first two arguments the other way round
            return lambda condition, other: _where(condition, self, other)
        return _operation(name).__get__(self)

    def __len__(self) -> int:
        return len(self.value)

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise Unsupported("a jet cannot be made into plain numbers")

    __array__ = __bool__ = __float__ = __index__ = __iter__ = _refuse


def chained(
    value: Part,
    inputs: Sequence[Any],
    slopes: Sequence[Part],
    curvature: Mapping[tuple[int, int], Part] = {},
) -> Jet:
    """Return a function of some inputs as a jet, by the chain rule. Any input may be a constant.

    Args:
        value, slopes: the function's value, and its derivative in each input.
        curvature: at [i, k], the derivative of its slope i in the input k, unless that is 0.
    """
    first: Parts = {}
    second: dict[int, Parts] = {}
    for x, slope in zip(inputs, slopes, strict=True):
        if type(x) is Jet:
            _add_multiple(first, slope, x.first)
            for choice, parts in x.second.items():
                _add_multiple(second.setdefault(choice, {}), slope, parts)
    for (i, k), factor in curvature.items():
        if type(inputs[i]) is Jet and type(inputs[k]) is Jet:
            for direction, move in inputs[k].first.items():
                if type(direction) is int:
                    change = move if factor is _ONE else factor if move is _ONE else factor * move
                    _add_multiple(second.setdefault(direction, {}), change, inputs[i].first)
    return Jet(np.asarray(value), first, second)


def plain(x: Any) -> Part:
    """Return the values of a jet or a tensor in NumPy. A number is returned as it is."""
    if isinstance(x, Jet):
        return x.value
    if isinstance(x, Tensor):
        return (x if x.dtype is torch.float64 else x.double()).numpy(force=x.requires_grad)
    if isinstance(x, int | float | np.number):
        return float(x)
    raise Unsupported(f"a jet cannot be combined with a {type(x).__name__}")


def held(x: Any, where: np.ndarray) -> Any:
    """Return x with derivatives of 0 at some places, whatever they were. It may be a constant."""
    if not isinstance(x, Jet):
        return x
    still = _mapped(x, lambda part: np.where(where, 0.0, part))
    return Jet(x.value, still.first, still.second)


def _add_multiple(totals: Parts, factor: Part, parts: Parts) -> None:
    for key, part in parts.items():
        if factor is _MINUS_ONE:
            totals[key] = totals[key] - part if key in totals else -part
            continue
        term = part if factor is _ONE else factor if part is _ONE else factor * part
        totals[key] = totals[key] + term if key in totals else term


def _detached(x: Any) -> Any:
    return x.detach() if isinstance(x, Jet) else x


def _add(x: Any, y: Any) -> Jet:
    if type(x) is not Jet or type(y) is not Jet:  # a constant leaves the derivatives as they are
        jet = x if type(x) is Jet else y
        return Jet(np.asarray(plain(x) + plain(y)), jet.first, jet.second)
    return chained(plain(x) + plain(y), (x, y), (_ONE, _ONE))


def _sub(x: Any, y: Any) -> Jet:
    return chained(plain(x) - plain(y), (x, y), (_ONE, _MINUS_ONE))


def _mul(x: Any, y: Any) -> Jet:
    a, b = plain(x), plain(y)
    return chained(a * b, (x, y), (b, a), {(0, 1): _ONE, (1, 0): _ONE})


def _div(x: Any, y: Any) -> Jet:
    b = plain(y)
    value, inverse = plain(x) / b, np.divide(1.0, b)
    if not isinstance(y, Jet):
        return chained(value, (x,), (inverse,))
    falling = -inverse
    slope, mixed = value * falling, inverse * falling
    curvature = {(0, 1): mixed, (1, 0): mixed, (1, 1): -2 * value * mixed}
    return chained(value, (x, y), (inverse, slope), curvature)


def _pow(x: Any, y: Any) -> Jet:
    base, power = plain(x), plain(y)
    value = torch.pow(_detached(x), _detached(y)).numpy()
    if np.count_nonzero(base) == np.size(base):  # a division is ten times faster than a power
        slope = power * value / base
        bend = (power - 1) * slope / base
    else:
        slope = np.where(power == 0, 0, power * np.power(base, power - 1))
        factor = power * (power - 1)
        bend = np.where(factor == 0, 0, factor * np.power(base, power - 2))
    if not isinstance(y, Jet):
        return chained(value, (x,), (slope,), {(0, 0): bend})
    log = np.log(base)
    mixed = value / base + slope * log
    curvature = {(0, 0): bend, (0, 1): mixed, (1, 0): mixed, (1, 1): value * log * log}
    return chained(value, (x, y), (slope, value * log), curvature)


def _lerp(low: Any, high: Any, share: Any) -> Jet:
    value = torch.lerp(_detached(low), _detached(high), _detached(share))  # exact at both ends
    t = plain(share)
    curvature = {(0, 2): _MINUS_ONE, (2, 0): _MINUS_ONE, (1, 2): _ONE, (2, 1): _ONE}
    slopes = 1 - t, t, plain(high) - plain(low)
    return chained(value.numpy(), (low, high, share), slopes, curvature)


def _either(value: Part, x: Any, y: Any, share: Part) -> Jet:
    """Return a value that follows x by this share, and y by the rest.

    As in autograd, a slope that is not finite gives NaN even where its share is 0.
    """
    share = np.asarray(share, float)
    return chained(value, (x, y), (share, 1 - share))


def _where(condition: Any, x: Any, y: Any) -> Jet:
    if not isinstance(condition, Tensor) or condition.dtype != torch.bool:
        raise Unsupported("a condition must be true or false")
    mask = condition.numpy()
    return _either(np.where(mask, plain(x), plain(y)), x, y, mask)


def _maximum(x: Any, y: Any) -> Jet:
    a, b = plain(x), plain(y)
    return _either(np.maximum(a, b), x, y, (1 + np.sign(a - b)) / 2)


def _minimum(x: Any, y: Any) -> Jet:
    a, b = plain(x), plain(y)
    return _either(np.minimum(a, b), x, y, (1 + np.sign(b - a)) / 2)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Jet:
    if min is not None:
        x = _either(np.maximum(plain(x), plain(min)), x, min, plain(x) >= plain(min))
    if max is not None:
        x = _either(np.minimum(plain(x), plain(max)), x, max, plain(x) <= plain(max))
    return x


def _sum(x: Jet, dim: int, keepdim: bool = False) -> Jet:
    shape = x.shape
    if shape[dim] == 1 and dim == 0 and not keepdim:
        return _mapped(x, lambda part: part[0] if getattr(part, "ndim", 0) == len(shape) else part)
    return _mapped(x, lambda part: _in_full(part, shape).sum(dim, keepdims=keepdim))


def _to(x: Jet, dtype: torch.dtype) -> Jet:
    if dtype is not torch.float64:
        raise Unsupported("a jet holds only float64")
    return x


def _mapped(x: Jet, linear: Callable[[Part], Part]) -> Jet:
    def each(parts: Parts) -> Parts:
        return {direction: linear(part) for direction, part in parts.items()}

    second = {choice: each(parts) for choice, parts in x.second.items()}
    return Jet(np.asarray(linear(x.value)), each(x.first), second)


def _in_full(part: Part, shape: tuple[int, ...]) -> Part:
    return part if getattr(part, "shape", None) == shape else np.full(shape, part)


def _smooth(name: str, derivatives: Callable[[Part, Part], tuple[Part, Part]]) -> Callable:
    """Return torch's function of this name. `derivatives` takes its argument and its value."""
    function = getattr(torch, name)

    def operation(x: Jet) -> Jet:
        value = function(x.detach()).numpy()
        slope, bend = derivatives(x.value, value)
        return chained(value, (x,), (slope,), {(0, 0): bend})

    return operation


def _rearranging(name: str) -> Callable:
    """Return the method of this name, which moves a tensor's entries and does not change them."""

    def operation(x: Any, *arguments: Any) -> Jet:
        if not isinstance(x, Jet):
            raise Unsupported("a jet cannot be an index")

        def moved(part: Part) -> Part:
            return getattr(torch.from_numpy(_in_full(part, x.shape)), name)(*arguments).numpy()

        if name != "__getitem__" and moved(x.value).shape == x.shape:
            return x
        return _mapped(x, moved)

    return operation


def _of_values(name: str) -> Callable:
    """Return torch's function of this name, whose result has no derivative."""
    function = getattr(torch, name)
    return lambda *arguments, **keywords: function(*map(_detached, arguments), **keywords)


# The first two derivatives of each function, from its argument x and its value y.
_SMOOTH: dict[str, Callable[[Part, Part], tuple[Part, Part]]] = {
    "exp": lambda x, y: (y, y),
    "expm1": lambda x, y: (y + 1, y + 1),
    "log": lambda x, y: (1 / x, -1 / (x * x)),
    "log1p": lambda x, y: (1 / (1 + x), -1 / (1 + x) ** 2),
    "sqrt": lambda x, y: (0.5 / y, -0.25 / (x * y)),
    "sigmoid": lambda x, y: (y * (1 - y), y * (1 - y) * (1 - 2 * y)),
    "tanh": lambda x, y: (1 - y * y, -2 * y * (1 - y * y)),
}
_COMPARISONS = ("eq", "ne", "lt", "le", "gt", "ge")
_WITHOUT_DERIVATIVE = (*_COMPARISONS, "isfinite", "isnan", "sign", "ones_like", "zeros_like")
_ARITHMETIC = {"add": _add, "sub": _sub, "mul": _mul, "truediv": _div, "pow": _pow}
_OPERATIONS: dict[str, Any] = {
    **_ARITHMETIC,
    **{f"r{name}": lambda x, y, f=f: f(y, x) for name, f in _ARITHMETIC.items()},
    **{name: _smooth(name, derivatives) for name, derivatives in _SMOOTH.items()},
    **{name: _of_values(name) for name in _WITHOUT_DERIVATIVE},
    **{name: _rearranging(name) for name in ("expand", "flatten", "reshape", "unsqueeze")},
    "view": _rearranging("reshape"),
    "getitem": _rearranging("__getitem__"),
    "abs": lambda x: chained(np.abs(x.value), (x,), (np.sign(x.value),)),
    "clamp": _clamp,
    "clamp_max": lambda x, max: _clamp(x, max=max),
    "clamp_min": lambda x, min: _clamp(x, min=min),
    "clip": _clamp,
    "div": _div,
    "double": lambda x: x,
    "lerp": _lerp,
    "masked_fill": lambda x, mask, value: _where(mask, value, x),
    "maximum": _maximum,
    "minimum": _minimum,
    "neg": lambda x: chained(-x.value, (x,), (_MINUS_ONE,)),
    "reciprocal": lambda x: _div(1.0, x),
    "relu": lambda x: _either(np.maximum(x.value, 0), x, 0.0, x.value > 0),
    "square": lambda x: _mul(x, x),
    "sum": _sum,
    "to": _to,
    "where": _where,
}


def _operation(name: str) -> Any:
    if name not in _OPERATIONS:
        raise Unsupported(f"a jet does not know {name}")
    return _OPERATIONS[name]


# Python looks for an operator on the class, and not by `__getattr__`.
for _name in (
    *_ARITHMETIC,
    *(f"r{x}" for x in _ARITHMETIC),
    *_COMPARISONS,
    "abs",
    "neg",
    "getitem",
):
    setattr(Jet, f"__{_name}__", _OPERATIONS[_name])
