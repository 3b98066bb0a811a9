"""A function fitted to targets by least squares, with its inputs and its output scaled."""

import copy
import math
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.fitting.regressors import Columns
from faithful_sa.fitting.train.networks import Network, descend, least_squares

_PIECE = 4096  # rows at a time, so that hidden layers stay in the cache
_MOST_TERMS, _HIGHEST_DEGREE = 130, 9  # of a polynomial: more are slow, and ill-conditioned
_MOST_ROWS = 65_536  # in a regression, at the default effort
_COLD_RATE, _WARM_RATE = 2e-2, 6e-3  # of Adam, from random weights and from an earlier fit's
_MARGIN = 0.1  # of an input's range, by which a row may pass it without being `outside`
_KNEE_OF_MEDIAN, _KNEE_OF_HIGHEST = 0.02, 1e-4  # the second keeps it above 0 if the median is 0
_ROUNDING = 1e-13  # targets that differ by less than this share are one constant
_TRIAL_ROWS = 5  # on which a user's network is tried
_FLOAT32_TOLERANCE = (1e-3, 1e-5)  # relative and absolute, between batches of different sizes


class Polynomial(nn.Module):
    """A polynomial in the numbers, and one more for each indicator."""

    def __init__(self, columns: Columns, most_degree: int) -> None:
        super().__init__()
        self._numbers, copies = columns.numbers, 1 + columns.indicators
        degrees = range(2, most_degree + 1)
        fitting = [d for d in degrees if math.comb(self._numbers + d, d) * copies <= _MOST_TERMS]
        highest = max(fitting, default=min(most_degree, 2))
        count = math.comb(self._numbers + highest, highest) * copies
        what = f'network="linear" on {sum(columns):,} inputs, with {count:,} terms,'
        require_memory(
            3 * count * (count + _MOST_ROWS), what, "Give features, or use the default network"
        )
        self._terms = [
            term
            for degree in range(1, highest + 1)
            for term in combinations_with_replacement(range(self._numbers), degree)
        ]
        self.weights = nn.Parameter(torch.zeros((1 + len(self._terms)) * copies).double())

    def basis(self, x: Tensor) -> Tensor:
        columns = x.T.contiguous()
        terms: dict[tuple[int, ...], Tensor] = {(): x.new_ones(len(x))}
        for term in self._terms:
            terms[term] = terms[term[:-1]] * columns[term[-1]]
        plain = torch.stack(list(terms.values()))
        return torch.cat([plain, *(plain * flag for flag in columns[self._numbers :])]).T

    def forward(self, x: Tensor) -> Tensor:
        return self.basis(x) @ self.weights


class Regression:
    """w for one period. It is 0 until fitted, and `refitted` leaves it as it is."""

    def __init__(self, network: nn.Module, numbers: int, scales: dict[str, Tensor]) -> None:
        self.network, self.scales, self._numbers = network, scales, numbers
        self._dtype = next((p.dtype for p in network.parameters()), torch.float32)

    @classmethod
    def blank(cls, network: Any, columns: Columns, has_features: bool, seed: int) -> "Regression":
        """Return the w that is 0, in the form that the user's `network` argument asks for."""
        if network is None:
            network = Network(2 * columns.numbers + columns.indicators, generator(seed, 0))
        elif isinstance(network, nn.Module):
            network = _tried(network, sum(columns))
        elif isinstance(network, str) and network == "linear":
            network = Polynomial(columns, 1 if has_features else _HIGHEST_DEGREE)
        else:
            raise ValueError(f'network must be None, "linear" or a torch Module, not {network!r}.')
        return cls(network, columns.numbers, {})

    @property
    def spread(self) -> float:
        """The standard deviation of the targets."""
        return float(self.scales.get("y_spread", 0))

    def __call__(self, x: Tensor) -> Tensor:
        scales = self.scales
        if not self.spread:
            return scales.get("y_mean", x.new_zeros(()))
        pieces = x.reshape(-1, x.shape[-1]).split(_PIECE)
        y = torch.cat([self.network(self._scaled(piece)).reshape(-1) for piece in pieces])
        y = y.double().view(x.shape[:-1]) * scales["y_spread"] + scales["y_mean"]
        # A bounded w cannot feed on its own extrapolation, and its martingale has a variance.
        return y.clamp(scales["y_low"], scales["y_high"])

    def refitted(self, x: Tensor, y: Tensor, steps: int, rng: np.random.Generator) -> "Regression":
        """Return a new fit, which starts from this one's weights."""
        new = Regression(copy.deepcopy(self.network), self._numbers, _scales(x, y, self._numbers))
        if not new.spread:
            return new
        logs = new._logs(x)
        new.scales |= {"log_mean": logs.mean(0), "log_spread": _spread(logs)}
        x = new._scaled(x)
        y = ((y - new.scales["y_mean"]) / new.scales["y_spread"]).to(x.dtype)
        if isinstance(new.network, Polynomial):
            new.network.weights.copy_(least_squares(new.network.basis(x), y, ridge=1e-11))
            return new
        descend(new.network, x, y, steps, _WARM_RATE if self.spread else _COLD_RATE, rng)
        if isinstance(new.network, Network):
            new.network.polish(x, y)
        return new

    def outside(self, x: Tensor) -> Tensor:
        """Return which rows lie clearly beyond the inputs that it was fitted on."""
        if "x_low" not in self.scales:
            return torch.zeros((), dtype=torch.bool)
        low, high = self.scales["x_low"], self.scales["x_high"]
        slack = _MARGIN * (high - low) + 1e-6 * high.abs()
        return ((x < low - slack) | (x > high + slack)).any(-1)

    def arrays(self) -> dict[str, Tensor]:
        """Return all that a file must hold."""
        return self.scales | {f"network.{k}": x for k, x in self.network.state_dict().items()}

    def restored(self, arrays: dict[str, Tensor]) -> "Regression":
        """Return the fit of this form whose `arrays` these are."""
        network = copy.deepcopy(self.network)
        network.load_state_dict({k: arrays[f"network.{k}"] for k in network.state_dict()})
        scales = {key: x for key, x in arrays.items() if not key.startswith("network.")}
        return Regression(network, self._numbers, scales)

    def _scaled(self, x: Tensor) -> Tensor:
        scales = self.scales
        if isinstance(self.network, Polynomial):
            x = x.clamp(scales["x_low"], scales["x_high"])
        z = ((x - scales["x_mean"]) / scales["x_spread"]).to(self._dtype)
        if not isinstance(self.network, Network):
            return z
        logs = (self._logs(x) - scales["log_mean"]) / scales["log_spread"]
        return torch.cat([z, logs.float()], 1)

    def _logs(self, x: Tensor) -> Tensor:
        """The default network sees each number on a log scale too, as prices and wealth need."""
        x = x[:, : self._numbers]
        return (x.abs() / self.scales["knee"]).add_(1).log_().copysign_(x)


def _scales(x: Tensor, y: Tensor, numbers: int) -> dict[str, Tensor]:
    """Return the ranges and scales of the inputs x and the targets y, by their names in a file."""
    low, high, mean, spread = x.amin(0), x.amax(0), x.mean(0), _spread(x)
    mean[numbers:], spread[numbers:] = 0, 1  # indicators stay 0 or 1
    # The log scale turns linear below the knee: near 0 for positive inputs, or within their spread.
    near_zero = _KNEE_OF_MEDIAN * x.median(0).values + _KNEE_OF_HIGHEST * high
    knee = torch.where((low >= 0) & (high > 0), near_zero, spread)
    span = y.max() - y.min()
    varies = span > _ROUNDING * y.abs().max()
    return {
        "x_low": low,
        "x_high": high,
        "x_mean": mean,
        "x_spread": spread,
        "knee": knee[:numbers],
        "y_mean": y.mean(),
        "y_spread": y.std(correction=0) * varies,
        "y_low": y.min() - span / 2,
        "y_high": y.max() + span / 2,
    }


def _spread(x: Tensor) -> Tensor:
    spread, size = x.std(0, correction=0), x.abs().amax(0)
    return torch.where(spread > 1e-12 * size, spread, torch.where(size > 0, size, 1.0))


def _tried(network: nn.Module, inputs: int) -> nn.Module:
    """Return a checked copy in evaluation mode, since w must be a function of each row alone."""
    network = copy.deepcopy(network).cpu().eval()
    dtype = next((p.dtype for p in network.parameters()), torch.float32)
    need = f"network must map a tensor of shape (rows, {inputs}) to (rows, 1) or (rows,)"
    rows = _TRIAL_ROWS
    x = torch.linspace(-1, 1, rows * inputs, dtype=dtype).view(rows, inputs)
    try:
        y = network(x)
    except Exception as error:
        raise ValueError(f"{need}, but it failed with: {error}") from error
    if not isinstance(y, Tensor) or y.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{need}, but {rows} rows gave {getattr(y, 'shape', type(y).__name__)}.")
    if not network(x[:-2]).allclose(y[:-2], *_FLOAT32_TOLERANCE, equal_nan=True):
        raise ValueError("network must be a function of each row alone, with nothing random in it.")
    return network
