"""The models whose results are stored here. Neither may change."""

import numpy as np

import faithful_sa as fsa


def growth():
    """Brock and Mirman's, with a choice in words. The share saved is 0.3 · 0.9."""
    return fsa.Program(
        states={"k": np.linspace(0.05, 0.3, 12)},
        choices={"plant": ["old", "new"], "s": fsa.Interval(0.0, lambda y: y)},
        derived={"y": lambda k, plant: k**0.3 * (0.5 + 0.5 * (plant == "new"))},
        reward=lambda y, s: (y - s).log(),
        transitions={"k": lambda s: s},
        beta=0.9,
    )


def endowment():
    """Consumption stays at 1 or at 2, so v is consumption."""
    return fsa.Program(
        states={"c": fsa.Markov([1.0, 2.0], np.eye(2))},
        reward=lambda c: c,
        beta=0.9,
        preferences=fsa.EpsteinZin(risk_aversion=10, eis=1.5),
    )
