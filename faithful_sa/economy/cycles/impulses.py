"""The aggregate shocks, and the economy's impulse responses to their innovations."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.inputs import as_scalar
from faithful_sa.economy.linear.linearisation import Linearisation

_STILL = 1e-10  # of a value's size, for a shock of the shock's own size: less is rounding
_LAST_PERIODS = 0.1  # the share of a response's periods by which it should have died out
_LEFT = 1e-3  # of a variance in those periods, from which about as much may lie beyond them


class Shock(NamedTuple):
    """An AR(1) in levels: its innovation's standard deviation, and its autocorrelation."""

    size: Tensor
    persistence: Tensor

    def path(self, periods: int) -> Tensor:
        """Return the change at each date after an innovation of one standard deviation."""
        # A power would have no second derivative at a persistence of 0.
        return torch.cat([self.size[None], self.persistence.expand(periods - 1)]).cumprod(0)


def as_shocks(shocks: Any, what: str = "shocks") -> dict[str, Shock]:
    """Return the user's shocks, checked. Their numbers keep any gradients."""
    example = '{"size": 0.01, "persistence": 0.9}'
    if not isinstance(shocks, Mapping) or not shocks:
        raise ValueError(f'{what} must name what fluctuates, as in {{"Z": {example}}}.')
    found = {}
    for name, shock in shocks.items():
        label = f"{what}[{name!r}]"
        if not isinstance(shock, Mapping) or set(shock) != set(Shock._fields):
            raise ValueError(f"{label} must have a size and a persistence alone, as in {example}.")
        found[name] = Shock(
            as_scalar(shock["size"], f"The size of {label}", 0, np.inf, "[)").cpu(),
            as_scalar(shock["persistence"], f"The persistence of {label}", -1, 1).cpu(),
        )
    return found


class Impulses:
    """An economy's impulse responses, to any shocks.

    Each method returns a tensor with the axes (value, shock, date).
    """

    def __init__(self, linear: Linearisation) -> None:
        self.linear = linear
        self._jacobians: dict[tuple[str, str], Tensor] = {}

    def with_gradients(self, names: Sequence[str], shocks: Mapping[str, Shock]) -> Tensor:
        """Return those of a few values, as products with their general-equilibrium Jacobians.

        The Jacobians are kept, since an estimation asks for the same ones at every trial.
        """
        paths = {name: shock.path(self.linear.periods) for name, shock in shocks.items()}
        responses = [
            self._jacobian(name, shock) @ paths[shock] for name in names for shock in paths
        ]
        return torch.stack(responses).view(len(names), len(shocks), -1)

    @torch.no_grad()
    def without_gradients(self, names: Sequence[str], shocks: Mapping[str, Shock]) -> Tensor:
        """Return those of many values, by one solve for each shock. Nothing large is stored."""
        periods = self.linear.periods
        responses = np.zeros((len(names), len(shocks), periods))
        for column, (source, shock) in enumerate(shocks.items()):
            path = shock.path(periods).numpy()[:, None]
            changes = self.linear.responses({source: path}, names)
            for row, name in enumerate(names):
                if abs(changes[name]).max() > shock.size * self._rounding(name, source):
                    responses[row, column] = changes[name][:, 0]
        return torch.from_numpy(responses)

    def _jacobian(self, name: str, shock: str) -> Tensor:
        if (name, shock) not in self._jacobians:
            jacobian = torch.from_numpy(self.linear.jacobian(name, shock))
            is_still = jacobian.abs().max() <= self._rounding(name, shock)
            self._jacobians[name, shock] = torch.zeros_like(jacobian) if is_still else jacobian
        return self._jacobians[name, shock]

    def _rounding(self, name: str, shock: str) -> float:
        """Return the response to a unit shock below which a value is taken not to move."""
        size = self.linear.steady.size
        return _STILL * size(name).item() / max(size(shock).item(), 1)


def warn_if_cut_short(
    responses: Tensor, names: Sequence[str], skipped: Collection[str] = ()
) -> None:
    """Warn if the impulse response of one of these values has not died out by its end."""
    squares = np.square(responses.detach().numpy()).sum(1)
    periods = squares.shape[1]
    last = max(round(_LAST_PERIODS * periods), 1)
    shares = squares[:, -last:].sum(1) / squares.sum(1).clip(min=np.finfo(float).tiny)
    shares[[name in skipped for name in names]] = 0
    if shares.max() > _LEFT:
        warn(
            f"The response of {names[shares.argmax()]} has not died out after {periods} periods: "
            f"the last {last} hold {shares.max():.1%} of its variance, and later ones are left "
            "out. Raise periods. If that does not help, the economy is not stationary.",
            AccuracyWarning,
        )
