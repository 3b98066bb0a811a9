"""Models with continuous states, for the experiments."""

import math
from functools import cache

import torch
from torch import Tensor
from torch.distributions import LogNormal, Normal

from faithful_sa.markov.discretise import lognormal_quadrature, tauchen
from faithful_sa.program.program import Program
from faithful_sa.program.variables import Continuous

OPTION_NU = (0.1, 0.1, 0.2, 0.2)


def normal(*shape: int) -> Normal:
    return Normal(torch.zeros(shape, dtype=torch.float64), 1.0)


def put(dates: int = 50) -> Program:
    """Longstaff and Schwartz's put: strike 40, r = 0.06, σ = 0.2, one year."""
    dt = 1 / dates
    return Program(
        states={"price": Continuous(1)},
        noise={"e": normal(1)},
        choices={"exercise": [0, 1]},
        reward=lambda price, exercise: exercise * (40 - price[..., 0]).clamp(min=0),
        transitions={"price": lambda price, e: price * (0.04 * dt + 0.2 * dt**0.5 * e).exp()},
        ends=lambda exercise: exercise == 1,
        beta=math.exp(-0.06 * dt),
        horizon=dates + 1,
    )


def max_call(assets: int) -> Program:
    """The Bermudan max-call: strike 100, r = 0.05, dividend 0.1, σ = 0.2, 3 years, 9 dates."""
    return Program(
        states={"price": Continuous(assets)},
        noise={"e": normal(assets)},
        choices={"exercise": [0, 1]},
        reward=lambda price, exercise: exercise * (price.amax(-1) - 100).clamp(min=0),
        transitions={"price": lambda price, e: price * (-0.07 / 3 + 0.2 / 3**0.5 * e).exp()},
        ends=lambda exercise: exercise == 1,
        beta=math.exp(-0.05 / 3),
        horizon=10,
    )


@cache
def option_levels() -> tuple[float, float]:
    """The ends of z₀ + ξ₀ on the grid of `models.examples.real_option` at its defaults."""
    z = (OPTION_NU[0] * tauchen(4, rho=0.9, nu=1.0)[0]).exp()
    xi = lognormal_quadrature(3, sigma=0.1)[0]
    return float(z.min() + xi.min()), float(z.max() + xi.max())


def option_discount(level: Tensor) -> Tensor:
    """From 0.05 to 0.95 between `option_levels`, as on the grid, and constant beyond them."""
    low, high = option_levels()
    return 0.05 + 0.9 * ((level - low) / (high - low)).clamp(0, 1)


def option_payoff(p: Tensor, wage: Tensor, a: Tensor) -> Tensor:
    """π = max over n of p·a·√n − wage·n."""
    return (p * a) ** 2 / (4 * wage)


def real_option() -> Program:
    """The paper's market entry: discount, price, wage and productivity are each exp(yᵢ) + ξᵢ."""
    nu = torch.tensor(OPTION_NU, dtype=torch.float64)

    def reward(y: Tensor, xi: Tensor, enter: Tensor) -> Tensor:
        return enter * option_payoff(*(y.exp() + xi)[..., 1:].unbind(-1))

    return Program(
        states={"y": Continuous(4)},
        shocks={"xi": LogNormal(torch.zeros(4, dtype=torch.float64), 0.1)},
        noise={"e": normal(4)},
        choices={"enter": [0, 1]},
        reward=reward,
        transitions={"y": lambda y, e: 0.9 * y + nu * e},
        beta=lambda y, xi: option_discount(y[..., 0].exp() + xi[..., 0]),
        ends=lambda enter: enter == 1,
    )
