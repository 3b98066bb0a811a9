"""The default network, and the descent that trains any network."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import linear, silu

_BATCH = 512  # smaller batches spend their time in Python, and larger ones take fewer steps
_NARROW, _WIDE, _FEW_INPUTS = 48, 64, 16  # the width of a layer, with few inputs and with more
_WARM_UP = 30  # steps over which Adam's rate rises, while its moments are still rough
_MEAN_RATE, _SQUARE_RATE = 0.1, 0.01  # 1 − β₁ and 1 − β₂ of Adam
_EPSILON = 1e-9  # that of Adam
_LEAST_SQUARE = 1e-24  # keeps a moment from becoming subnormal, which is slow


class Network(nn.Module):
    """Two hidden layers. All weights lie in one vector, so that a step of Adam is a few calls."""

    def __init__(self, inputs: int, rng: np.random.Generator) -> None:
        super().__init__()
        width = _NARROW if inputs <= _FEW_INPUTS else _WIDE
        self._shapes = [(width, inputs), (width,), (width, width), (width,), (1, width), (1,)]
        self._sizes = [math.prod(shape) for shape in self._shapes]
        # Each layer keeps the scale of its inputs, and the output starts small.
        spreads = [inputs**-0.5, 0.5, width**-0.5, 0.1, 0.3 * width**-0.5, 0.0]
        draws = [s * rng.standard_normal(n) for s, n in zip(spreads, self._sizes, strict=True)]
        self.weights = nn.Parameter(torch.from_numpy(np.concatenate(draws)).float())

    def forward(self, x: Tensor) -> Tensor:
        layers = self._layers()
        return linear(_hidden(x, layers), *layers[4:])

    def polish(self, x: Tensor, y: Tensor) -> None:
        """Solve for the last layer exactly, which removes what the descent's noise left in it."""
        layers = self._layers()
        basis = torch.cat([_hidden(x, layers), x.new_ones(len(x), 1)], 1)
        change = least_squares(basis, y - self(x)[:, 0], ridge=1e-6)
        self.weights[-len(change) :] += change.float()

    def _layers(self) -> list[Tensor]:
        parts = self.weights.split(self._sizes)
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]


def _hidden(x: Tensor, layers: list[Tensor]) -> Tensor:
    return silu(linear(silu(linear(x, *layers[:2])), *layers[2:4]))


def least_squares(basis: Tensor, y: Tensor, ridge: float) -> Tensor:
    """Return the coefficients of y on the basis. `ridge` is relative to each column's own size."""
    basis = basis.double()
    gram = basis.T @ basis / len(y)
    gram.diagonal().mul_(1 + ridge).add_(ridge * 1e-3)
    return torch.linalg.solve_ex(gram, basis.T @ y.double() / len(y)).result


def descend(
    network: nn.Module, x: Tensor, y: Tensor, steps: int, rate: float, rng: np.random.Generator
) -> None:
    """Run Adam on the squared error, with a rate that rises briefly and then falls to 0."""
    parameters = [p for p in network.parameters() if p.requires_grad]
    if not parameters:
        return
    moments = [(torch.zeros_like(p), torch.zeros_like(p)) for p in parameters]
    batches: list[tuple[Tensor, Tensor]] = []
    for step in range(1, steps + 1):
        if not batches:
            count = max(len(x) // _BATCH, 1)
            order = torch.from_numpy(rng.permutation(len(x)))
            batches = list(
                zip(x[order].tensor_split(count), y[order].tensor_split(count), strict=True)
            )
        inputs, targets = batches.pop()
        with torch.enable_grad():
            loss = nn.functional.mse_loss(network(inputs).reshape(-1), targets)
            slopes = torch.autograd.grad(loss, parameters, materialize_grads=True)
        size = rate * min(step / _WARM_UP, 1) * (1 + math.cos(math.pi * step / (steps + 1))) / 2
        size *= math.sqrt(1 - (1 - _SQUARE_RATE) ** step) / (1 - (1 - _MEAN_RATE) ** step)
        for parameter, slope, (mean, square) in zip(parameters, slopes, moments, strict=True):
            mean.lerp_(slope, _MEAN_RATE)
            square.lerp_(slope * slope, _SQUARE_RATE).add_(_LEAST_SQUARE)
            parameter.addcdiv_(mean, square.sqrt().add_(_EPSILON), value=-size)
