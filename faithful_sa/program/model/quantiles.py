"""Turns uniform numbers into draws from a distribution of torch's or SciPy's.

Where the distribution has a quantile function, each draw follows from its own uniform numbers.
Otherwise the first number seeds the distribution's own sampler for the whole batch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.program.model.points import Shape

# From a distribution and uniform numbers of shape (draws, *shape), to draws of that shape.
Sampler = Callable[[Any, Tensor], Any]


def sampler_of(law: Any, name: str) -> tuple[Sampler, Shape]:
    """Return a distribution's sampler, and the shape of one draw."""
    if isinstance(law, torch.distributions.Distribution):
        shape = tuple(law.batch_shape + law.event_shape)
        return _torch_sampler(law, shape), shape
    if hasattr(law, "ppf") or hasattr(law, "icdf"):
        try:
            median = scipy_quantile(law, torch.tensor(0.5))
        except TypeError as error:
            raise ValueError(f"{name} needs its parameters: {error}.") from None
        return scipy_quantile, np.shape(median)
    if hasattr(law, "rvs"):
        return _seeded_scipy, np.shape(law.rvs(size=2, random_state=0))[1:]
    raise ValueError(
        f"{name} must be (values, weights), a torch.distributions object or a frozen "
        f"SciPy distribution, not {type(law).__name__}."
    )


def is_seeded(sampler: Sampler) -> bool:
    """Return whether a sampler uses its uniform numbers only as a seed."""
    return sampler in (_seeded_scipy, _seeded_torch)


def seed_from(u: Tensor) -> int:
    """Return a seed made of all 53 bits of the first of some uniform numbers."""
    return int(u.reshape(-1)[0].item() * 2**53)


def scipy_quantile(law: Any, u: Tensor) -> np.ndarray:
    """Return the quantiles of a SciPy distribution, of the older kind or the newer."""
    return np.asarray((law.ppf if hasattr(law, "ppf") else law.icdf)(u.numpy()))


def _torch_sampler(law: Any, shape: Shape) -> Sampler:
    if isinstance(law, torch.distributions.MultivariateNormal):
        return _correlated_normals
    try:
        law.icdf(torch.full(shape, 0.5, dtype=torch.float64))
    except NotImplementedError:
        return _seeded_torch
    return type(law).icdf


def _correlated_normals(law: Any, u: Tensor) -> Tensor:
    return law.loc + (law.scale_tril.double() @ torch.special.ndtri(u)[..., None])[..., 0]


def _seeded_scipy(law: Any, u: Tensor) -> np.ndarray:
    return law.rvs(size=len(u), random_state=np.random.default_rng(seed_from(u)))


def _seeded_torch(law: Any, u: Tensor) -> Tensor:
    # torch's distributions take no generator, so the global one is borrowed and put back.
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed_from(u))
        return law.sample((len(u),))
