"""Functions and distributions as users first write them: right, or refused with a remedy."""

import numpy as np
import pytest
import scipy.stats
import torch
from torch import distributions

import faithful_sa as fsa
from tests.problems import close

Z = fsa.Markov([1.0, 2.0], [[0.5, 0.5], [0.5, 0.5]])
TABLE = np.array([[0.0, 0.0], [1.0, 0.0], [2.0, 0.0]])


def firm(reward, values=(0, 1)):
    return fsa.Program(
        states={"z": Z},
        choices={"exit": list(values)},
        reward=reward,
        ends=lambda exit: exit == 1,
        beta=0.9,
    )


@pytest.mark.parametrize("values", [(0, 1), (False, True), (0.0, 1.0)])
@pytest.mark.parametrize(
    "reward",
    [
        lambda z, exit: z * ~exit,
        lambda z, exit: z * (1 - exit) * ~exit,
        lambda z, exit: z * (~exit & (z > 0)),
        lambda z, exit: torch.where(exit, 0, z),
        lambda z, exit: torch.as_tensor(TABLE)[z, exit],
        lambda z, exit: torch.as_tensor(TABLE[z, exit]) * ~exit,
    ],
)
def test_zero_and_one_are_truth_values_and_indices(reward, values):
    close(fsa.solve(firm(reward, values)).v, [14.5, 15.5])


@pytest.mark.parametrize(
    ("reward", "values", "message"),
    [
        (lambda exit: ~exit, (0, 1, 2), "exit stands for true or false"),
        (lambda exit: torch.ones(5)[exit], (-1, 0, 1), "exit is an index.*searchsorted"),
        (lambda z: torch.ones(5)[z / 2], (0, 1), "is an index.*searchsorted"),
        (lambda exit: TABLE[exit, 0], (0, 0.5), "searchsorted"),
        (lambda z: torch.maximum(z, 0), (0, 1), r"x.clamp\(min=0\)"),
        (lambda z: np.ones(1) * z, (0, 1), "as_tensor"),
        (lambda z, exit: torch.max(z + exit), (0, 1), "entry by entry"),
        (lambda z, exit: z * exit, ("stay", "exit"), "text has no arithmetic"),
    ],
)
def test_mistakes_come_with_a_remedy(reward, values, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        firm(reward, values)


def test_a_vector_of_one_is_explained():
    with pytest.raises(ValueError, match=r"y\[\.\.\., 0\]"):
        fsa.Program(
            states={"y": fsa.Continuous(1)},
            choices={"s": [0.2, 0.4]},
            reward=lambda y, s: ((1 - s) * y).log(),
            transitions={"y": lambda y: y},
            beta=0.9,
        )


@pytest.mark.parametrize(
    ("law", "mean_square"),
    [
        (scipy.stats.poisson(3), 12),
        (scipy.stats.poisson(3, loc=0.5), 15.25),
        (scipy.stats.bernoulli(0.1), 0.1),
        (scipy.stats.geom(0.25), 28),
        (scipy.stats.randint(-1, 2), 2 / 3),
        (distributions.Poisson(3.0), 12),
        (distributions.Binomial(4, torch.tensor(0.5)), 5),
        (distributions.Geometric(torch.tensor(0.25, dtype=torch.float64)), 21),
        (distributions.Categorical(torch.tensor([0.5, 0.25, 0.25])), 1.25),
    ],
)
def test_a_discrete_distribution_is_summed_over(law, mean_square):
    model = fsa.Program(noise={"n": law}, reward=lambda n: n**2, beta=0.5)
    close(fsa.solve(model).v, 2 * mean_square, 1e-6)


def test_a_rate_keeps_its_gradient():
    rate = torch.tensor(3.0, dtype=torch.float64, requires_grad=True)
    model = fsa.Program(noise={"n": distributions.Poisson(rate)}, reward=lambda n: n**2, beta=0)
    close(torch.autograd.grad(fsa.solve(model).v, rate)[0], 1 + 2 * 3.0)


@pytest.mark.parametrize(
    "noise",
    [
        {"n": scipy.stats.geom(1e-3)},
        {"n": distributions.Poisson(1e6)},
        {"n": scipy.stats.norm()},
        dict.fromkeys("nopqr", scipy.stats.poisson(3)),
    ],
)
def test_one_with_too_many_outcomes_is_only_drawn(noise):
    with pytest.raises(ValueError, match="too many to list"):
        fsa.solve(fsa.Program(noise=noise, reward=lambda n: n, beta=0.5))


def test_tables_keep_whole_numbers_and_truth_values():
    model = fsa.Program(
        states={"stock": range(3), "z": Z},
        choices={"sell": [False, True]},
        reward=lambda stock, z, sell: sell * stock * z,
        transitions={"stock": lambda stock, sell: (stock + 1 - 9 * sell).clamp(0, 2)},
        beta=0.9,
    )
    best = fsa.solve(model)
    paths = model.simulate(best.w, start={"stock": 0, "z": 1}, periods=3)
    for frame in (model.table(best).reset_index(), paths):
        assert [frame[name].dtype.kind for name in ("stock", "z", "sell")] == ["i", "f", "b"]


ONE_STATE = {"states": {"s": [0]}, "transitions": {"s": lambda s: s}, "beta": 0.9}


@pytest.mark.parametrize(
    "use",
    [
        fsa.solve,
        lambda model: model.oracle(),
        lambda model: model.policy(model.start),
        lambda model: model.simulate(model.start, start={"s": 0}, periods=2),
    ],
)
def test_a_variable_that_a_loop_has_changed_warns(use):
    first, last = [
        fsa.Program(**ONE_STATE, choices={"a": [0, 1]}, reward=lambda a: pay * a)  # noqa: B023
        for pay in (1.0, 2.0)
    ]
    with pytest.warns(UserWarning, match="reward gives other results"):
        use(first)
    use(last)


@pytest.mark.parametrize("kind", ["noise", "shocks"])
def test_tails_that_are_cut_warn_where_they_matter(kind):
    def paying(reward, law):
        return fsa.Program(**ONE_STATE, **{kind: {"e": law}}, reward=reward)

    flips = scipy.stats.geom(0.5)
    with pytest.warns(UserWarning, match="far tail of e"):
        paying(lambda e: 1.9**e, flips)
    paying(lambda e: e**4, flips)
    paying(lambda e: torch.arange(60.0)[e], flips)
    longer = np.arange(1, 700)
    model = paying(lambda e: 1.9**e, (longer, flips.pmf(longer)))
    if kind == "noise":
        close(fsa.solve(model).v, [0.95 / 0.05 / 0.1])


def test_a_derived_mean_over_continuous_noise_finds_a_rare_event():
    model = fsa.Program(
        states={"z": Z},
        noise={"u": scipy.stats.uniform()},
        derived={"loss": lambda u, z: 1e4 * z * (u < 1e-4)},
        reward=lambda z: z,
        beta=0.5,
    )
    best = fsa.solve(model)
    close(model.policy(best)["loss"], [1, 2], 0.01)
    close(model.policy(best, at={"z": 2.0})["loss"], 2, 0.01)
