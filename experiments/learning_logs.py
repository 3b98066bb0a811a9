"""Problems whose values are known, and logs of them, for studies and tests of `fsa.learn`."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np
import pandas

import faithful_sa as fsa


@dataclass(frozen=True)
class World:
    """Rewards are R plus normal noise, or with `noise=None` coins that pay 1 with chance R."""

    R: np.ndarray
    P: np.ndarray
    behaviour: np.ndarray
    beta: float
    rows: int
    noise: float | None = 1.0

    def values(self) -> np.ndarray:
        model = fsa.models.MDP(rewards=self.R, transitions=self.P, beta=self.beta)
        return fsa.solve(model).v.numpy()

    def trajectory(self, seed: int, rows: int | None = None) -> pandas.DataFrame:
        """One unbroken path from state 0."""
        rng, rows, states = np.random.default_rng(seed), rows or self.rows, len(self.R)
        joint = (self.behaviour[:, None] * self.P).reshape(states, -1).cumsum(1)[:, :-1].tolist()
        state, moves = 0, []
        for u in rng.random(rows).tolist():
            moves.append(bisect(joint[state], u))
            state = moves[-1] % states
        action, target = np.divmod(moves, states)
        source = np.append(0, target[:-1])
        mean = self.R[source, action]
        if self.noise is None:
            reward = (rng.random(rows) < mean).astype(float)
        else:
            reward = mean + self.noise * rng.standard_normal(rows)
        columns = {"state": source, "action": action, "reward": reward, "next_state": target}
        return pandas.DataFrame(columns)

    def ideal_width(self, rows: int | None = None) -> np.ndarray:
        """Of the 95% normal interval of someone who is told a best policy, and its variances."""
        v, each = self.values(), np.arange(len(self.R))
        policy = (self.R + self.beta * self.P @ v).argmax(1)
        P, R = self.P[each, policy], self.R[each, policy]
        logged = np.einsum("a,sat->st", self.behaviour, self.P)
        share = np.linalg.matrix_power((logged + np.eye(len(v))) / 2, 2**24)[0]
        variance = self.beta**2 * (P @ v**2 - (P @ v) ** 2)
        variance += R * (1 - R) if self.noise is None else self.noise**2
        visits = (rows or self.rows) * share * self.behaviour[policy]
        occupancy = np.linalg.inv(np.eye(len(v)) - self.beta * P)
        return 2 * 1.96 * np.sqrt(occupancy**2 @ (variance / visits))


def plain(states: int = 10, actions: int = 3, rows: int = 30_000, seed: int = 0) -> World:
    rng = np.random.default_rng(seed)
    P = rng.dirichlet(np.full(states, 0.5), (states, actions))
    return World(rng.normal(size=(states, actions)), P, np.full(actions, 1 / actions), 0.9, rows)


def tie(states: int, actions: int, gap: float, rows: int) -> World:
    """All actions are the same, but that the first pays `gap` more."""
    one = plain(states, 1)
    R = one.R + gap * (np.arange(actions) == 0)
    return World(R, one.P.repeat(actions, 1), np.full(actions, 1 / actions), 0.9, rows)


def doors(count: int = 12) -> World:
    """A tie that its own state does not show: each door leads surely to a like room, and back."""
    P = np.zeros((count + 1, count, count + 1))
    P[0, :, 1:], P[1:, :, 0] = np.eye(count), 1
    R = np.full((count + 1, count), 0.5)
    R[0] = 0
    return World(R, P, np.full(count, 1 / count), 0.9, 30_000, None)


def slow_chain(states: int, leave: float, beta: float, rows: int) -> World:
    """A line along which moves are rare, and which pays more to the right."""
    P = np.zeros((states, 2, states))
    for s in range(states):
        for a, right in enumerate((0.35, 0.65)):
            P[s, a, s] += 1 - leave
            P[s, a, min(s + 1, states - 1)] += leave * right
            P[s, a, max(s - 1, 0)] += leave * (1 - right)
    R = np.linspace(0, 1, states)[:, None] - [0, 0.02]
    return World(R, P, np.full(2, 0.5), beta, rows, 0.1)


def rare_actions(better: float, visits: float, noise: float | None) -> World:
    """Two actions of three are seen about `visits` times in a state, and pay `better` more."""
    P, rows = plain(4, 3, seed=1).P, 4000
    share = visits * 4 / rows
    R = np.linspace(0.3, 0.5, 4)[:, None] + [0, better, better]
    return World(R, P, np.array([1 - 2 * share, share, share]), 0.9, rows, noise)


WORLDS = {
    "no tie": plain(),
    "near tie": tie(5, 2, 0.02, 10_000),
    "20 tied actions": tie(3, 20, 0.0, 20_000),
    "ties in 50 states": tie(50, 4, 0.0, 100_000),
    "tied doors": doors(),
    "slow chain": slow_chain(6, 0.02, 0.99, 30_000),
    "a dozen crossings": slow_chain(2, 0.004, 0.999, 6000),
    "rare and better": rare_actions(0.3, 2, None),
    "rare and worse": rare_actions(-0.2, 2, None),
    "rare and noisy": rare_actions(0.3, 6, 1.0),
}
