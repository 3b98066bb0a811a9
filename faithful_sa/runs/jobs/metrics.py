"""How far an estimate is from the truth; or, where that is unknown, from being a fixed point."""

from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.entry_table import entry_names
from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.runs.jobs.own_oracle import feasible
from faithful_sa.runs.output.recorder import ENTRY
from faithful_sa.sampling import streams
from faithful_sa.sampling.operator import Pointwise, as_operator
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.sampling.rollout import Rollout
from faithful_sa.sampling.samples import is_controlled
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.solvers.base import Past
from faithful_sa.solvers.sampled.sample_average import SampleAverage, mean_image
from faithful_sa.solvers.sampled.stochastic_loop import Phase
from faithful_sa.user_oracle.wrappers.constrained import Constrained
from faithful_sa.user_oracle.wrappers.named import Named

_REPLAYED_STEPS = 256  # for an oracle that cannot pool, and so draws them again at each use
_KEPT_DRAWS = 2**22  # up to which they are kept instead, where they cannot be changed in use
_HELD_OUT = (0, streams.HELD_OUT)  # draws that no solver sees
_MOST_LOGGED = 24  # entries of a dict, which fill two pages of TensorBoard's cards

MeanOperator = Callable[[Tensor], Tensor]


def errors(v: Tensor, truth: Tensor | None) -> dict[str, float]:
    """Return the sup error and the mean error, or nothing if there is no truth."""
    if truth is None:
        return {}
    gap = (v - truth)[~truth.isnan()]  # v is NaN at a state that cannot occur
    return {"sup": gap.abs().max().item(), "bias": gap.mean().item()}


def residual(x: Tensor, image: Tensor) -> float:
    """Return the sup distance over the entries that are feasible."""
    return (image - x).masked_fill(image == x, 0).abs().max().item()


class Gauge:
    """Measures the iterates of a plain oracle, for a run's curve.

    Args:
        mean_operator: T at a feasible w, before any projection. See `exact_or_held_out`.
    """

    def __init__(self, oracle: Oracle, truth: Tensor | None, mean_operator: MeanOperator) -> None:
        self._oracle, self._truth, self._mean_operator = oracle, truth, mean_operator
        self._T = as_operator(oracle)

    def measure(self, replicas: Tensor, joint: Tensor | None = None) -> dict[str, float]:
        """Return the numbers to log, for these iterates. `joint` defaults to their mean."""
        T, truth = self._T, self._truth
        replicas = T.unbar(replicas).double()
        iterate = replicas.mean(0) if joint is None else T.unbar(joint).double()
        w = feasible(self._oracle, iterate)
        image = feasible(self._oracle, self._mean_operator(w))
        row = {"defect": residual(T.bar(w), T.bar(image))}
        if truth is not None:
            gaps = (T.decode(replicas) - truth).reshape(len(replicas), -1)
            gaps = gaps[:, ~truth.isnan().reshape(-1)]
            row |= errors(T.decode(w), truth) | {"replica_sup": gaps.abs().amax(1).mean().item()}
        return row | self._named_entries(w)

    def _named_entries(self, w: Tensor) -> dict[str, float]:
        """Return the first entries of v, if the user knows them by name."""
        if (named := wrapper_of(self._oracle, Named)) is None:
            return {}
        if (layout := named.v_layout(w)) is None:
            return {}
        v = self._T.decode(w)
        entries = zip(entry_names(layout.named(v)), v[:_MOST_LOGGED].tolist(), strict=False)
        return {ENTRY + name: value for name, value in entries}


def without_constraint(oracle: Oracle) -> Oracle:
    """Return the plain oracle whose T̂ is the user's own, and not its normal map."""
    constrained = wrapper_of(oracle, Constrained)
    return oracle if constrained is None else constrained.wrapped


def exact_or_held_out(oracle: Oracle, *, steps: int, replicas: int, seed: int) -> MeanOperator:
    """Return the oracle's `exact`, or else the mean of samples that the solver never sees."""
    start, oracle = oracle.start, without_constraint(oracle)
    T = as_operator(oracle)
    if T.exact(start.clone()) is not None:
        return T.exact  # type: ignore[return-value]
    estimated = _rolled_out if is_controlled(oracle) else _held_out
    return _remembering(estimated(oracle, steps, replicas, seed))


def _held_out(oracle: Oracle, steps: int, replicas: int, seed: int) -> MeanOperator:
    """Return the mean of held-out samples: a quarter as many as the solver's, if they pool."""
    pools = isinstance(oracle, UnbiasedOracle)
    steps = max(steps // 4, 1) if pools else min(steps, _REPLAYED_STEPS)
    solver = SampleAverage()
    phase = Phase(
        oracle=oracle, solver=solver, steps=steps, replicas=replicas, seed=seed, stream=_HELD_OUT
    )
    T, past = as_operator(oracle), phase.past(steps)
    if isinstance(T, Pointwise) and steps * replicas * T.width <= _KEPT_DRAWS:
        past = Past(steps, list(past.samples()).__iter__)
    image = mean_image(oracle, phase.run(oracle.start).state, past)
    return lambda w: image(T.prepare(T.replicate(w, replicas))).mean(0)


def _rolled_out(oracle: Oracle, steps: int, replicas: int, seed: int) -> MeanOperator:
    """Return the mean over chains that run anew at each w, without their first half."""
    steps = min(2 * steps, _REPLAYED_STEPS)
    like = as_operator(oracle).replicate(oracle.start, replicas)
    chains = Rollout(oracle, generator(seed, *_HELD_OUT), None, steps, like)

    def image(w: Tensor) -> Tensor:
        residuals = chains.residuals_or_nan(w.reshape(-1))
        return w + residuals[len(residuals) // 2 :].mean(0).view_as(w)

    return image


def _remembering(mean_operator: MeanOperator) -> MeanOperator:
    """Return the operator with its last result kept, since w may stay put for a whole block."""
    point = image = torch.empty(0)

    def remembered(w: Tensor) -> Tensor:
        nonlocal point, image
        if not torch.equal(w, point):
            point, image = w, mean_operator(w)
        return image

    return remembered
