"""Problems with a start, whose values are known, and logs of their episodes."""

from dataclasses import dataclass, replace
from functools import cached_property
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas
import scipy.stats


@dataclass(frozen=True, kw_only=True)
class Task:
    """
    Attributes:
        P, R: the chance and the reward of each state, action and outcome. The outcomes are the
            states, and then any endings.
        behaviour: the policy that is logged, as a table of probabilities like every policy here.
        noise: the deviation of normal noise in the rewards.
        limit: the step at which an episode is cut short.
    """

    P: np.ndarray
    R: np.ndarray
    start: np.ndarray
    behaviour: np.ndarray
    episodes: int
    beta: float = 1.0
    noise: float = 0.0
    limit: int = 10**6
    value_range: tuple[float, float] | None = None

    def log(self, seed: int, episodes: int | None = None) -> pandas.DataFrame:
        rng, (S, A, outcomes) = np.random.default_rng(seed), self.P.shape
        state, steps = rng.choice(S, episodes or self.episodes, p=self.start), []
        while len(state) and len(steps) < self.limit:
            move = np.searchsorted(self._stacked_laws, state + rng.random(len(state)), "right")
            steps.append(move)
            state = move[move % outcomes < S] % outcomes
        state, action, outcome = np.unravel_index(np.concatenate(steps), (S, A, outcomes))
        reward = self.R[state, action, outcome] + self.noise * rng.standard_normal(len(state))
        columns = {"state": state, "action": action, "reward": reward, "next_state": outcome}
        return pandas.DataFrame(columns | {"terminated": outcome >= S})

    @cached_property
    def _stacked_laws(self) -> np.ndarray:
        """For each state s, the distribution function of its action and outcome, plus s."""
        laws = (self.behaviour[..., None] * self.P).reshape(len(self.P), -1).cumsum(1)
        return (laws / laws[:, -1:] + np.arange(len(laws))[:, None]).ravel()

    def table(self, states: list[int], actions: list[int | None]) -> np.ndarray:
        """A learned policy as probabilities. Where it is silent, the behaviour goes on."""
        policy = self.behaviour.copy()
        for state, action in zip(states, actions, strict=True):
            if action is not None:
                policy[state] = np.arange(policy.shape[1]) == action
        return policy

    def values(self, policy: np.ndarray) -> np.ndarray:
        return self._visits(policy, self.beta) @ np.einsum("sa,sao,sao->s", policy, self.P, self.R)

    @cached_property
    def best(self) -> np.ndarray:
        """A best policy, by policy iteration."""
        policy = self.behaviour
        for _ in range(30):
            q = (self.P * self._returns(policy)).sum(2)
            policy = np.eye(q.shape[1])[q.argmax(1)]
        return policy

    def ideal_widths(self, policy: np.ndarray, episodes: int | None = None) -> np.ndarray:
        """Of 95% intervals with the least asymptotic variance: by state, then at the start."""
        returns, moves = self._returns(policy), self._moves(self.behaviour)
        variance = (self.P * returns**2).sum(2) - (self.P * returns).sum(2) ** 2 + self.noise**2
        late = np.linalg.matrix_power(moves, self.limit)
        logged = np.linalg.solve((np.eye(len(moves)) - (1 - 1e-9) * moves).T, self.start)
        logged -= (1 - 1e-9) ** self.limit * logged @ late
        rows = (episodes or self.episodes) * logged[:, None] * self.behaviour
        step = (policy**2 * variance / np.where(rows > 1e-12, rows, np.inf)).sum(1)
        N = self._visits(policy, self.beta)
        return 2 * 1.96 * np.sqrt(np.vstack([N, self.start @ N]) ** 2 @ step)

    def _moves(self, policy: np.ndarray) -> np.ndarray:
        return np.einsum("sa,sat->st", policy, self.P[..., : len(self.P)])

    def _visits(self, policy: np.ndarray, beta: float) -> np.ndarray:
        return np.linalg.inv(np.eye(len(self.P)) - beta * self._moves(policy))

    def _returns(self, policy: np.ndarray) -> np.ndarray:
        endings = self.P.shape[2] - len(self.P)
        return self.R + self.beta * np.pad(self.values(policy), (0, endings))


def sepsis() -> Task:
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), as the clinicians treated it.

    A patient survives, for a reward of 1, or dies. The data come from the package icu-sepsis.
    """
    folder = Path(find_spec("icu_sepsis").origin).parent  # to import it would load Gym
    with np.load(folder / "envs" / "assets" / "dynamics.npz") as data:
        ill = slice(713)  # then come death, survival, and a state that follows both
        return Task(
            P=data["tx_mat"][ill, :, :-1],
            R=data["r_mat"][ill, :, :-1],
            start=data["d_0"][ill],
            behaviour=data["expert_policy"][ill],
            episodes=100_000,
            value_range=(0, 1),
        )


def _from_gymnasium(name: str, options: dict, **settings) -> Task:
    """Half of the logged actions are the best, and half random. A move pays its mean reward."""
    import gymnasium

    game = gymnasium.make(name, **options).unwrapped
    S, A = len(game.P), len(game.P[0])
    P, paid = np.zeros((2, S, A, S + 2))
    for state, action in np.ndindex(S, A):
        for chance, after, reward, ends in game.P[state][action]:
            outcome = S + (reward > 0) if ends else after
            P[state, action, outcome] += chance
            paid[state, action, outcome] += chance * reward
    R, start = paid / np.where(P, P, 1), game.initial_state_distrib
    task = Task(P=P, R=R, start=start, behaviour=np.full((S, A), 1 / A), limit=200, **settings)
    return replace(task, behaviour=(task.best + task.behaviour) / 2)


def lake() -> Task:
    options = {"map_name": "8x8"}
    return _from_gymnasium("FrozenLake-v1", options, episodes=20_000, beta=0.99, value_range=(0, 1))


def cliff() -> Task:
    return _from_gymnasium("CliffWalking-v1", {"is_slippery": True}, episodes=2000, beta=0.98)


def taxi() -> Task:
    options = {"is_rainy": True}
    return _from_gymnasium("Taxi-v4", options, episodes=10_000, beta=0.95, value_range=(-200, 20))


def inventory(room: int = 20, orders: int = 8) -> Task:
    """A shop with Poisson demand, and takings in the thousands. Large orders are seldom logged."""
    stock = np.minimum(np.arange(room + 1)[:, None] + np.arange(orders), room)[..., None]
    sold = stock - np.arange(room + 1)  # for each stock that may be left
    P = np.where(
        sold == stock, scipy.stats.poisson.sf(sold - 1, 3), scipy.stats.poisson.pmf(sold, 3)
    )
    R = (
        900.0 * sold
        - (400 * np.arange(orders) + 500 * (np.arange(orders) > 0))[:, None]
        - 30 * stock
    )
    behaviour = np.tile(0.75 ** np.arange(orders), (room + 1, 1))
    return Task(
        P=P,
        R=R,
        start=np.eye(room + 1)[0],
        behaviour=behaviour / behaviour.sum(1, keepdims=True),
        episodes=1000,
        beta=0.97,
        noise=300,
        limit=200,
    )


def customers(states: int = 200, offers: int = 12) -> Task:
    """Offers to a customer, who may buy or leave. Most are seldom made, and buying is rare."""
    rng = np.random.default_rng(0)
    buys = rng.beta(2, 60, (states, 1)) * rng.lognormal(0, 0.2, (states, offers))
    leaves = rng.uniform(0.1, 0.2, (states, offers))
    moves = rng.dirichlet(np.full(states, 0.05), (states, offers)) * (1 - buys - leaves)[..., None]
    P = np.dstack([moves, leaves, buys])
    behaviour = rng.permuted(np.tile(0.65 ** np.arange(offers), (states, 1)), axis=1)
    return Task(
        P=P,
        R=np.broadcast_to(np.arange(states + 2) == states + 1, P.shape).astype(float),
        start=rng.dirichlet(np.ones(states)),
        behaviour=behaviour / behaviour.sum(1, keepdims=True),
        episodes=200_000,
        value_range=(0, 1),
    )


def queue(room: int = 15) -> Task:
    """A server with three speeds. Waiting and speed cost, and a full room costs a thousandth."""
    P, length = np.zeros((room + 1, 3, room + 1)), np.arange(room + 1)
    for speed, serves in enumerate([0.25, 0.4, 0.55]):
        for after, chance in ((length + 1, 0.4), (length - 1, serves), (length, 0.6 - serves)):
            P[length, speed, after.clip(0, room)] += chance
    R = np.zeros_like(P) - 1e-5 * length[:, None, None] - 4e-5 * np.arange(3)[:, None] ** 2
    R[room, :, room] -= 1e-3
    start, behaviour = np.full(room + 1, 1 / (room + 1)), np.full((room + 1, 3), 1 / 3)
    return Task(P=P, R=R, start=start, behaviour=behaviour, episodes=200, beta=0.99, limit=500)


def stages(count: int = 6, width: int = 10, actions: int = 4) -> Task:
    """Six decisions in a row, with noisy rewards. The logged policy favours one at random."""
    rng, S = np.random.default_rng(0), count * width
    P = np.zeros((S, actions, S + width))
    for s in range(S):
        first = (s // width + 1) * width
        P[s, :, first : first + width] = rng.dirichlet(np.ones(width), actions)
    R = np.zeros_like(P) + rng.normal(10, 1, (S, actions, 1))
    behaviour = 0.1 + 0.6 * np.eye(actions)[rng.integers(actions, size=S)]
    start = (np.arange(S) < width) / width
    return Task(P=P, R=R, start=start, behaviour=behaviour, episodes=10_000, noise=5)


TASKS = {
    make.__name__: make for make in (sepsis, inventory, customers, queue, stages, lake, cliff, taxi)
}
