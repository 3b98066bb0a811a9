"""Small households of each kind, whose cross-sections the tests in this folder look at."""

import torch

import faithful_sa as fsa


def even(low, high, points):
    return torch.linspace(low, high, points, dtype=torch.float64)


def saver(grid=None, *, rho=0.9, nu=0.1, **changes):
    """The household of Huggett and Aiyagari, with CRRA utility."""
    declared = {
        "states": {
            "a": fsa.log_grid(0, 50, 150) if grid is None else grid,
            "z": fsa.Markov(*fsa.rouwenhorst(5, rho=rho, nu=nu)),
        },
        "choices": {"c": fsa.Interval(0.0, lambda cash: cash)},
        "derived": {"cash": lambda a, z, R, wage: R * a + wage * z.exp()},
        "parameters": {"R": 1.02, "wage": 1.0, "patience": 0.96},
        "reward": lambda c: -1 / c,
        "transitions": {"a": lambda cash, c: cash - c},
        "beta": lambda patience: patience,
    }
    return fsa.Program(**declared | changes)


def worker(**changes):
    """Listed choices with taste shocks, a finite shock, and noise in the pay."""
    declared = {
        "states": {"skill": range(4)},
        "shocks": {"offer": ([0.8, 1.3], [0.6, 0.4])},
        "noise": {"bonus": ([0.5, 1.0, 2.0], [0.3, 0.5, 0.2])},
        "choices": {"job": ["home", "work"]},
        "derived": {
            "works": lambda job: (job == "work") * 1.0,
            "c": lambda skill, offer, bonus, works, benefit: (
                benefit + works * (1 + 0.3 * skill) * offer * bonus
            ),
        },
        "parameters": {"benefit": 0.5},
        "reward": lambda c, works: c.log() - 1.3 * works,
        "transitions": {"skill": lambda skill, works: (skill + 2 * works - 1).clamp(0, 3)},
        "beta": 0.9,
        "taste_shock_scale": 0.5,
    }
    return fsa.Program(**declared | changes)


def newborn(model):
    """Entrants at the lowest value of the first state, spread evenly over the others."""
    weights = torch.zeros(
        [len(model.as_declaration().values[n]) for n in model.as_declaration().states]
    )
    weights[0] = 1
    return weights


def people_of(model, entrants=None):
    return model.cross_section(fsa.solve(model), entrants=entrants)
