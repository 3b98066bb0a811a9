"""Blackjack: learn the best strategy, with confidence intervals, from a log of random play.

    v(s) = max over a of E[reward + v(s′) | s, a],    v = 0 once the hand is over

The state s is the player's total, the dealer's card, and whether an ace counts as 11. The action is
to stick (0) or hit (1). A hand pays 1, 0 or −1. The game is Gymnasium's, after Sutton and Barto's
Reinforcement Learning, with no bonus for a natural, since the state does not show one.
"""

import gymnasium
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import ListedColormap

import faithful_sa as fsa

hands = 150_000
env = gymnasium.make("Blackjack-v1", sab=False, natural=False)
rng, rows = np.random.default_rng(0), []
state, _ = env.reset(seed=1)
for _ in range(hands):
    terminated = False
    while not terminated:
        action = int(rng.random() < 0.5)
        after, reward, terminated, _, _ = env.step(action)
        rows.append((state, action, reward, after, terminated))
        state = env.reset()[0] if terminated else after
log = pd.DataFrame(rows, columns=["state", "action", "reward", "next_state", "terminated"])

run = fsa.learn(log, beta=1, confidence=0.95)
table = run.table().reset_index()
table[["total", "dealer", "ace"]] = table.state.tolist()
table["width"] = table.upper - table.lower
print(f"{hands:,} hands, {len(log):,} moves, {len(table)} states")
print(f"Median width of the 95% intervals: {table.width.median():.3f}")
print("The widest intervals, by (total, dealer's card, usable ace):")
print(table.nlargest(3, "width").loc[:, "state":"visits"].round(3).to_string(index=False))

figure, axes = plt.subplots(2, 2, figsize=(8, 7), height_ratios=[18, 10], layout="constrained")
colours = ListedColormap(["#9CCBEA", "#F3C178"])
for (left, right), (ace, part) in zip(axes, table.groupby("ace"), strict=True):
    cells = part.pivot(index="total", columns="dealer", values=["policy", "width"]).astype(float)
    policy, width, hand = cells["policy"], cells["width"], "Usable ace" if ace else "No usable ace"
    left.pcolormesh(policy.columns, policy.index, policy, cmap=colours, edgecolor="white", lw=0.5)
    for x, y, action in zip(part.dealer, part.total, part.policy, strict=True):
        left.text(x, y, "SH"[action], ha="center", va="center_baseline", size=8)
    mesh = right.pcolormesh(width.columns, width.index, width, vmin=0, vmax=table.width.max())
    left.set(title=f"{hand}: stick (S) or hit (H)", ylabel="Player's total")
    right.set(title=f"{hand}: uncertainty in value")
    for ax in (left, right):
        ax.set(xlabel="Dealer's card", yticks=policy.index)
        ax.set_xticks(range(1, 11), ["A", *range(2, 11)])
figure.colorbar(
    mesh, ax=axes[:, 1], aspect=40, label="Width of the 95% interval (multiples of the stake)"
)
figure.savefig("blackjack.png", dpi=100)
