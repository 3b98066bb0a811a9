"""Lets the package use autograd when it is called inside `torch.inference_mode()`.

Many methods take derivatives for their own purposes, such as a marginal utility or a Newton step.
They do so under `torch.enable_grad()`, which undoes `torch.no_grad()` but not inference mode. There
autograd records nothing, and every slope would be zero without any error.
"""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Class = TypeVar("Class", bound=type)


def outside_inference_mode(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a call inside `torch.inference_mode()` behave as it does inside `torch.no_grad()`.

    Put it above any other decorator that sets the mode of autograd.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not torch.is_inference_mode_enabled():
            return function(*arguments, **keywords)
        with torch.inference_mode(False), torch.no_grad():
            return function(*ordinary_tensors(arguments), **ordinary_tensors(keywords))

    return call


def methods_outside_inference_mode(cls: Class) -> Class:
    """Apply `outside_inference_mode` to a class's constructor, its repr and its public methods."""
    for name, member in list(vars(cls).items()):
        is_public = not name.startswith("_") or name in ("__init__", "__repr__")
        if is_public and inspect.isfunction(member):
            setattr(cls, name, outside_inference_mode(member))
    return cls


def ordinary_tensors(value: Any) -> Any:
    """Return `value` with a copy of each tensor that was made in inference mode.

    Autograd refuses such tensors, but takes their copies. They are also found inside plain dicts,
    lists and tuples.
    """
    if isinstance(value, Tensor):
        return value.clone() if value.is_inference() else value
    if type(value) is dict:
        return {key: ordinary_tensors(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(ordinary_tensors(item) for item in value)
    return value
