"""How far an estimate is from the truth; or, where that is unknown, from being a fixed point."""

from collections.abc import Callable

from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.oracles import UnbiasedOracle
from faithful_sa.solvers.base import Past
from faithful_sa.solvers.sampled.loop import Phase
from faithful_sa.solvers.sampled.sample_average import SampleAverage, mean_image

_REPLAYED_STEPS = 256  # for an oracle that cannot pool, and so draws them again at each use


def errors(v: Tensor, truth: Tensor | None) -> dict[str, float]:
    if truth is None:
        return {}
    gap = v - truth
    return {"sup": gap.abs().max().item(), "bias": gap.mean().item()}


def defect(x: Tensor, image: Tensor) -> float:
    """The sup distance, over entries that are feasible."""
    return (image - x).masked_fill(image == x, 0).abs().max().item()


def sampled_metrics(
    oracle: Oracle, truth: Tensor | None, *, steps: int, replicas: int, seed: int
) -> Callable[[Tensor], dict[str, float]]:
    """A function from the replicas' iterates to the numbers that are logged."""
    held_out = None
    if oracle.exact(oracle.start) is None:
        held_out = _held_out_operator(oracle, steps, replicas, seed)

    def measure(w_replicas: Tensor) -> dict[str, float]:
        w_replicas = as_operator(oracle).unbar(w_replicas).double()
        w = w_replicas.mean(0)
        image = oracle.exact(w) if held_out is None else held_out(w)
        assert image is not None
        row = {"defect": defect(as_operator(oracle).bar(w), as_operator(oracle).bar(image))}
        if truth is not None:
            gaps = (oracle.decode(w_replicas) - truth).reshape(len(w_replicas), -1)
            row |= errors(oracle.decode(w), truth) | {
                "replica_sup": gaps.abs().amax(1).mean().item()
            }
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
    T, past = as_operator(oracle), Past(steps, phase.replay(steps))
    image = mean_image(oracle, phase.run(oracle.start).state, past)
    return lambda w: image(T.prepare(T.replicate(w, replicas))).mean(0)
