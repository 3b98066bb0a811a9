"""`fsa.learn` on random play of Gymnasium's FrozenLake and Blackjack, against exact values.

python -m experiments.learning_games [--episodes 500000]
"""

import argparse
from collections import Counter
from functools import cache

import gymnasium
import numpy as np
import pandas

import faithful_sa as fsa

CARDS = {card: (4 if card == 10 else 1) / 13 for card in range(1, 11)}  # an endless deck


def random_play(name: str, episodes: int, seed: int = 0, **rules: bool) -> pandas.DataFrame:
    env, rng, rows = gymnasium.make(name, **rules), np.random.default_rng(seed), []
    env.reset(seed=seed)
    actions = int(env.action_space.n)
    for _ in range(episodes):
        (state, _), over = env.reset(), False
        while not over:
            action = int(rng.random() * actions)
            after, reward, terminated, truncated, _ = env.step(action)
            rows.append((state, action, reward, after, terminated, truncated))
            state, over = after, terminated or truncated
    columns = ["state", "action", "reward", "next_state", "terminated", "truncated"]
    return pandas.DataFrame(rows, columns=columns)


def _dealt(total: int, soft: int, card: int) -> tuple[int, int]:
    """The hand after one more card. It is soft while an ace counts as 11."""
    hard, ace = total - 10 * soft + card, soft or card == 1
    return (hard + 10, 1) if ace and hard <= 11 else (hard, 0)


@cache
def _dealer_totals(total: int, soft: int) -> dict[int, float]:
    if total >= 17:
        return {total: 1.0}
    chances: Counter[int] = Counter()
    for card, p in CARDS.items():
        for end, q in _dealer_totals(*_dealt(total, soft, card)).items():
            chances[end] += p * q
    return chances


@cache
def blackjack_values(total: int, shown: int, soft: int) -> tuple[float, float]:
    """The values of sticking and of hitting, from the rules, with no bonus for a natural."""
    totals = _dealer_totals(*_dealt(0, 0, shown)).items()
    stick = sum(p * (1 if end > 21 else np.sign(total - end)) for end, p in totals)
    hit = 0.0
    for card, p in CARDS.items():
        after, still_soft = _dealt(total, soft, card)
        hit += p * (-1 if after > 21 else max(blackjack_values(after, shown, still_soft)))
    return stick, hit


def blackjack_log(episodes: int, seed: int = 0) -> pandas.DataFrame:
    # By Sutton and Barto's rules a natural wins a draw, and the state does not show a natural.
    return random_play("Blackjack-v1", episodes, seed, sab=False, natural=False)


def report(name: str, run, exact: np.ndarray) -> None:
    """`exact` has the true value of each action, in each of the run's states."""
    v, table = exact.max(1), run.table()
    covered = ((table.lower <= v) & (v <= table.upper)).sum()
    loss = v - exact[np.arange(len(v)), run.policy]
    print(
        f"{name}: {covered} of {len(v)} values covered, median width "
        f"{(table.upper - table.lower).median():.3f}, {(loss < 1e-7).sum()} best actions, and "
        f"the worst loses {loss.max():.3f}. {run.message}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=500_000, help="a tenth for FrozenLake")
    options = parser.parse_args()

    log = random_play("FrozenLake-v1", options.episodes // 10)
    for beta in (0.95, 1.0):
        run = fsa.learn(log, beta=beta)
        model = fsa.models.MDP.from_gymnasium(gymnasium.make("FrozenLake-v1"), beta=beta)
        report("FrozenLake", run, fsa.solve(model).w.numpy()[run.states])

    run = fsa.learn(blackjack_log(options.episodes), beta=1)
    exact = np.array([blackjack_values(*state) for state in run.states])
    report("Blackjack", run, exact)


if __name__ == "__main__":
    main()
