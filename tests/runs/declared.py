"""Small declared models, which the command makes by their `_target_`."""

import numpy as np
import torch

import faithful_sa as fsa

WELL, ILL, DOCTOR = "well", "=ill()", "$a_$ @doctor"  # a spreadsheet's formula, and broken TeX


def patient(fee=0.3, follow=False):
    """Text, a chance of ending, and derived values with the names of a run's arrays."""
    model = fsa.Program(
        states={"health": fsa.Markov([WELL, ILL], lambda w: [w, 1 - w])},
        choices={"care": ["-none", DOCTOR]},
        parameters={"fee": fee},
        derived={
            "w": lambda health, care: 0.4 + 0.4 * (health == WELL) + 0.15 * (care == DOCTOR),
            "v": lambda care, fee: fee * (care == DOCTOR),
            "grid": lambda v: 2 * v,
            "v_true": lambda v: 3 * v,
            "lower": lambda v: 4 * v,
        },
        reward=lambda health, v: 5.0 * (health == WELL) - v,
        ends=lambda health: 0.2 * (health == ILL),
        beta=0.8,
    )
    return model.following({"care": ["-none", DOCTOR]}) if follow else model


def career(continuous=False):
    """Few states are possible, the middle one is not, and the shock is a vector."""
    listed = (np.array([[1.0, 0.0], [0.0, 3.0], [2.0, 2.5]]), [0.5, 0.3, 0.2])
    return fsa.Program(
        states={"x": range(6), "y": range(6)},
        choices={"job": ["farm", "mill"]},
        shocks={"e": torch.distributions.Normal(torch.ones(2), 1.0) if continuous else listed},
        derived={
            "offers": lambda x, y, e: e + 0.3 * torch.stack(torch.broadcast_tensors(x, y), -1),
            "pay": lambda offers, job: torch.where(job == "farm", offers[..., 0], offers[..., 1]),
        },
        reward=lambda pay: pay,
        possible=lambda t, x, y: x + y == t,
        transitions={
            "x": lambda x, job: x + (job == "farm"),
            "y": lambda y, job: y + (job == "mill"),
        },
        beta=0.9,
        horizon=5,
    )
