"""Policy iteration for the savings model in JAX, with the whole loop in one compiled function.

The expectation is taken once a round, before the max, and the reward is fused into the search. A
policy is evaluated from the last value, by BiCGSTAB or by sweeps. It stops at a certified 1e-6.
"""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.sparse.linalg import bicgstab

from experiments.speed import problems
from experiments.speed.problems import Setting

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnames=("R", "beta", "rtol", "sweeps", "by_income"))
def _solve(
    grid: jax.Array,
    z: jax.Array,
    P: jax.Array,
    R: float,
    beta: float,
    rtol: float,
    sweeps: int,
    by_income: bool,
) -> jax.Array:
    gain = beta / (1 - beta)
    cash = R * grid + jnp.exp(z)[:, None]  # v is (income, wealth), so that rows are contiguous

    def greedy(cash: jax.Array, ahead: jax.Array) -> jax.Array:
        c = cash[..., None] - grid
        return jnp.where(c > 0, ahead[..., None, :] - 1 / c, -jnp.inf).argmax(-1)

    def following(policy: jax.Array, v: jax.Array) -> jax.Array:
        return beta * jnp.take_along_axis(P @ v, policy, 1, mode="promise_in_bounds")

    def improve(v: jax.Array) -> tuple:
        both = cash, beta * P @ v
        policy = jax.lax.map(lambda row: greedy(*row), both) if by_income else greedy(*both)
        return v, policy, following(policy, v) - 1 / (cash - grid[policy]) - v

    def round_(state: tuple) -> tuple:
        v, policy, r = state
        if sweeps:
            d = jax.lax.fori_loop(0, sweeps, lambda _, d: r + following(policy, d), r)
        else:  # constants are left out, since the bound below supplies the level

            def system(d: jax.Array) -> jax.Array:
                image = d - following(policy, d)
                return image - image.mean()

            d = bicgstab(system, r - r.mean(), tol=rtol)[0]
        return improve(v + d)

    def unsure(state: tuple) -> jax.Array:
        return gain * jnp.ptp(state[2]) / 2 > 1e-6

    v, _, r = jax.lax.while_loop(unsure, round_, improve(jnp.zeros_like(cash)))
    return (v + r + gain * (r.max() + r.min()) / 2).T


def savings(points: int, incomes: int, R: float, beta: float, top: float) -> Iterator[Setting]:
    arrays = [jnp.asarray(x) for x in problems.household(points, incomes, top)]

    def run(*settings: object) -> np.ndarray:
        return np.asarray(_solve(*arrays, R, beta, *settings))

    for by_income in (False, True):
        for rtol, sweeps in ((1e-2, 0), (1e-4, 0), (0, 40), (0, 150)):
            name = f"{sweeps} sweeps" if sweeps else f"BiCGSTAB to {rtol:g}"
            fixed = (rtol, sweeps, by_income)
            yield Setting(name + ", by income" * by_income, lambda seed, f=fixed: partial(run, *f))
