"""The samples of a user's oracle: drawn one after another, joined into one, and stored.

A sample may be anything. We look inside tuples, lists, dicts and dataclasses alone, for the
tensors, arrays and numbers that are their leaves.
"""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.wrapper import overrides


class OutOfSamplesError(ValueError):
    """A user's `draw` read from an iterator that had run out."""


def is_controlled(oracle: Oracle) -> bool:
    """Return whether the samples' law depends on w."""
    return overrides(oracle, "draw_at")


def is_markov(oracle: Oracle) -> bool:
    """Return whether each sample is drawn given the one before it."""
    return overrides(oracle, "draw_after") or is_controlled(oracle)


def trajectory(
    oracle: Oracle,
    rng: np.random.Generator,
    steps: int,
    replicas: int,
    previous: Any = None,
    at: Tensor | None = None,
) -> list[Any]:
    """Return a sample for each step. A chain goes on from `previous`, or begins if that is None.

    If the samples' law depends on w, they are drawn `at` the replicas' iterates, or at the start.
    """
    try:
        if is_controlled(oracle):
            w = as_operator(oracle).replicate(oracle.start, replicas) if at is None else at
            return _controlled_chain(oracle, rng, steps, previous, w)
        if is_markov(oracle):
            return _chain(oracle, rng, steps, replicas, previous)
        return list(as_operator(oracle).block(rng, steps, replicas))
    except StopIteration:
        raise OutOfSamplesError("draw ran out of samples.") from None


def _chain(
    oracle: Oracle, rng: np.random.Generator, steps: int, replicas: int, previous: Any
) -> list[Any]:
    samples = []
    for _ in range(steps):
        if previous is None:
            previous = oracle.draw(rng, replicas)
        else:
            previous = oracle.draw_after(previous, rng, replicas)
        samples.append(previous)
    return samples


def _controlled_chain(
    oracle: Oracle, rng: np.random.Generator, steps: int, previous: Any, w: Tensor
) -> list[Any]:
    # What `draw` gives does not depend on w, so it only starts the chain and is never applied.
    if previous is None:
        previous = oracle.draw(rng, len(w))
    samples = []
    for _ in range(steps):
        previous = oracle.draw_at(w, previous, rng)
        samples.append(previous)
    return samples


def mapped(function: Callable[[Sequence[Any]], Any], samples: Sequence[Any]) -> Any:
    """Return a sample nested like these, in which each leaf is `function` of their leaves there."""
    first = samples[0]
    if isinstance(first, dict):
        return {key: mapped(function, [sample[key] for sample in samples]) for key in first}
    if isinstance(first, tuple | list):
        parts = [mapped(function, part) for part in zip(*samples, strict=True)]
        return getattr(first, "_make", type(first))(parts)
    if is_dataclass(first):
        result = copy.copy(first)
        for field in fields(first):
            part = mapped(function, [getattr(sample, field.name) for sample in samples])
            object.__setattr__(result, field.name, part)
        return result
    return None if first is None else function(samples)


def leaves(sample: Any) -> list[Any]:
    """Return the tensors, arrays and other objects inside a sample, in a fixed order."""
    found: list[Any] = []
    mapped(found.extend, [sample])
    return found


def sample_size(sample: Any, like: Tensor) -> int:
    """Return the numbers in one replica's sample, or in its row of `like` if that has more."""
    numbers = sum(math.prod(getattr(leaf, "shape", ())) for leaf in leaves(sample))
    return max(numbers // len(like), like[0].numel())


def joined(samples: Sequence[Any], axis: int) -> Any:
    """Return one sample for all these samples' replicas, which lie along `axis` of each leaf."""

    def join(parts: Sequence[Any]) -> Any:
        if np.isscalar(parts[0]) and len(set(parts)) == 1:  # a constant
            return parts[0]
        if isinstance(parts[0], Tensor):
            return torch.cat(list(parts), axis)
        return np.concatenate(list(parts), axis)

    return mapped(join, samples)


def packed(sample: Any, like: Any) -> list[Tensor]:
    """Return a sample's leaves as tensors, for a checkpoint. It must be nested as `like` is."""
    try:
        mapped(len, [like, sample])  # raises if the two are nested differently
        return [x if isinstance(x, Tensor) else torch.tensor(np.array(x)) for x in leaves(sample)]
    except (TypeError, ValueError, KeyError):
        raise ValueError(
            "A checkpoint must keep the last sample of a chain. Make it of tensors, arrays and "
            "numbers, in tuples, lists, dicts or dataclasses that are nested alike at every step."
        ) from None


def unpacked(tensors: Sequence[Tensor], like: Any) -> Any:
    """Return the sample that was `packed`, with the nesting and the types of `like`."""
    stored = iter(tensors)

    def restored(parts: Sequence[Any]) -> Any:
        tensor = next(stored)
        if isinstance(parts[0], Tensor):
            return tensor
        return tensor.numpy() if isinstance(parts[0], np.ndarray) else type(parts[0])(tensor.item())

    return mapped(restored, [like])
