"""How far an estimate is from the truth; or, where that is unknown, from being a fixed point."""

from collections.abc import Callable

from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import Pointwise, as_operator
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.solvers.base import Past
from faithful_sa.solvers.sampled.sample_average import SampleAverage, mean_image
from faithful_sa.solvers.sampled.stochastic_loop import Phase

_REPLAYED_STEPS = 256  # for an oracle that cannot pool, and so draws them again at each use
_KEPT_DRAWS = 2**22  # up to which they are kept instead, where they cannot be changed in use


def errors(v: Tensor, truth: Tensor | None) -> dict[str, float]:
    if truth is None:
        return {}
    gap = (v - truth)[~truth.isnan()]  # v is NaN at a state that cannot occur
    return {"sup": gap.abs().max().item(), "bias": gap.mean().item()}


def residual(x: Tensor, image: Tensor) -> float:
    """The sup distance, over entries that are feasible."""
    return (image - x).masked_fill(image == x, 0).abs().max().item()


def sampled_metrics(
    oracle: Oracle, truth: Tensor | None, *, steps: int, replicas: int, seed: int
) -> Callable[..., dict[str, float]]:
    """A function to the logged numbers from the replicas' iterates, and their joint estimate."""
    T, held_out = as_operator(oracle), None
    if T.exact(T.start) is None:
        held_out = _held_out_operator(oracle, steps, replicas, seed)

    def measure(w_replicas: Tensor, joint: Tensor | None = None) -> dict[str, float]:
        w_replicas = T.unbar(w_replicas).double()
        w = w_replicas.mean(0) if joint is None else T.unbar(joint).double()
        image = T.exact(w) if held_out is None else held_out(w)
        assert image is not None
        row = {"defect": residual(T.bar(w), T.bar(image))}
        if truth is not None:
            gaps = (T.decode(w_replicas) - truth).reshape(len(w_replicas), -1)
            gaps = gaps[:, ~truth.isnan().reshape(-1)]
            row |= errors(T.decode(w), truth) | {"replica_sup": gaps.abs().amax(1).mean().item()}
        return row

    return measure


def _held_out_operator(
    oracle: Oracle, steps: int, replicas: int, seed: int
) -> Callable[[Tensor], Tensor]:
    """The mean of samples that the solver never sees: a quarter as many as it has."""
    pools = isinstance(oracle, UnbiasedOracle)
    steps = max(steps // 4, 1) if pools else min(steps, _REPLAYED_STEPS)
    solver = SampleAverage()
    phase = Phase(
        oracle=oracle, solver=solver, steps=steps, replicas=replicas, seed=seed, stream=(0, 2)
    )
    T, past = as_operator(oracle), phase.past(steps)
    if isinstance(T, Pointwise) and steps * replicas * T.width <= _KEPT_DRAWS:
        past = Past(steps, list(past.samples()).__iter__)
    image = mean_image(oracle, phase.run(oracle.start).state, past)
    return lambda w: image(T.prepare(T.replicate(w, replicas))).mean(0)
