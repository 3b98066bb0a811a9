"""An economy for the train command and the experiments."""

from typing import Any

from faithful_sa.markov.discretise import rouwenhorst
from faithful_sa.markov.stored import DenseKernel
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Interval, Markov, log_grid


def economy(*, points: int = 500) -> dict[str, Any]:
    """The arguments of `equilibrium` for Krusell and Smith's (1998) economy, by the quarter.

    Its numbers are those of Auclert, Bardóczy, Rognlie and Straub (2021).
    """
    log_z, P = rouwenhorst(7, rho=0.966, nu=0.5 * (1 - 0.966**2) ** 0.5)
    z = log_z.exp() / (DenseKernel(P).stationary_distribution() @ log_z.exp())
    household = Program(
        states={"z": Markov(z, P), "a": log_grid(0, 200, points)},
        choices={"s": Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, z, r, w: (1 + r) * a + w * z, "c": lambda cash, s: cash - s},
        parameters={"r": 0.01, "w": 0.89, "patience": 0.981952788},
        reward=lambda c: c.log(),
        transitions={"a": lambda s: s},
        beta=lambda patience: patience,
    )
    return {
        "household": household,
        "start": {"K": 3.2},
        "given": {"Z": 0.881646, "alpha": 0.11, "delta": 0.025},
        "derived": {
            "Y": lambda K, Z, alpha: Z * K**alpha,
            "r": lambda K, Y, alpha, delta: alpha * Y / K - delta,
            "w": lambda Y, alpha: (1 - alpha) * Y,
        },
        "conditions": {"capital": lambda a, K: a - K},
        "bounds": {"K": (0, None)},
    }
