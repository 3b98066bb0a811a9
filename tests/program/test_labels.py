"""Text and labelled tables go by name, whatever the order of each list."""

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from tests.problems import close

HEALTH = ["well", "ill", "frail"]
COST = {"ill": 2.0, "frail": 3.0}


def today(reward, **declared):
    states = {"h": fsa.Markov(HEALTH, np.eye(3))}
    return fsa.Program(**{"states": states, "reward": reward, "beta": 0} | declared)


@pytest.mark.parametrize("jobs", [["blue", "white"], ["white", "blue"]])
@pytest.mark.parametrize(
    "rule",
    [
        lambda s, job, luck: np.where(luck == 0, "out", np.where(luck == 1, s, job)),
        lambda s, job, luck: np.where(luck == 0, "out", torch.where(luck == 2, job.clone(), s)),
        lambda s, job, luck: np.select([luck == 1, luck == 2], [s, job], "out"),
    ],
)
def test_a_choice_between_texts_of_different_lists(rule, jobs):
    model = fsa.Program(
        states={"s": ["out", "blue", "white"]},
        choices={"job": jobs},
        noise={"luck": ([0, 1, 2], [0.1, 0.5, 0.4])},
        reward=lambda s, job: (s == "blue") + 2.0 * (s == "white") - 0.5 * (job == "white"),
        transitions={"s": rule},
        beta=0.9,
    )
    v = np.zeros(3)
    for _ in range(400):
        v = np.arange(3) + 0.9 * (0.1 * v[0] + 0.5 * v) + max(0.36 * v[1], 0.36 * v[2] - 0.5)
    close(fsa.solve(model).v, v, 1e-6)


@pytest.mark.parametrize("maximum", [torch.maximum, np.maximum])
def test_the_higher_of_two_texts(maximum):
    model = fsa.Program(
        states={"degree": ["none", "school", "college"]},
        choices={"enrol": ["school", "college"]},
        reward=lambda degree: degree == "college",
        transitions={"degree": lambda degree, enrol: maximum(enrol, degree)},
        beta=0.9,
    )
    close(fsa.solve(model).v, [9, 9, 10], 1e-6)


@pytest.mark.parametrize(
    ("reward", "expected"),
    [
        (lambda h: COST.get(h, 0.0), [0, 2, 3]),
        (lambda h: h in {"ill", "frail"}, [0, 1, 1]),
        (lambda h: np.isin(h, ["ill", "frail"]), [0, 1, 1]),
    ],
)
def test_text_is_found_in_a_dict_or_a_set(reward, expected):
    close(fsa.solve(today(reward)).v, expected, 0)


def test_so_is_a_whole_number_and_any_other_warns():
    close(fsa.solve(today(lambda t: {22: 5.0}.get(t + 20, 0), horizon=3)).v[:, 0], [0, 0, 5], 0)
    with pytest.warns(UserWarning, match="in a dict or a set"):
        today(lambda x: x + {0.5: 1.0}.get(x, 0), choices={"x": [0.25, 0.5]})


def test_a_labelled_parameter():
    cost = pd.Series({"well": 1.0} | COST).sort_index()
    model = today(lambda h, cost: cost[h], parameters={"cost": cost})
    close(fsa.solve(model).v, [1, 2, 3], 0)
    close(fsa.solve(model.given(cost=2 * cost[::-1])).v, [2, 4, 6], 0)
    with pytest.warns(UserWarning, match="go by position"):
        model.given(cost=cost.rename({"ill": "sick"}))
    slopes = pd.Series({"constant": 1.0, "age": 2.0})
    close(fsa.solve(today(lambda b: b[1], parameters={"b": slopes})).v, [2, 2, 2], 0)


def test_labelled_chances_from_a_function():
    P = np.array([[0.8, 0.15, 0.05], [0.3, 0.5, 0.2], [0, 0.1, 0.9]])
    table = pd.DataFrame(P, HEALTH, HEALTH).sort_index().sort_index(axis=1)
    truth = np.linalg.solve(np.eye(3) - 0.9 * P, [1, 0, 0])
    for chances in (lambda h: table.loc[h], lambda era: table):
        states = {"h": fsa.Markov(HEALTH, chances)}
        model = today(lambda h: h == "well", states=states, parameters={"era": 0}, beta=0.9)
        close(fsa.solve(model).v, truth, 1e-6)
