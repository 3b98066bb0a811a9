"""Named parameters, each a number or an array, as one vector."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_tensor


class Parameters:
    def __init__(self, start: Any, bounds: Any) -> None:
        if not isinstance(start, Mapping) or not start:
            raise ValueError('start must give each parameter a value, as in {"cost": 1.0}.')
        values = {
            name: as_tensor(value, f"start[{name!r}]").detach() for name, value in start.items()
        }
        self._shapes = {name: value.shape for name, value in values.items()}
        self.start = torch.cat([value.reshape(-1) for value in values.values()]).numpy()
        self.names = [
            f"{name}{list(index) if index else ''}"
            for name, shape in self._shapes.items()
            for index in np.ndindex(*shape)
        ]
        if not isinstance(bounds := bounds or {}, Mapping) or bounds.keys() - start.keys():
            raise ValueError(
                f"bounds must map some of {list(start)} to (low, high), not {bounds!r}."
            )
        ends = [_ends(name, bounds.get(name, (None, None))) for name in start]
        self.low, self.high = np.repeat(ends, [v.numel() for v in values.values()], 0).T
        for name, value, low, high in zip(self.names, self.start, self.low, self.high, strict=True):
            if not low <= value <= high:
                raise ValueError(
                    f"{name} starts at {value:g}, outside its bounds ({low:g}, {high:g})."
                )

    def named(self, vector: Tensor) -> dict[str, Tensor]:
        parts = vector.split([shape.numel() for shape in self._shapes.values()])
        return {
            name: part.view(shape)
            for (name, shape), part in zip(self._shapes.items(), parts, strict=True)
        }

    def beside(self, vector: np.ndarray, entries: Any, share: float) -> np.ndarray:
        """`vector` with these entries moved by a share of their size, within the bounds."""
        step = np.minimum(share * (1 + abs(vector)), (self.high - self.low) / 2)
        moved = vector.copy()
        moved[entries] += np.where(vector + step <= self.high, step, -step)[entries]
        return moved

    def shown(self, vector: np.ndarray) -> dict[str, Any]:
        """As users get them: a float for a number, and otherwise a tensor."""
        named = self.named(torch.tensor(vector))
        return {name: value if value.ndim else value.item() for name, value in named.items()}


def _ends(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        if ends[0] < ends[1]:
            return ends
    except (TypeError, ValueError):
        pass
    raise ValueError(f"bounds[{name!r}] must be (low, high), with None for no bound, not {pair!r}.")
