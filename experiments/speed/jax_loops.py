"""ROOT-SA in JAX: jit over scan over vmap, on packed alias tables, with one gather a step."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from experiments.speed import problems
from experiments.speed.problems import Setting

jax.config.update("jax_enable_x64", True)


@partial(jax.jit, static_argnames=("steps", "replicas", "block"))
def _root_sa(
    key: jax.Array,
    tables: jax.Array,
    d: jax.Array,
    alpha: float,
    steps: int,
    replicas: int,
    block: int,
) -> jax.Array:
    n, (entries, width) = len(d), tables.shape
    low, first = np.uint32(width - 1), jnp.arange(entries, dtype=jnp.uint32) * width

    def replica(state: tuple, bits: jax.Array, t: jax.Array) -> tuple:
        w, y, before = state
        place = bits & low
        cell = tables.ravel().at[first + place].get(mode="promise_in_bounds")
        target = jnp.where((bits | low) < cell, place, cell & low)
        v = jnp.maximum(w[:n], w[n:])
        g = 0.95 * (before + t * (v - before) + d)
        y += (g.at[target].get(mode="promise_in_bounds") - y) / t
        return w + jnp.where(t > 2, alpha, 0) * (y - w), y, v

    def step(state: tuple, inputs: tuple) -> tuple:
        return jax.vmap(replica, (0, 0, None))(state, *inputs), None

    def steps_of_block(state: tuple, index: jax.Array) -> tuple:
        words = jax.random.bits(jax.random.fold_in(key, index), (block, replicas, n), jnp.uint64)
        bits = jax.lax.bitcast_convert_type(words, jnp.uint32).reshape(block, replicas, entries)
        return jax.lax.scan(step, state, (bits, index * block + jnp.arange(1.0, block + 1)))

    start = tuple(jnp.zeros((replicas, size)) for size in (entries, entries, n))
    (w, _, _), _ = jax.lax.scan(steps_of_block, start, jnp.arange(steps // block))
    return w.mean(0).reshape(2, n).max(0)


def _runner(points: int, replicas: int) -> Callable[..., np.ndarray]:
    P, d = problems.beliefs(points)
    arrays = jnp.asarray(problems.alias_tables(P)), jnp.asarray(d)

    def run(steps: int, block: int, generator: str, seed: int) -> np.ndarray:
        key, alpha = jax.random.key(seed, impl=generator), problems.step_size(0.95, steps)
        return np.asarray(_root_sa(key, *arrays, alpha, steps, replicas, block))

    return run


def root_sa(points: int, replicas: int, steps: int) -> Iterator[Setting]:
    run = _runner(points, replicas)
    for generator in ("threefry2x32", "unsafe_rbg"):
        for block in (1, 10, 100):
            fixed = (steps, block, generator)
            yield Setting(
                f"{generator}, blocks of {block}", lambda seed, f=fixed: partial(run, *f, seed)
            )


def to_accuracy() -> Iterator[Setting]:
    run = _runner(100, 16)
    for steps in problems.ACCURACY_LADDER:
        fixed = (steps, 10, "threefry2x32")
        yield Setting(f"16 × {steps:,} steps", lambda seed, f=fixed: partial(run, *f, seed))
