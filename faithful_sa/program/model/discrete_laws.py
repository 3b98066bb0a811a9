"""Lists the outcomes of a discrete distribution of torch's or SciPy's, so they can be summed."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Categorical,
    Distribution,
    Geometric,
    NegativeBinomial,
    Poisson,
)

from faithful_sa.program.model.quantiles import scipy_quantile

_TAIL = 1e-15  # the mass that is left out at each end, which is about that of rounding
_WIDEST = 1000  # values on either side of a law's middle. A wider law is drawn, and not summed over
_MISSING = 1e-10  # if more mass than this is not found on the whole numbers, it lies elsewhere


class Outcomes(NamedTuple):
    """Some values of a distribution, and the chance of each."""

    values: Tensor
    weights: Tensor


def listed_outcomes(law: Any) -> tuple[Outcomes, Outcomes | None] | None:
    """Return a scalar law's outcomes without its far tails, and then those tails, if it has any.

    Return None if the law is continuous, or has too many outcomes.
    """
    found = _torch_outcomes(law) if isinstance(law, Distribution) else _scipy_outcomes(law)
    if found is None:
        return None
    values, weights = found
    below, above = weights.cumsum(0), weights.flip(0).cumsum(0).flip(0)
    kept = (below > _TAIL) & (above > _TAIL) & (weights > 0)
    goes_further = not getattr(law, "has_enumerate_support", False) and kept[[0, -1]].any()
    if goes_further or not kept.any():
        return None
    if _is_clamped(law):
        weights = _exact_weights(law, values)
    cut = ~kept & (weights > 0)
    tails = Outcomes(values[cut].double(), weights[cut].double()) if cut.any() else None
    values, weights = values[kept], weights[kept]
    values = values if values.double().frac().any() else values.long()
    return Outcomes(values, weights / weights.sum()), tails


def _around(middle: Tensor | float) -> Tensor:
    return torch.arange(-_WIDEST, _WIDEST + 1, dtype=torch.float64) + middle


def _scipy_outcomes(law: Any) -> Outcomes | None:
    # SciPy's newer continuous distributions and mixtures have a pmf too, which may never return.
    is_continuous = any(kind.__name__ == "ContinuousDistribution" for kind in type(law).__mro__)
    if is_continuous or len(getattr(law, "components", ())) or not hasattr(law, "pmf"):
        return None
    values = _around(float(scipy_quantile(law, torch.tensor(0.5))))
    weights = torch.from_numpy(law.pmf(values.numpy()))
    return Outcomes(values, weights) if weights.sum() > 1 - _MISSING else None


def _torch_outcomes(law: Any) -> Outcomes | None:
    if law.has_enumerate_support:
        values = law.enumerate_support()
        return Outcomes(values, law.log_prob(values).double().exp())
    if not isinstance(law, Poisson | Geometric | NegativeBinomial):
        return None
    values = _around(law.mean.detach().round())
    return Outcomes(values, torch.where(values < 0, 0, law.log_prob(values.clamp(min=0)).exp()))


def _is_clamped(law: Any) -> bool:
    """Return whether torch's `log_prob` moves one of the law's chances away from 0 or 1."""
    if not isinstance(law, Categorical | Bernoulli | Binomial | NegativeBinomial):
        return False
    limit = 2 * torch.finfo(law.probs.dtype).eps
    given_by_logits = vars(law).get("_param") is law.logits
    return not given_by_logits and bool(((law.probs < limit) | (law.probs > 1 - limit)).any())


def _exact_weights(law: Any, values: Tensor) -> Tensor:
    """Return the chances of such a law's values, by the textbook's formula."""
    p, successes = law.probs.double(), values.double().clamp(min=0)
    if isinstance(law, Categorical):
        return p[values]
    count = torch.as_tensor(getattr(law, "total_count", 1)).double()
    if isinstance(law, NegativeBinomial):
        failures, trials = count, successes + count - 1
    else:
        failures, trials = count - successes, count
    log_ways = (trials + 1).lgamma() - (successes + 1).lgamma() - (trials - successes + 1).lgamma()
    return log_ways.exp() * p**successes * (1 - p) ** failures * (values >= 0)
