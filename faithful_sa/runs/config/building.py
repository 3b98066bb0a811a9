"""From a `_target_` and its arguments to a model or a solver."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate

from faithful_sa.core.labels import as_text
from faithful_sa.core.outline import outline_of
from faithful_sa.runs.config.model_files import ModelFiles


@dataclass(frozen=True)
class Built:
    """A model or a solver that a config has made, with notes on how its files were read."""

    value: Any
    remake: Callable[[], Any]  # without the cost of Hydra, for timing
    states: list[str] | None  # labels, where the model has them
    notes: list[str]


def bound(config: Any, key: str, **changes: Any) -> partial[Any]:
    """Return the `_target_` with its arguments, which are checked, without calling it."""
    if not isinstance(config, dict) or "_target_" not in config:
        raise ValueError(f"{key} needs a _target_: the function or class that makes it.")
    try:
        maker = instantiate({**config, **changes}, _partial_=True, _convert_="all")
    except InstantiationException as error:
        raise ValueError(f"{key}: {_cause(error)}") from None
    try:
        inspect.signature(maker.func).bind(*maker.args, **maker.keywords)
    except TypeError as error:
        raise ValueError(f"{key}: {config['_target_']} {error}.") from None
    return maker


def build(config: Any, key: str, **changes: Any) -> Built:
    """Call the `_target_` of `config`, which is under this `key`, with these changed arguments."""
    maker = bound(config, key, **changes)
    files = ModelFiles(maker.func, dict(maker.keywords))
    make = partial(maker, **files.arguments)
    try:
        value = make()
    except ValueError as error:
        raise ValueError("\n".join([f"{key}: {error}", *files.described()])) from None
    labels = outline_of(value).labels.get("state")
    states = None if labels is None else [*map(as_text, labels)]
    return Built(value, make, states, files.described())


def _cause(error: InstantiationException) -> str:
    """Return what could not be made, and any error beneath it, as in the user's own module."""
    cause = error.__cause__ or error
    what = str(cause).splitlines()[0]
    if isinstance(cause, ImportError) and (beneath := cause.__cause__) is not None:
        return f"{what} {type(beneath).__name__}: {beneath}"
    return what
