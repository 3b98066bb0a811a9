"""What a solver is called: in a figure, and as a method in files and tables."""

import re

_TITLES = {
    "RootSA": "ROOT-SA",
    "StochasticNewton": "Stochastic Newton",
    "RobbinsMonro": "Robbins–Monro",
    "VarianceReduced": "Variance-reduced",
    "SampleAverage": "Sample average",
}


def solver_title(class_name: str, *, biased: bool = False) -> str:
    """Return the solver's name in a figure. A user's `TwoTimescales` is "Two timescales"."""
    words = re.sub(r"(?<=[a-z])[A-Z](?=[a-z])", lambda first: f" {first[0].lower()}", class_name)
    title = _TITLES.get(class_name, words)
    return f"{title} on Ŝ (biased)" if biased else title


def method_name(class_name: str, *, biased: bool = False) -> str:
    """Return the name that a method takes from its solver, such as `root_sa_biased`."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", class_name).lower()
    return f"{name}_biased" if biased else name
