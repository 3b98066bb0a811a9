"""Hand-fused Numba loops: branch-free alias draws, one gather for both points, no allocation."""

from collections.abc import Callable, Iterator
from functools import partial

import numba
import numpy as np

from experiments.speed import problems
from experiments.speed.problems import Setting

U = np.uint64


@numba.njit(inline="always")
def _fill_inline(words: np.ndarray, state: np.ndarray) -> None:
    """SFC64, in eight lanes so that it vectorises."""
    for block in range(len(words) // 8):
        for lane in range(8):
            a, b, c, count = state[lane], state[8 + lane], state[16 + lane], state[24 + lane]
            out = a + b + count
            state[lane], state[8 + lane] = b ^ (b >> U(11)), c + (c << U(3))
            state[16 + lane] = ((c << U(24)) | (c >> U(40))) + out
            state[24 + lane] = count + U(1)
            words[8 * block + lane] = out


@numba.njit(fastmath=True)
def _root_sa(
    tables: np.ndarray,
    d: np.ndarray,
    beta: float,
    alpha: float,
    steps: int,
    replicas: int,
    rng: np.random.Generator,
    inline: bool,
) -> np.ndarray:
    n, (entries, width) = len(d), tables.shape
    low, flat = np.uint32(width - 1), tables.ravel()
    w, y = np.zeros((replicas, entries)), np.zeros((replicas, entries))
    before, g = np.zeros((replicas, n)), np.zeros(width)
    words, target = np.zeros((entries + 15) // 16 * 8, U), np.zeros(entries, np.uint32)
    bits = words.view(np.uint32)
    state = rng.integers(0, 2**63 - 1, 32).astype(U)
    for t in range(1, steps + 1):
        rate, move = 1 / t, alpha if t > 2 else 0.0
        for r in range(replicas):
            wr, yr, old = w[r], y[r], before[r]
            for x in range(n):
                v = max(wr[x], wr[n + x])
                g[x] = beta * (old[x] + t * (v - old[x]) + d[x])
                old[x] = v
            if inline:
                _fill_inline(words, state)
            else:
                for e in range(entries):
                    bits[e] = np.uint32(rng.random() * 2.0**32)
            for e in range(entries):
                place = bits[e] & low
                cell = flat[U(e * width) + U(place)]
                target[e] = place if (bits[e] | low) < cell else cell & low
            for e in range(entries):
                yr[e] += rate * (g[target[e]] - yr[e])
                wr[e] += move * (yr[e] - wr[e])
    return w


def _runner(points: int, replicas: int, inline: bool) -> Callable[[int, int], np.ndarray]:
    P, d = problems.beliefs(points)
    tables = problems.alias_tables(P)

    def run(steps: int, seed: int) -> np.ndarray:
        alpha, rng = problems.step_size(0.95, steps), np.random.Generator(np.random.SFC64(seed))
        w = _root_sa(tables, d, 0.95, alpha, steps, replicas, rng, inline)
        return w.mean(0).reshape(2, -1).max(0)

    return run


def root_sa(points: int, replicas: int, steps: int, inline: bool = True) -> Iterator[Setting]:
    run = _runner(points, replicas, inline)
    name = "inlined SFC64" if inline else "Generator.random"
    yield Setting(name, lambda seed: partial(run, steps, seed))


def to_accuracy() -> Iterator[Setting]:
    run = _runner(100, 16, True)
    for steps in problems.ACCURACY_LADDER:
        yield Setting(f"16 × {steps:,} steps", lambda seed, steps=steps: partial(run, steps, seed))


@numba.njit(fastmath=True)
def _iterate_option(
    Q: np.ndarray, phi: np.ndarray, joint: np.ndarray, pi: np.ndarray, beta: np.ndarray, tol: float
) -> np.ndarray:
    w = np.zeros(len(Q))
    while True:
        ahead, change = Q @ w, 0.0
        for row in range(len(pi)):  # each row of payoffs stays in cache for all of its uses
            payoff = pi[row]
            for z0 in range(len(beta)):
                z, total = z0 * len(pi) + row, 0.0
                for xi0 in range(len(phi)):
                    wait, inner = beta[z0, xi0] * ahead[z], 0.0
                    for j in range(len(joint)):
                        inner += joint[j] * (payoff[j] if payoff[j] > wait else wait)
                    total += phi[xi0] * inner
                change = max(change, abs(total - w[z]))
                w[z] = total
        if change < tol:
            return w


def real_option(m: int) -> Iterator[Setting]:
    def run(tol: float) -> np.ndarray:
        Q, phi, payoff, discount = problems.real_option(m)
        Q2, joint = np.kron(Q, Q), np.kron(np.kron(phi, phi), phi)
        return _iterate_option(np.kron(Q2, Q2), phi, joint, payoff.reshape(64, -1), discount, tol)

    for tol in (4e-6, 2e-6, 1e-6, 1e-7):
        yield Setting(f"stop at {tol:g}", lambda seed, tol=tol: partial(run, tol))
