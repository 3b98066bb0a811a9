"""Lets an oracle work on dicts of tensors, while solvers see one flat vector."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_start, unchecked_tensor
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate
from faithful_sa.sampling.wrapper import Wrapper


@dataclass(frozen=True)
class Layout:
    """The shape of each named part of a flat vector. Both forms may have leading batch axes."""

    shapes: dict[Any, torch.Size]

    @classmethod
    def of(cls, parts: Mapping[Any, Tensor]) -> Self:
        return cls({name: part.shape for name, part in parts.items()})

    def named(self, flat: Tensor) -> dict[Any, Tensor]:
        """Return the parts of a flat vector by name, with any batch axes kept."""
        pieces = flat.split([shape.numel() for shape in self.shapes.values()], -1)
        return {
            name: piece.reshape(flat.shape[:-1] + shape)
            for (name, shape), piece in zip(self.shapes.items(), pieces, strict=True)
        }

    def batch_shape(self, parts: Mapping[Any, Tensor]) -> tuple[int, ...]:
        """Return the leading axes that these parts have beyond their own shapes."""
        name, shape = next(iter(self.shapes.items()))
        return tuple(parts[name].shape[: parts[name].ndim - len(shape)])

    def flat(self, parts: Any, batch: tuple[int, ...], source: str) -> Tensor:
        """Join the parts that the user's method `source` returned, after checking their shapes."""
        if not isinstance(parts, Mapping) or parts.keys() != self.shapes.keys():
            found = list(parts) if isinstance(parts, Mapping) else f"a {type(parts).__name__}"
            raise ValueError(
                f"{source} must return a dict with the keys {list(self.shapes)}, not {found}."
            )
        for name, shape in self.shapes.items():
            part, expected = parts[name], (*batch, *shape)
            if not isinstance(part, Tensor):
                raise ValueError(
                    f"{source} must return a tensor for {name!r}, not a {type(part).__name__}."
                )
            if part.shape != expected:
                raise ValueError(
                    f"{source} returned shape {tuple(part.shape)} for {name!r}, and must keep the "
                    f"shape that it was given, {expected}."
                )
        return torch.cat([parts[name].reshape(*batch, -1) for name in self.shapes], -1)


class Named(Wrapper):
    """An oracle whose `start` is a dict, or whose `decode` returns one, as an oracle on tensors.

    Attributes:
        w_layout: the layout of the user's w, or None if that is a tensor.
    """

    def __init__(self, wrapped: Oracle) -> None:
        super().__init__(wrapped)
        self.w_layout = Layout.of(self.start) if isinstance(self.start, Mapping) else None
        self.start = self.flat_w(self.start, (), "start")
        self._v_layout: Layout | None = None  # that of the first v, which all others must match

    def named_w(self, w: Tensor) -> Any:
        """Return a flat w, or a batch of them, in the user's form."""
        return w if self.w_layout is None else self.w_layout.named(w)

    def v_layout(self, w: Tensor) -> Layout | None:
        """Return the layout of the user's v, or None if that is a tensor.

        Only decoding can show it, so this takes a flat w at which `decode` is defined.
        """
        v = self.wrapped.decode(self.named_w(w))
        return self._layout_of(_as_tensors(v, w)) if isinstance(v, Mapping) else None

    def _layout_of(self, v: Mapping[Any, Tensor]) -> Layout:
        if self._v_layout is None:
            self._v_layout = Layout.of(v)
        return self._v_layout

    def flat_w(self, w: Any, batch: tuple[int, ...], source: str) -> Tensor:
        """Return the w that the user's method `source` gave, as a tensor with `batch` axes."""
        return w if self.w_layout is None else self.w_layout.flat(w, batch, source)

    def flat_start(self, start: Any) -> Any:
        """Return a user's `start` as a tensor. A dict may leave out parts, which keep their own."""
        start = start.w if isinstance(start, Estimate) else start
        if self.w_layout is None or not isinstance(start, Mapping):
            return start
        parts = self.w_layout.named(self.start)
        for name, value in start.items():
            if name not in parts:
                raise ValueError(f"start has the key {name!r}, but w has only {list(parts)}.")
            parts[name] = as_start(value, parts[name], name=f"start[{name!r}]")
        return self.w_layout.flat(parts, (), "start")

    def draw_at(self, w: Tensor, previous: Any, rng: np.random.Generator) -> Any:
        return self.wrapped.draw_at(self.named_w(w), previous, rng)

    def apply(self, sample: Any, w: Tensor) -> Tensor:
        return self.flat_w(self.wrapped.apply(sample, self.named_w(w)), w.shape[:-1], "apply")

    def project(self, w: Tensor) -> Tensor:
        return self.flat_w(self.wrapped.project(self.named_w(w)), w.shape[:-1], "project")

    def exact(self, w: Tensor) -> Tensor | None:
        image = self.wrapped.exact(self.named_w(w))
        return None if image is None else self.flat_w(image, (), "exact")

    def decode(self, w: Tensor) -> Tensor:
        v: Any = self.wrapped.decode(self.named_w(w))
        if not isinstance(v, Mapping):
            return v
        parts = _as_tensors(v, w)
        return self._layout_of(parts).flat(parts, (), "decode")


def _as_tensors(v: Mapping[Any, Any], like: Tensor) -> dict[Any, Tensor]:
    return {
        name: unchecked_tensor(part, f"decode's {name!r}", copy=False).to(like)
        for name, part in v.items()
    }


def uses_dicts(oracle: Oracle) -> bool:
    """Return whether the oracle's w or its v is a dict."""
    if isinstance(oracle.start, Mapping):
        return True
    with suppress(Exception), np.errstate(all="ignore"):  # the start may be outside its domain
        return isinstance(oracle.decode(oracle.start.clone()), Mapping)
    return False
