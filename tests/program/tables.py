"""Random small declarations, and the same problems written out entry by entry."""

import functools
import inspect
import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch

import faithful_sa as fsa


def formula(rng, names, shape):
    """A function of a random subset of `names`: `shape` of a wave, which lies in [−1, 1]."""
    taken = [name for name in names if rng.random() < 0.5]
    slopes, phase = rng.normal(size=len(taken)) * 3, rng.uniform(0, 7)

    def function(**values):
        angle = sum(float(b) * values[name] for name, b in zip(taken, slopes, strict=True)) + phase
        return shape(torch.as_tensor(angle, dtype=torch.float64).sin(), values)

    return signed(function, taken)


def signed(function, names):
    kind = inspect.Parameter.KEYWORD_ONLY
    function.__signature__ = inspect.Signature([inspect.Parameter(n, kind) for n in names])
    return function


def declaration(seed):
    rng = np.random.default_rng(seed)

    def values(most=3):
        return np.sort(rng.uniform(0, 1, rng.integers(1, most + 1)))

    def law():
        return (x := values(2)), rng.dirichlet(np.ones(len(x)))

    def state():
        x = values()
        return x if rng.random() < 0.6 else fsa.Markov(x, rng.dirichlet(np.ones(len(x)), len(x)))

    def some(prefix, make, least=0):
        return {f"{prefix}{i}": make() for i in range(rng.integers(least, 3))}

    d = {"states": some("x", state, int(seed % 7 > 0)), "shocks": some("e", law)}
    d |= {"choices": some("a", values, int(seed % 11 > 0)), "noise": some("n", law)}
    if seed % 5 == 1:
        d["choices"] = {"a0": np.linspace(0, 1, 17)}
    seen = [*d["states"], *d["shocks"]]
    if rng.random() < 0.3:
        d |= {"horizon": int(rng.integers(1, 4)), "terminal": formula(rng, seen, lambda y, _: y)}
        seen.append("t")
    names, top = [*seen, *d["choices"], *d["noise"]], 1.3 if "horizon" in d else 0.9
    d["reward"] = formula(rng, names, lambda y, _: y)
    d["beta"] = top if rng.random() < 0.5 else formula(rng, names, lambda y, _: top * y.abs())
    moving = [name for name, x in d["states"].items() if not isinstance(x, fsa.Markov)]
    d["transitions"] = {name: formula(rng, names, lambda y, _: 0.5 + 0.5 * y) for name in moving}
    if rng.random() < 0.4:
        d["ends"] = formula(rng, names, lambda y, _: y > 0.5)
    if rng.random() < 0.3:
        d["taste_shock_scale"] = 0.3
    if d["choices"] and rng.random() < 0.6:
        wave, first = formula(rng, seen, lambda y, _: y), d["choices"]["a0"][0]
        own = arguments_of(wave)
        d["feasible"] = signed(
            lambda a0, **x: (wave(**x) > a0) | torch.as_tensor(a0 == first), ["a0", *own]
        )
        paid, allowed = d["reward"], d["feasible"]
        both = {*arguments_of(paid), *arguments_of(allowed)}
        d["reward"] = signed(lambda **x: at(paid, x).where(at(allowed, x), math.nan), sorted(both))
    return d


def richer(seed):
    """With derived values, parameters, text, chances that are functions, vectors and `possible`."""
    d, rng = declaration(seed), np.random.default_rng([seed, 1])
    if len(d["states"]) + len(d["shocks"]) > 2 or len(points(d["choices"])) > 6:
        return richer(seed + 1001)  # the loops below would take long
    clock = ["t"] * ("horizon" in d)
    d["states"] |= {"h": fsa.Markov(["well", "ill"], np.eye(2))}
    d["parameters"] = {"p": rng.random(), "table": rng.random(2)}
    d["derived"] = {"sick": lambda ill, p, table: ill * (p + table[1]), "ill": lambda h: h == "ill"}
    states = [*(name for name in d["states"] if name != "h"), *clock, "sick"]
    names = [*states, *d["shocks"], *d["choices"]]

    def chances(count, among):
        slopes = torch.tensor(rng.normal(size=count))
        return formula(rng, among, lambda y, _: (y[..., None] * slopes).softmax(-1))

    def extended(function, more, change):
        taken = arguments_of(function)
        return signed(lambda **x: change(at(function, x), x), list(dict.fromkeys(taken + more)))

    d["states"]["h"] = fsa.Markov(["well", "ill"], chances(2, [*names, *d["noise"]]))
    for known, group in ((states, d["shocks"]), (names, d["noise"])):
        for k, (name, (values, _)) in enumerate(group.items()):
            earlier = [n for n in [*known, *list(group)[:k]] if n != "t" or group is d["noise"]]
            if rng.random() < 0.6:
                group[name] = values, chances(len(values), earlier)
    d["noise"] |= {"pair": (rng.random((2, 2)), [0.4, 0.6])}
    d["derived"]["gap"] = lambda pair: pair[..., 0] - pair[..., 1]
    d["reward"] = extended(
        d["reward"], ["sick", "gap"], lambda r, x: r / 2 - x["sick"] * x["gap"] / 4
    )
    if rng.random() < 0.5:
        d["ends"] = formula(rng, [*names, "gap"], lambda y, _: y**2 / 2)
    if clock:  # a count that rises by 1 at most, so that it never passes t
        rises = formula(rng, [*names, "gap"], lambda y, _: y > 0)
        d["states"]["k"], d["possible"] = np.arange(3.0), lambda k, t: k <= t
        d["transitions"]["k"] = extended(rises, ["k"], lambda up, x: (x["k"] + up).clamp(max=2))
        d["reward"] = extended(
            d["reward"], ["k", "t"], lambda r, x: r * (x["t"] - x["k"] + 0.5) ** 0.5 / 2
        )
    return d


def at(function, point):
    if not callable(function):
        return function
    return function(**{name: point[name] for name in arguments_of(function)})


@functools.cache
def arguments_of(function):
    return list(inspect.signature(function).parameters)


class Point(dict):
    """Values by name, with the parameters and the derived values of a declaration."""

    def __init__(self, d, values):
        super().__init__(d.get("parameters", {}) | values)
        self.d = d

    def __missing__(self, name):
        return self.setdefault(name, at(self.d["derived"][name], self))


def outcomes(d, laws, known):
    """The values of some shocks or noises with their chance, given what is `known`."""
    for picks in itertools.product(*(range(len(values)) for values, _ in laws.values())):
        drawn = {name: laws[name][0][k] for name, k in zip(laws, picks, strict=True)}
        point = Point(d, known | drawn)
        chances = (
            at(weights, point)[k] for (_, weights), k in zip(laws.values(), picks, strict=True)
        )
        yield drawn, math.prod(map(float, chances))


def lists(d):
    own = {
        n: x.listed.labels or x.values if isinstance(x, fsa.Markov) else x
        for n, x in d["states"].items()
    }
    return {name: np.asarray(x).tolist() for name, x in own.items()}


def shock_chances(d):
    """(states, shocks)."""
    return np.array([[p for _, p in outcomes(d, d["shocks"], x)] for x in points(lists(d))])


class Period(NamedTuple):
    """One period, by loops. A state is an entry of v, and an action is one value of each choice."""

    states: list[dict]
    actions: list[dict]
    R: np.ndarray  # (s, a), and −∞ where a is infeasible
    P: np.ndarray  # (s, a, s′), with the discount
    moves: np.ndarray  # the same without it. What a row lacks of 1 is the chance of ending
    possible: np.ndarray


def points(lists):
    return [dict(zip(lists, x, strict=True)) for x in itertools.product(*lists.values())]


def written_out(d, t=None):
    grids, shocks = lists(d), shock_chances(d)
    states = points(grids | {name: law[0] for name, law in d["shocks"].items()})
    actions = points(d["choices"])
    R = np.zeros((len(states), len(actions)))
    P, moves = np.zeros((2, *R.shape, len(states)))
    possible = [bool(at(d.get("possible", True), state | {"t": t})) for state in states]
    for (s, state), (a, action) in itertools.product(enumerate(states), enumerate(actions)):
        point = state | action | {"t": t}
        if not possible[s]:
            continue
        if not at(d.get("feasible", True), Point(d, point)):
            R[s, a] = -np.inf
            continue
        for drawn, chance in outcomes(d, d["noise"], point):
            now, row = Point(d, point | drawn), np.ones(1)
            R[s, a] += chance * float(at(d["reward"], now))
            for name, x in d["states"].items():
                if not isinstance(x, fsa.Markov):
                    ahead = float(at(d["transitions"][name], now))
                    part = [np.interp(ahead, x, unit) for unit in np.eye(len(x))]
                elif callable(x.P):
                    part = at(x.P, now).numpy()
                else:
                    part = x.P.to_dense().numpy()[grids[name].index(now[name])]
                row = np.outer(row, part).ravel()
            row = (row[:, None] * shocks).ravel() * chance * (1 - float(at(d.get("ends", 0), now)))
            moves[s, a] += row
            P[s, a] += float(at(d["beta"], now)) * row
    return Period(states, actions, R, P, moves, np.array(possible))


class Solved(NamedTuple):
    """Flat, with the periods end to end."""

    v: np.ndarray
    q: np.ndarray
    shares: np.ndarray  # of each action
    periods: list[Period]
    has_horizon: bool

    @property
    def possible(self):
        return np.concatenate([period.possible for period in self.periods])

    def chain(self, shares):
        """The chance of going on from each entry of v to each other."""
        size, chain = len(self.periods[0].R), np.zeros((len(self.v),) * 2)
        for t, period in enumerate(self.periods):
            now, last = slice(t * size, (t + 1) * size), t + 1 == len(self.periods)
            block = np.einsum("sa,sat->st", shares[now], period.moves)
            if not self.has_horizon:
                return block
            if not last:
                chain[now, now.stop : now.stop + size] = block
        return chain


def solved(d):
    sigma = d.get("taste_shock_scale")

    def best(q):
        return sigma * np.logaddexp.reduce(q / sigma, 1) if sigma else q.max(1)

    periods = [written_out(d, t) for t in range(d.get("horizon", 1))]
    if "horizon" in d:
        v, qs = np.array([float(at(d["terminal"], s)) for s in periods[0].states]), []
        for period in reversed(periods):
            qs.insert(0, period.R + period.P @ v)
            v = best(qs[0])
        q = np.concatenate(qs)
    else:
        v = np.zeros(len(periods[0].R))
        for _ in range(320):
            v = best(q := periods[0].R + periods[0].P @ v)
    shares = scipy.special.softmax(q / sigma, 1) if sigma else np.eye(q.shape[1])[q.argmax(1)]
    return Solved(best(q), q, shares, periods, "horizon" in d)


def first_period(d, law, size):
    """From a law of the states to one of the `size` entries of v."""
    law = (law.reshape(-1, 1) * shock_chances(d)).ravel()
    return np.pad(law, (0, size - len(law)))


def either(seed):
    """Every other one has the richer features."""
    return richer(seed) if seed // 2 % 2 else declaration(seed)
