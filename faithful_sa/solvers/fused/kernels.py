"""The solvers' steps, compiled, on plain arrays.

An array like w has shape (lanes, replicas · entries in a lane): a lane is one choice of a table,
or else all of w. A replica takes all its steps of a block in turn, while it is in the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from faithful_sa.solvers.fused.compiling import Array, U, compiled, helper


class Model(NamedTuple):
    """One replica's problem. Where an array is empty, the problem has no such part."""

    replicas: int
    batch: int
    biased: bool
    discount: float
    scale: float  # of the taste shocks, or 0
    payout: Array  # (nodes,)
    reward: Array  # (lanes, entries)
    barrier: Array  # (lanes, entries)
    barred: Array  # their sum
    starts: Array  # where each state's choices begin, if they lie side by side in one lane
    signs: Array  # for each such state: 1 if it maximises, and −1 if it minimises


@helper
def _best(q: Array, at: Any, added: Array, model: Model, v: Array) -> None:
    """v = the best of the choices in q + `added`. q's entries begin at `at` in each lane."""
    if len(model.starts):
        for s in range(len(v)):
            sign, top = model.signs[s], -np.inf
            for e in range(model.starts[s], model.starts[s + 1]):
                top = max(top, sign * (q[0, np.int64(at) + e] + added[0, e]))
            v[s] = sign * top
        return
    last = len(q) - 1
    for x in range(U(len(v))):
        v[x] = max(q[0, at + x] + added[0, x], q[last, at + x] + added[last, x])
    for a in range(1, last):
        for x in range(U(len(v))):
            v[x] = max(v[x], q[a, at + x] + added[a, x])
    if model.scale > 0:
        for x in range(U(len(v))):
            total = 0.0
            for a in range(len(q)):
                total += np.exp((q[a, at + x] + added[a, x] - v[x]) / model.scale)
            v[x] += model.scale * np.log(total)


@helper
def _gather(g: Array, nodes: Array, k: int, at: Any, batch: int, q: Array) -> None:
    """q = the mean of g over the batch of step k. The reward is left to the caller."""
    for a in range(len(q)):
        for x in range(U(q.shape[1])):
            q[a, x] = g[nodes[k * batch, a, at + x]]
        if batch > 1:
            for draw in range(k * batch + 1, (k + 1) * batch):
                for x in range(U(q.shape[1])):
                    q[a, x] += g[nodes[draw, a, at + x]]
            for x in range(U(q.shape[1])):
                q[a, x] /= batch


@helper
def _pay(paid: Array, k: int, at: Any, batch: int, q: Array) -> None:
    """Add the mean of the rewards that were drawn with step k's nodes."""
    for a in range(len(q)):
        for draw in range(k * batch, (k + 1) * batch):
            for x in range(U(q.shape[1])):
                q[a, x] += paid[draw, a, at + x] / batch


@compiled
def root_sa(
    model: Model,
    nodes: Array,
    paid: Array,
    w: Array,
    y: Array,
    before: Array,
    done: int,
    alpha: float,
) -> None:
    """Steps t = `done` + 1, … of one epoch, all with this α."""
    q, reward = np.empty_like(model.reward), model.reward
    v, g = np.empty(len(model.signs)), np.zeros(len(model.payout))
    # With rows this short, the loops' own overhead counts. A max of two saves three of them.
    two = len(q) == 2 and model.scale == 0
    payout, discount, barrier = model.payout, model.discount, model.barrier
    for r in range(model.replicas):
        at = U(r * q.shape[1])
        for k in range(len(nodes) // model.batch):
            t = done + k + 1
            rate, older = 1 / t, float(t - 1)
            if two:
                for x in range(U(len(v))):
                    best = max(w[0, at + x] + barrier[0, x], w[1, at + x] + barrier[1, x])
                    now = payout[x] + discount * best
                    g[x], before[r, x] = now + older * (now - before[r, x]), now
            else:
                _best(w, at, barrier, model, v)
                for x in range(U(len(v))):
                    now = payout[x] + discount * v[x]
                    g[x], before[r, x] = now + older * (now - before[r, x]), now
            _gather(g, nodes, k, at, model.batch, q)
            if len(paid):
                _pay(paid, k, at, model.batch, q)
            for a in range(len(q)):
                for x in range(U(q.shape[1])):
                    new = y[a, at + x] + rate * (q[a, x] + reward[a, x] - y[a, at + x])
                    y[a, at + x] = new
                    w[a, at + x] += alpha * (new - w[a, at + x])


@compiled
def biased_root_sa(
    model: Model,
    nodes: Array,
    paid: Array,
    w: Array,
    y: Array,
    before: Array,
    done: int,
    alpha: float,
) -> None:
    """The same on Ŝ, whose max needs both points gathered."""
    q, now = np.empty_like(model.reward), np.zeros(len(model.payout))
    v, earlier = np.empty(len(model.signs)), np.empty(len(model.signs))
    for r in range(model.replicas):
        at, old = U(r * q.shape[1]), before[r]
        for k in range(len(nodes) // model.batch):
            t = done + k + 1
            rate, older = 1 / t, float(t - 1)
            for x in range(U(len(v))):
                now[x] = model.payout[x] + model.discount * w[0, at + x]
            _gather(old, nodes, k, at, model.batch, q)
            if len(paid):
                _pay(paid, k, at, model.batch, q)
            _best(q, U(0), model.barred, model, earlier)
            _gather(now, nodes, k, at, model.batch, q)
            if len(paid):
                _pay(paid, k, at, model.batch, q)
            _best(q, U(0), model.barred, model, v)
            for x in range(U(len(v))):
                old[x] = now[x]
                new = y[0, at + x] + rate * (v[x] + older * (v[x] - earlier[x]) - y[0, at + x])
                y[0, at + x] = new
                w[0, at + x] += alpha * (new - w[0, at + x])


@compiled
def robbins_monro(
    model: Model,
    nodes: Array,
    paid: Array,
    w: Array,
    mean: Array,
    image: Array,
    before: Array,
    rates: Array,
) -> None:
    """A step for each row of `rates`, which are those of `RobbinsMonro.rates`."""
    q, v, g = np.empty_like(model.reward), np.empty(len(model.signs)), np.zeros(len(model.payout))
    for r in range(model.replicas):
        at = U(r * q.shape[1])
        for k in range(len(rates)):
            alpha, to_mean, to_image = rates[k, 0], rates[k, 1], rates[k, 2]
            if model.biased:
                for x in range(U(len(v))):
                    v[x] = w[0, at + x]
            else:
                _best(w, at, model.barrier, model, v)
            for x in range(U(len(v))):
                g[x] = model.payout[x] + model.discount * v[x]
            _gather(g, nodes, k, at, model.batch, q)
            if len(paid):
                _pay(paid, k, at, model.batch, q)
            if model.biased:
                _best(q, U(0), model.barred, model, v)
                for x in range(U(len(v))):
                    q[0, x] = v[x]
            else:
                for a in range(len(q)):
                    for x in range(U(q.shape[1])):
                        q[a, x] += model.reward[a, x]
            for a in range(len(w)):
                for x in range(U(q.shape[1])):
                    w[a, at + x] += alpha * (q[a, x] - w[a, at + x])
                if to_mean > 0:
                    for x in range(U(q.shape[1])):
                        mean[a, at + x] += to_mean * (w[a, at + x] - mean[a, at + x])
                if to_image > 0:
                    for x in range(U(q.shape[1])):
                        image[a, at + x] += to_image * (q[a, x] - image[a, at + x])
            if to_image > 0:
                for x in range(U(len(g))):
                    before[r, x] += to_image * (g[x] - before[r, x])
