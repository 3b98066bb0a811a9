"""The models that the experiments use. Parameters that the paper leaves open are our choice."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count, as_real
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.markov.discretise import lognormal_quadrature, tauchen
from faithful_sa.markov.kronecker import KroneckerKernel
from faithful_sa.models.asset_pricing import AssetPricing
from faithful_sa.models.beliefs import HeterogeneousBeliefs
from faithful_sa.models.buses import bus_engine
from faithful_sa.models.game import TurnBasedGame
from faithful_sa.models.real_option import RealOption

__all__ = ["asset_panel", "bus_engine", "factor_beliefs", "real_option", "sparse_game"]
# The market of `real_option` has four components: the discount, price, wage and productivity. Each
# is an AR(1) with its own innovation, plus a passing lognormal shock.
_INNOVATION_SIZES = (0.1, 0.1, 0.2, 0.2)
_PERSISTENCE, _SHOCK_SIZE = 0.9, 0.1  # also in `asset_panel`
_CONSUMPTION_INNOVATION = 0.02  # in `asset_panel`
_MEAN_ONE = -0.005  # −σ²/2 for that size of shock, so that its mean is 1
# The numbers that each model holds at once, for each entry of its largest array.
_OPTION_COPIES, _GAME_COPIES, _BELIEF_COPIES = 8, 10, 16


def real_option(
    *,
    shock_points: int = 3,
    points: int = 4,
    theta: float = 0.5,
    beta_min: float = 0.05,
    beta_max: float = 0.95,
) -> RealOption:
    """Return the paper's model of market entry, as a `RealOption`.

    The discount factor, the price, the wage and productivity each depend on the sum zᵢ + ξᵢ of a
    persistent and a transitory component.

    Args:
        shock_points, points: the number of values of each of the four transitory components, and of
            each of the four persistent ones.
        theta: the exponent of labour. Output is productivity times labour to this power.
        beta_min, beta_max: the range of the discount factor.
    """
    m, n = as_count(shock_points, "shock_points"), as_count(points, "points", 2)
    theta, beta_min = as_real(theta, "theta", 0, 1), as_real(beta_min, "beta_min", 0, ends="[)")
    beta_max = as_real(beta_max, "beta_max", beta_min, ends="[)")
    require_memory(_OPTION_COPIES * (m * n) ** 3, f"The payoff with {m:,} shock_points")
    xi, phi = lognormal_quadrature(m, sigma=_SHOCK_SIZE)
    # On its own grid, the matrix is the same for every ν.
    unit, Q = tauchen(n, rho=_PERSISTENCE, nu=1.0)
    count = len(_INNOVATION_SIZES)

    def component(i: int, nu: float) -> Tensor:
        """Return component i, which varies along the axes of its own z and ξ."""
        shape = [1] * (2 * count)
        shape[i], shape[count + i] = n, m
        return ((nu * unit).exp()[:, None] + xi).view(shape)

    level, p, wage, a = (component(i, nu) for i, nu in enumerate(_INNOVATION_SIZES))
    share = (level - level.min()) / (level.max() - level.min())
    # π = max over n of p·a·n^θ − wage·n
    payoff = (1 - theta) * (p * a) ** (1 / (1 - theta)) * (theta / wage) ** (theta / (1 - theta))
    return RealOption(
        kernel=KroneckerKernel([Q] * count),
        shock_weights=[phi] * count,
        payoff=payoff,
        discount=beta_min + (beta_max - beta_min) * share,
    )


def sparse_game(
    *,
    first_states: int = 20,
    second_states: int = 60,
    actions: int = 2,
    successors: int = 3,
    beta: float = 0.9,
    seed: int = 0,
) -> TurnBasedGame:
    """Return a random `TurnBasedGame` in which each action leads to only a few states.

    Args:
        first_states, second_states: the number of states of player 1, and of player 2.
        actions, successors: the number of actions in each state, and of next states for each
            action.
        beta: the discount factor.
        seed: the seed for the rewards and the transitions.
    """
    n1, n2 = as_count(first_states, "first_states"), as_count(second_states, "second_states")
    actions, successors = as_count(actions, "actions"), as_count(successors, "successors")
    require_memory(
        _GAME_COPIES * (n1 + n2) * actions * successors, f"A game with {n1 + n2:,} states"
    )
    rng = generator(as_count(seed, "seed", 0))

    def moves(origins: int, targets: int) -> scipy.sparse.csr_array:
        rows = origins * actions
        p = rng.dirichlet(np.ones(successors), rows).ravel()
        entries = (p, rng.integers(targets, size=len(p)), np.arange(rows + 1) * successors)
        return scipy.sparse.csr_array(entries, shape=(rows, targets))

    rewards = (rng.normal(size=(n1, actions)), rng.normal(size=(n2, actions)))
    return TurnBasedGame(rewards=rewards, transitions=(moves(n1, n2), moves(n2, n1)), beta=beta)


def asset_panel(
    *,
    assets: int = 3,
    points: int = 25,
    shock_points: int = 7,
    beta: float = 0.96,
    risk_aversion: float = 4.0,
) -> AssetPricing:
    """Return an `AssetPricing` model whose assets differ in their exposure to consumption.

    Consumption is exp(z), and the stochastic discount factor is β(c′/c)^−γ. Asset k pays
    exp(bₖz)·ξ, where bₖ ranges from 0 to 3.

    Args:
        assets: the number of assets.
        points, shock_points: the number of values of z, and of ξ.
        beta, risk_aversion: the parameters β and γ.
    """
    assets = as_count(assets, "assets")
    z, Q = tauchen(points, rho=_PERSISTENCE, nu=_CONSUMPTION_INNOVATION)
    xi, phi = lognormal_quadrature(
        as_count(shock_points, "shock_points"), mu=_MEAN_ONE, sigma=_SHOCK_SIZE
    )
    require_memory(3 * assets * len(z) * len(xi), f"The dividends of {assets:,} assets")
    growth = z - z[:, None]
    sdf = as_real(beta, "beta", 0) * (-as_real(risk_aversion, "risk_aversion") * growth).exp()
    loading = torch.linspace(0, 3, assets, dtype=torch.float64)
    dividends = (loading[:, None] * z).exp()[..., None] * xi
    return AssetPricing(kernel=Q, sdf=sdf, dividends=dividends, shock_weights=phi)


def factor_beliefs(
    *,
    factors: int = 6,
    points: int = 10,
    rho: Sequence[float] = (0.9, 0.5),
    nu: Sequence[float] = (0.1, 0.2),
    beta: float = 0.95,
) -> HeterogeneousBeliefs:
    """Return a model of heterogeneous beliefs about several independent AR(1) factors.

    The dividend is the exponential of the mean of the factors.

    Args:
        factors, points: the number of factors, and the number of grid points for each.
        rho, nu, beta: as in `HeterogeneousBeliefs.from_ar1`.
    """
    factors = as_count(factors, "factors")
    one = HeterogeneousBeliefs.from_ar1(rho=rho, nu=nu, beta=beta, points=points)
    require_memory(_BELIEF_COPIES * len(one.dividend) ** factors, f"A model with {factors} factors")
    dividend = torch.ones(1, dtype=torch.float64)
    for _ in range(factors):
        dividend = torch.kron(dividend, one.dividend ** (1 / factors))
    beliefs = [
        KroneckerKernel([P] * factors) for P in one.as_primitives().kernel.to_dense().split(points)
    ]
    return HeterogeneousBeliefs(beliefs=beliefs, dividend=dividend, beta=beta)
