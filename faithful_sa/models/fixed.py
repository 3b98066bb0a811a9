"""Refuses a change to a model's parameters after it is built, which would have no effect."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

from faithful_sa.core.inputs import unchecked_tensor

Init = TypeVar("Init", bound=Callable[..., None])


class FixedParameters:
    """For a class whose `__init__` is decorated with `fixes`."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in vars(self).get("_fixed_parameters", ()):
            super().__setattr__(name, value)
        elif not (name in vars(self) and _equal(vars(self)[name], value)):
            raise AttributeError(
                f"{name} cannot be assigned: {type(self).__name__} works from the parameters that "
                "it was built with. Build a new model with the value that you want."
            )


def fixes(*, kept: tuple[str, ...] = (), free: tuple[str, ...] = ()) -> Callable[[Init], Init]:
    """Once `__init__` returns, its parameters cannot be assigned, except those that are `free`.

    A user's subclass may use their names for attributes of its own, except those that the model
    has `kept` as attributes and still reads.
    """

    def decorate(init: Init) -> Init:
        parameters = {*inspect.signature(init).parameters, "beta", "modulus", "decoder_modulus"}

        @functools.wraps(init)
        def build(self: Any, *arguments: Any, **keywords: Any) -> None:
            vars(self).pop("_fixed_parameters", None)
            init(self, *arguments, **keywords)
            built_in = type(self).__module__ == init.__module__
            vars(self)["_fixed_parameters"] = frozenset(parameters - {*free} if built_in else kept)

        return cast(Init, build)

    return decorate


def _equal(old: Any, new: Any) -> bool:
    """Return whether two values are the same. A subclass may store the one that it passed on."""
    try:
        before, after = unchecked_tensor(old, "old"), unchecked_tensor(new, "new")
        tracked_anew = after.requires_grad and not before.requires_grad
        return not tracked_anew and torch.equal(before, after.expand_as(before))
    except (ValueError, RuntimeError):
        return False
