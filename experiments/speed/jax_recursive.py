"""Value iteration for the savings model with Epstein–Zin preferences, as one compiled JAX loop.

It iterates on vᵖ, for ψ > 1, and keeps a table of cᵖ. So no power is taken inside the max. It stops
once β/(1 − β) times the last change is under 1e-6. With `sweeps`, each policy is also followed for
that many periods, which is optimistic policy iteration.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.speed import problems
from experiments.speed.problems import Setting

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _solve(
    grid: jax.Array, z: jax.Array, P: jax.Array, gamma: float, psi: float, beta: float, sweeps: int
) -> jax.Array:
    p, c = 1 - 1 / psi, (1.01 * grid + jnp.exp(z)[:, None])[..., None] - grid
    now = jnp.where(c > 0, (1 - beta) * jnp.abs(c) ** p, -jnp.inf)

    def later(x: jax.Array) -> jax.Array:
        return beta * (P @ x ** ((1 - gamma) / p)) ** (p / (1 - gamma))

    def step(state: tuple) -> tuple:
        x, q = state[0], now + later(state[0])[:, None]
        if not sweeps:
            return (image := q.max(-1)), jnp.abs(image - x).max()
        policy = q.argmax(-1)
        reward = jnp.take_along_axis(now, policy[..., None], -1)[..., 0]

        def following(_: int, x: jax.Array) -> jax.Array:
            return reward + jnp.take_along_axis(later(x), policy, 1)

        image = following(0, x)
        return jax.lax.fori_loop(0, sweeps, following, image), jnp.abs(image - x).max()

    def unsure(state: tuple) -> jax.Array:
        return state[1] / p * beta / (1 - beta) > 0.8e-6

    return jax.lax.while_loop(unsure, step, (jnp.ones(c.shape[:2]), jnp.inf))[0].T ** (1 / p)


def recursive(
    points: int, incomes: int, gamma: float, psi: float, beta: float, optimistic: bool = False
) -> Iterator[Setting]:
    arrays = [jnp.asarray(x) for x in problems.household(points, incomes)]

    def run(sweeps: int) -> np.ndarray:
        return np.asarray(_solve(*arrays, gamma, psi, beta, sweeps))

    for sweeps in (40, 150) if optimistic else (0,):
        yield Setting(f"{sweeps} sweeps", lambda seed, n=sweeps: partial(run, n))
