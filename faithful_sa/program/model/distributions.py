"""The distributions of shocks and noise: a list with weights, or one from torch or SciPy."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array
from faithful_sa.core.noise import Noise
from faithful_sa.markov.convert import as_weights
from faithful_sa.markov.stored import DenseKernel
from faithful_sa.program.variables import as_listed, axis_of

_EDGE = 2**-52  # uniforms keep this far from 0 and 1, where a quantile is infinite
_TAIL = 1e-15  # the mass that is left out at each end of a discrete law, about that of rounding
_REACH = 1000  # of its values from its middle, beyond which it is drawn and not summed over
_COUNTS = (
    torch.distributions.Poisson
    | torch.distributions.Geometric
    | torch.distributions.NegativeBinomial
)


class Finite:
    """A list of `values` with `weights`, or with a `function` for those.

    `tails` are the values and the weights that were left out.
    """

    shape: tuple[int, ...] = ()  # of the uniform numbers for one draw

    def __init__(
        self, values: Array, weights: Array, name: str, tails: tuple[Tensor, Tensor] | None = None
    ) -> None:
        label = f"The values of {name}"
        self.tails, outcomes = tails, axis_of(values, label)
        self.function = weights if callable(weights) else None
        weights = np.full(len(values), 1 / max(len(values), 1)) if callable(weights) else weights
        self.weights = as_weights(weights, f"The weights of {name}", outcomes)
        self.listed = as_listed(values, label, outcomes, vectors=True)
        self.values = self.listed.values
        if len(self.values) != len(self.weights):
            raise ValueError(f"{name} has {len(values)} values, but {len(self.weights)} weights.")
        self._row = DenseKernel(self.weights.detach()[None])

    def from_uniforms(self, u: Tensor) -> Tensor:
        """Positions among the values, in the shape of u; or u itself, until a function is known."""
        if self.function is not None:
            return u
        steps = self.weights.detach().cumsum(0)
        return torch.searchsorted(steps[:-1], u * steps[-1], right=True)

    def draw(self, noise: Noise, count: int) -> Tensor:
        """The same, of shape (draws, count)."""
        if self.function is not None:
            return noise.uniforms((count,))
        return self._row.sampler(torch.zeros(count, dtype=torch.int64))(noise).long()


class Distribution:
    """A law from torch or SciPy. One draw has `shape`, and is made of as many uniforms."""

    def __init__(self, law: Any, name: str) -> None:
        while isinstance(law, torch.distributions.Independent):
            law = law.base_dist
        self._quantile: Callable[[Any, Tensor], Any]
        self._law = law
        if isinstance(law, torch.distributions.Distribution):
            self.shape = tuple(law.batch_shape + law.event_shape)
            self._quantile = _torch_quantile(law, self.shape)
        elif hasattr(law, "ppf") or hasattr(law, "icdf"):
            try:
                median = _scipy_quantile(law, torch.tensor(0.5))
            except TypeError as error:
                raise ValueError(f"{name} needs its parameters: {error}.") from None
            self.shape, self._quantile = np.shape(median), _scipy_quantile
        elif hasattr(law, "rvs"):
            self.shape = np.shape(law.rvs(size=2, random_state=0))[1:]
            self._quantile = _scipy_sample
        else:
            raise ValueError(
                f"{name} must be (values, weights), a torch.distributions object or a frozen "
                f"SciPy distribution, not {type(law).__name__}."
            )
        if not self.from_uniforms(torch.full((2, *self.shape), 0.5).double()).isfinite().all():
            raise ValueError(f"{name} gives draws that are not finite. Check its parameters.")

    @property
    def draws_by_row(self) -> bool:
        """Whether each draw follows from its own uniform numbers, whatever the batch."""
        return self._quantile not in (_scipy_sample, _torch_sample)

    def as_list(self, name: str) -> Finite | None:
        """A discrete law without its far tails. None if its outcomes are too many."""
        law = self._law
        if self.shape or (found := _masses(law)) is None:
            return None
        values, weights = found
        below, above = weights.cumsum(0), weights.flip(0).cumsum(0).flip(0)
        kept = (below > _TAIL) & (above > _TAIL) & (weights > 0)
        if not kept.any() or (
            not getattr(law, "has_enumerate_support", False) and kept[[0, -1]].any()
        ):
            return None
        weights = _unclamped(law, values, weights)
        cut = ~kept & (weights > 0)
        tails = (values[cut].double(), weights[cut].double()) if cut.any() else None
        values, weights = values[kept], weights[kept]
        values = values if values.double().frac().any() else values.long()
        return Finite(values, weights / weights.sum(), name, tails)

    def from_uniforms(self, u: Tensor) -> Tensor:
        """Draws in the shape of u, (..., *shape). Without an inverse CDF, u is only a seed."""
        draws = self._quantile(self._law, u.reshape(-1, *self.shape).clamp(_EDGE, 1 - _EDGE))
        return torch.as_tensor(draws).detach().double().reshape(u.shape)

    def draw(self, noise: Noise, count: int) -> Tensor:
        """Shape (draws, count, *shape)."""
        # A first call keeps its strata in order, which would tie the components.
        if math.prod(self.shape) > 1:
            noise.uniforms((0,))
        return self.from_uniforms(noise.uniforms((count, *self.shape)))


Law = Finite | Distribution


def as_laws(given: dict[str, Any], group: str, most: int) -> dict[str, Law]:
    """Discrete distributions become lists, if all lists then have at `most` so many outcomes."""
    laws = {name: _as_law(value, f"{group}[{name!r}]") for name, value in given.items()}
    listed = laws | {
        name: found
        for name, law in laws.items()
        if isinstance(law, Distribution) and (found := law.as_list(f"{group}[{name!r}]"))
    }
    joint = math.prod(len(law.values) for law in listed.values() if isinstance(law, Finite))
    return listed if joint <= most else laws


def _as_law(value: Any, name: str) -> Law:
    if isinstance(value, tuple | list):
        if len(value) != 2 or not hasattr(value[0], "__len__"):
            raise ValueError(f"{name} must be a pair (values, weights), or a distribution.")
        return Finite(value[0], value[1], name)
    return Distribution(value, name)


def _masses(law: Any) -> tuple[Tensor, Tensor] | None:
    """A discrete law on its whole support, or on the whole numbers around its middle."""
    steps = torch.arange(-_REACH, _REACH + 1, dtype=torch.float64)
    if not isinstance(law, torch.distributions.Distribution):
        # SciPy's newer continuous distributions have a pmf too, which may never return.
        smooth = any(kind.__name__ == "ContinuousDistribution" for kind in type(law).__mro__)
        parts = getattr(law, "components", ())
        if smooth or len(parts) or not hasattr(law, "pmf"):
            return None
        values = steps + float(_scipy_quantile(law, torch.tensor(0.5)))
        weights = torch.from_numpy(law.pmf(values.numpy()))
        return (values, weights) if weights.sum() > 1 - 1e-10 else None
    if law.has_enumerate_support:
        return (values := law.enumerate_support()), law.log_prob(values).double().exp()
    if not isinstance(law, _COUNTS):
        return None
    values = steps + law.mean.detach().round()
    return values, torch.where(values < 0, 0, law.log_prob(values.clamp(min=0)).exp())


def _unclamped(law: Any, values: Tensor, weights: Tensor) -> Tensor:
    """torch's `log_prob` moves a chance near 0 or 1 to its precision's limit, which is undone."""
    kinds = torch.distributions
    if not isinstance(
        law, kinds.Categorical | kinds.Bernoulli | kinds.Binomial | kinds.NegativeBinomial
    ):
        return weights
    limit, by_logits = 2 * torch.finfo(law.probs.dtype).eps, vars(law).get("_param") is law.logits
    if by_logits or not ((law.probs < limit) | (law.probs > 1 - limit)).any():
        return weights
    p, k = law.probs.double(), values.double().clamp(min=0)
    if isinstance(law, kinds.Categorical):
        return p[values]
    n = torch.as_tensor(getattr(law, "total_count", 1)).double()
    failures, draws = (n, k + n - 1) if isinstance(law, kinds.NegativeBinomial) else (n - k, n)
    ways = (draws + 1).lgamma() - (k + 1).lgamma() - (draws - k + 1).lgamma()
    return ways.exp() * p**k * (1 - p) ** failures * (values >= 0)


def _torch_quantile(law: Any, shape: tuple[int, ...]) -> Callable[[Any, Tensor], Tensor]:
    if isinstance(law, torch.distributions.MultivariateNormal):
        return _correlated_normals
    try:
        law.icdf(torch.full(shape, 0.5, dtype=torch.float64))
    except NotImplementedError:
        return _torch_sample
    return type(law).icdf


def _correlated_normals(law: Any, u: Tensor) -> Tensor:
    return law.loc + (law.scale_tril.double() @ torch.special.ndtri(u)[..., None])[..., 0]


def _scipy_quantile(law: Any, u: Tensor) -> np.ndarray:
    return np.asarray((law.ppf if hasattr(law, "ppf") else law.icdf)(u.numpy()))


def _seed(u: Tensor) -> int:
    return int(u.reshape(-1)[0].item() * 2**53)


def _scipy_sample(law: Any, u: Tensor) -> np.ndarray:
    return law.rvs(size=len(u), random_state=np.random.default_rng(_seed(u)))


def _torch_sample(law: Any, u: Tensor) -> Tensor:
    # torch's distributions take no generator, so the global one is borrowed and put back.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(_seed(u))
        return law.sample((len(u),))
