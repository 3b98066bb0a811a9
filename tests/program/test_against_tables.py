"""Declared models equal the same problems as plain tables."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program.grid import grid
from tests.program import tables

pytestmark = pytest.mark.filterwarnings(
    "ignore:The chosen policy leaves", "ignore:A choice that leaves", "ignore:The top of the grid"
)


@pytest.mark.parametrize("seed", range(40))
def test_random_declarations(seed, monkeypatch):
    if seed % 2:  # so that the grid is cut into many pieces. Seed 15 has by far the largest.
        monkeypatch.setattr(grid, "PIECE", 400 if seed == 15 else 40)
    declared = tables.either(seed)
    model, truth = fsa.Program(**declared), tables.solved(declared)
    solver = [None, None, fsa.Newton(), fsa.Anderson(), fsa.Iteration()][seed // 2 % 5]
    best, known = fsa.solve(model, solver, tol=1e-7), truth.possible
    v, q = truth.v[known], truth.q[known]
    assert (best.v.isnan().reshape(-1).numpy() == ~known).all()
    assert np.abs(best.v.reshape(-1).numpy()[known] - v).max() <= best.error_bound + 1e-13
    assert torch.allclose(model.S(best.v), best.v, atol=1e-6, equal_nan=True)
    assert np.allclose(model.action_values(best).reshape(truth.q.shape)[known], q, atol=1e-6)
    shares = model.choice_probabilities(best.w).reshape(truth.q.shape).numpy()[known]
    if "taste_shock_scale" in declared:
        assert np.allclose(shares, truth.shares[known], atol=1e-5)
    else:
        assert np.allclose(q[np.arange(len(q)), shares.argmax(1)], v, atol=1e-6)


def actions_of(frame, truth):
    """The number of the action in each row."""
    actions = truth.periods[0].actions
    numbers = {tuple(action.values()): a for a, action in enumerate(actions)}
    return np.array([numbers[tuple(row)] for row in frame[list(actions[0])].to_numpy().tolist()])


def shares_of(model, best, declared, truth):
    """The logit; or else the table's own actions, since the best may tie."""
    if "taste_shock_scale" in declared:
        return truth.shares
    shares = truth.shares.copy()
    shares[truth.possible] = np.eye(truth.q.shape[1])[actions_of(model.table(best), truth)]
    return shares


@pytest.mark.parametrize("seed", range(100, 130))
def test_the_table_and_the_distribution(seed):
    declared = tables.either(seed)
    model, truth = fsa.Program(**declared), tables.solved(declared)
    best = fsa.solve(model)
    table = model.table(best)
    assert np.allclose(table.v, truth.v[truth.possible], atol=1e-7)
    q = truth.q[truth.possible]
    assert np.allclose(q[np.arange(len(q)), actions_of(table, truth)], q.max(1), atol=1e-7)

    states = best.v.shape[truth.has_horizon :][: len(declared["states"])]
    entrants = np.random.default_rng(seed).random(states)
    entrants *= truth.periods[0].possible.reshape(*states, -1)[..., 0]
    first = tables.first_period(declared, entrants / entrants.sum(), len(truth.v))
    chain = truth.chain(shares := shares_of(model, best, declared, truth))
    chain += np.outer(1 - chain.sum(1), first)
    # A chain that may stay put has the same long run, and no cycles.
    limit = (chain + np.eye(len(chain))) / 2
    for _ in range(40):
        limit = limit @ limit
        limit /= limit.sum(1, keepdims=True)
    psi = first @ limit
    assert np.allclose(model.distribution(best, entrants=entrants).reshape(-1), psi, atol=1e-7)
    means, period = model.means(best, entrants=entrants), truth.periods[0]
    for name in declared["choices"]:
        assert np.isclose(means[name], psi @ shares @ [action[name] for action in period.actions])
    for name in means.keys() & {*period.states[0], "sick"}:
        values = [tables.Point(declared, state)[name] for state in period.states]
        assert np.isclose(means[name], psi @ np.tile(values, len(truth.periods)), atol=1e-7)


@pytest.mark.parametrize("seed", range(130, 154))
def test_simulated_paths(seed):
    declared, paths = tables.either(seed), 4000
    model, truth = fsa.Program(**declared), tables.solved(declared)
    best = fsa.solve(model)
    start = {name: truth.periods[0].states[0][name] for name in declared["states"]}
    frame = model.simulate(best, start=start, periods=3, paths=paths, seed=seed)

    cells = {tuple(state.values()): s for s, state in enumerate(truth.periods[0].states)}
    names = list(truth.periods[0].states[0])
    cell = np.array([cells[tuple(row)] for row in frame[names].to_numpy().tolist()])
    cell += len(cells) * frame.t.to_numpy() * truth.has_horizon
    shares = shares_of(model, best, declared, truth)
    law = np.eye(len(tables.shock_chances(declared)))[0]
    law = tables.first_period(declared, law, len(truth.v))
    R = np.nan_to_num(np.concatenate([period.R for period in truth.periods]), neginf=0)
    actions = actions_of(frame, truth)
    for t in range(3):
        now, counts = (frame.t == t).to_numpy(), np.zeros(shares.shape)
        np.add.at(counts, (cell[now], actions[now]), 1)
        p = law[:, None] * shares
        assert (abs(counts - paths * p) <= 5 * np.sqrt(paths * p * abs(1 - p)) + 4 * (p > 0)).all()
        # Rewards lie in [−1, 1].
        assert abs(frame.reward[now].sum() / paths - (p * R).sum()) < 5 / paths**0.5
        law = law @ truth.chain(shares)


@pytest.mark.parametrize("seed", [200, 202, 204, 208, pytest.param(213, marks=pytest.mark.slow)])
def test_the_likelihood_of_a_simulated_panel(seed):
    declared = tables.richer(seed) | {"taste_shock_scale": 0.3}
    declared["choices"] |= {"job": ["farm", "mill"]}
    declared["shocks"] |= {"offers": ([[0.0, 1.0], [1.0, 0.3]], [0.5, 0.5])}
    declared["parameters"] |= {"pay": 0.5}
    declared["derived"]["rest"] = declared["reward"]
    declared["reward"] = lambda rest, offers, job, pay: (
        rest + pay * offers[..., 1] * (job == "mill")
    )
    model = fsa.Program(**declared)
    start = {name: values[0] for name, values in tables.lists(declared).items()}
    panel = model.simulate(fsa.solve(model), start=start, periods=3, paths=100, seed=seed)
    found = fsa.maximum_likelihood(model.given, panel, start={"pay": 0.4})

    declared["parameters"] |= {"pay": float(found.parameters["pay"])}
    declared["shocks"]["offers"] = np.array(declared["shocks"]["offers"][0]), [0.5, 0.5]
    truth = tables.solved(declared)
    states = [np.hstack([*state.values()]).tolist() for state in truth.periods[0].states]
    names = [*list(truth.periods[0].states[0])[:-1], "offers_0", "offers_1"]
    cell = np.array([states.index(np.hstack(row).tolist()) for row in panel[names].to_numpy()])
    cell += len(states) * panel.t.to_numpy() * truth.has_horizon
    logs = np.log(truth.shares[cell, actions_of(panel, truth)])
    assert found.log_likelihood == pytest.approx(logs.sum(), abs=1e-6)
    assert abs(found.parameters["pay"] - 0.5) < 4 * found.standard_errors["pay"]
    with pytest.raises(ValueError, match="'offers' is none of the model's values"):
        fsa.maximum_likelihood(model.given, panel.assign(offers_0=0.5), start={"pay": 0.4})


@pytest.mark.parametrize("seed", [220, 222, 223, 224, 227, 229])
def test_the_biased_oracle_nears_s_as_its_batch_grows(seed):
    declared, rng = tables.richer(seed), np.random.default_rng(seed)
    model, truth = fsa.Program(**declared), tables.solved(declared)
    oracle = model.biased_oracle(batch=2000)
    v = torch.tensor(truth.v).view(oracle.start.shape)
    image = oracle.apply(oracle.draw(rng, 1), v).reshape(-1).numpy()
    # Each mean is of draws that lie within twice the largest value of each other.
    assert abs(image - truth.v)[truth.possible].max() < 6 * (1 + abs(truth.v).max()) / 2000**0.5


@pytest.mark.parametrize("seed", range(40, 64))
def test_the_oracle_is_unbiased(seed):
    declared, rng = tables.either(seed), np.random.default_rng(seed)
    model, truth = fsa.Program(**declared), tables.solved(declared)
    oracle = model.oracle(batch=2, stratified=seed % 2)
    fixed = model.encode(truth.v.reshape(model.decode(model.start).shape))
    assert np.allclose(
        oracle.decode(fixed).reshape(-1)[truth.possible], truth.v[truth.possible], atol=1e-9
    )
    w = torch.tensor(rng.normal(size=model.start.shape))
    sample = oracle.draw(rng, 1500)
    for point, image in ((fixed, fixed), (w, model.T(w))):
        images = oracle.apply(sample, point)
        assert ((images.mean(0) - image).abs() <= 5 * images.std(0) / 1500**0.5 + 0.004).all()


@pytest.mark.filterwarnings("ignore:The fit is poor")
@pytest.mark.parametrize("seed", range(160, 168))
@pytest.mark.slow
def test_a_fit_brackets_the_value(seed):
    declared = tables.either(seed)
    truth = tables.solved(declared)
    run = fsa.fit(
        fsa.Program(**declared),
        start=truth.periods[0].states[0],
        network="linear",
        effort=0.002,
        confidence=0.9999,
    )
    upper = truth.v[0] if "weights" in run.message else run.upper
    assert run.lower - 1e-9 <= truth.v[0] <= upper + 1e-9
    assert upper - run.lower < 0.25


def test_a_rough_policy_is_found_where_the_search_misses():
    rng, n = np.random.default_rng(0), 1100
    R, target = torch.tensor(rng.random((n, n))), torch.tensor(rng.permutation(n))
    model = fsa.Program(
        states={"s": range(n)},
        choices={"a": range(n)},
        reward=lambda s, a: R[s, a],
        transitions={"s": lambda a: target[a]},
        beta=0.9,
    )
    best = fsa.solve(model)
    assert ((R + 0.9 * best.v[target]).amax(1) - best.v).abs().max() < 1e-9


def test_a_huge_value_does_not_spoil_the_others():
    k = torch.linspace(0, 10, 200, dtype=torch.float64)
    model = fsa.Program(
        states={"k": k},
        choices={"kept": k},
        reward=lambda k, kept: -((k**0.36 + 0.9 * k - kept).clamp(min=1e-10) ** -2) / 2,
        feasible=lambda k, kept: k**0.36 + 0.9 * k >= kept,
        transitions={"k": lambda kept: kept},
        beta=0.96,
    )
    assert fsa.solve(model).v[-1].item() == pytest.approx(-6.15845470, abs=1e-8)


def test_beta_may_be_one_where_every_policy_ends():
    model = fsa.Program(
        states={"left": range(1, 31)},
        choices={"run": [0, 1]},
        noise={"works": ([0, 1], [0.5, 0.5])},
        reward=lambda run: -1 - 1.5 * run,
        transitions={"left": lambda left, run, works: (left - works * (1 + run)).clamp(min=1)},
        ends=lambda left, run, works: left <= works * (1 + run),
        beta=1,
    )
    assert fsa.solve(model).v.tolist() == pytest.approx([-2.0 * n for n in range(1, 31)])


@pytest.mark.parametrize("horizon", [None, 4])
@pytest.mark.parametrize("sigma", [0.0, 0.2])
@pytest.mark.parametrize("chain", [False, True])
def test_gradients_equal_differences(horizon, sigma, chain):
    def total(theta):
        curve, drift, beta, stay = theta
        P = torch.stack([torch.stack([stay, 1 - stay]), torch.stack([1 - stay, stay])])
        model = fsa.Program(
            states={"y": np.linspace(0.3, 2, 6)} | ({"z": fsa.Markov([1, 2], P)} if chain else {}),
            choices={"k": [-0.1, 0.13, 0.3, 0.55, 0.9]},
            noise={"e": ([0.9, 1.1], P[0])},
            reward=lambda y, k, z=1: z * (y - k) ** curve,  # NaN where it is infeasible
            feasible=lambda y, k: (k < y) & (k > 0),
            transitions={"y": lambda k, e: e * k**drift},
            beta=beta,
            horizon=horizon,
            taste_shock_scale=sigma * beta,
        )
        return fsa.solve(model, tol=1e-12).v.sum()

    theta = torch.tensor([0.5, 0.4, 0.8, 0.7], dtype=torch.float64, requires_grad=True)
    (slopes,) = torch.autograd.grad(total(theta), theta)
    steps = 1e-6 * torch.eye(4, dtype=torch.float64)
    differences = [(total(theta.detach() + h) - total(theta.detach() - h)) / 2e-6 for h in steps]
    assert torch.allclose(slopes, torch.stack(differences), rtol=1e-5, atol=1e-5)


def test_log_choice_probabilities_and_their_curvature():
    def model(cost):
        return fsa.Program(
            states={"miles": range(8)},
            shocks={"e": ([0.0, 1.0], [0.3, 0.7])},
            choices={"new": [0, 1]},
            noise={"use": ([0, 1], [0.4, 0.6])},
            reward=lambda miles, new, e: -new * (cost + e) - (1 - new) * 0.1 * cost * miles,
            feasible=lambda miles, new: miles >= new,
            transitions={"miles": lambda miles, new, use: (miles * (1 - new) + use).clamp(max=7)},
            beta=0.999,
            taste_shock_scale=1,
        )

    def logs(cost):
        made = model(cost)
        return made.log_choice_probabilities(
            fsa.solve(made).w, {"miles": [5, 0, 5], "new": [1, 0, 0]}
        )

    made, cost = model(2.0), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    table = torch.einsum(
        "mea,e->ma",
        made.choice_probabilities(fsa.solve(made).w),
        torch.tensor([0.3, 0.7], dtype=float),
    )
    assert torch.allclose(logs(cost).exp(), table[[5, 0, 5], [1, 0, 0]])
    assert torch.autograd.gradgradcheck(
        logs, cost, torch.ones(3).double().requires_grad_(), eps=1e-5
    )
