"""A cross-section's statistics agree with closed forms, and with large simulations."""

import math

import numpy as np
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from tests.program.cross_section.households import even, newborn, people_of, saver, worker


def lottery(values, weights, **changes):
    declared = {"shocks": {"x": (values, weights)}, "reward": lambda x: x, "beta": 0.5}
    return fsa.Program(**declared | changes)


def sample_gini(x):
    x = np.sort(x)
    return ((2 * np.arange(len(x)) + 1) / len(x) - 1) @ x / x.sum()


def test_a_discrete_variable_has_the_textbook_statistics():
    people = people_of(lottery([4.0, 0.0, 1.0], [0.2, 0.3, 0.5]))
    assert people.mean("x").item() == pytest.approx(1.3)
    assert people.std("x").item() == pytest.approx(math.sqrt(3.7 - 1.3**2))
    assert people.quantile("x", [0, 0.3, 0.31, 0.8, 0.81, 1]).tolist() == [0, 0, 1, 1, 4, 4]
    assert people.gini("x").item() == pytest.approx((0.06 * 4 + 0.1 * 3 + 0.15) / 1.3)
    assert people.top_share("x", [0.1, 0.3, 1]).tolist() == pytest.approx([4 / 13, 9 / 13, 1])
    assert people.mean("v").item() == pytest.approx(2.6)


def test_negative_values_count_as_they_are_unless_the_mean_is_not_positive():
    people = people_of(lottery([-1.0, 2.0], [0.5, 0.5]))
    assert people.gini("x").item() == pytest.approx(1.5)
    assert people.gini(-people["x"]).isnan()
    assert people.top_share(-people["x"], 0.1).isnan()


@pytest.mark.parametrize("kind", ["shocks", "noise"])
def test_a_lognormal_income_within_one_state_has_its_closed_forms(kind):
    sigma, normal = 0.5, scipy.stats.norm
    model = fsa.Program(
        **{kind: {"e": normal(0, sigma)}},
        states={"s": fsa.Markov([0, 1], [[0.5, 0.5], [0.5, 0.5]])},
        derived={"y": lambda e: e.exp()},
        reward=lambda s: s,
        beta=0.5,
    )
    people = model.cross_section(model.start)
    assert people.std(people["y"]) < 1e-12
    assert people.gini("y").item() == pytest.approx(2 * normal.cdf(sigma / 2**0.5) - 1, rel=1e-3)
    top = normal.sf(normal.ppf(0.9) - sigma)
    assert people.top_share("y", 0.1).item() == pytest.approx(top, rel=1e-3)
    assert people.quantile("y", 0.9).log().item() == pytest.approx(sigma * normal.ppf(0.9), 1e-3)


def retiring():
    return saver(
        fsa.log_grid(0, 20, 80),
        choices={"work": [0, 1], "c": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, z, work: 1.02 * a + 0.4 + work * z.exp()},
        reward=lambda c, work: c.log() - 0.9 * work,
        taste_shock_scale=0.3,
        horizon=6,
    )


KINDS = {
    "taste shocks and noise": (worker, "c", False),
    "continuous choice": (lambda: saver(nu=0.2), "a", False),
    "entrants": (lambda: saver(ends=lambda: 0.1, beta=1.08 / 1.02 - 0.07), "c", True),
    "both kinds of choice, with a horizon": (retiring, "c", True),
    "recursive": (
        lambda: saver(reward=lambda c: c, preferences=fsa.EpsteinZin(risk_aversion=4, eis=0.7)),
        "c",
        False,
    ),
    "impossible states": (
        lambda: worker(horizon=4, possible=lambda t, skill: skill <= t),
        "c",
        True,
    ),
}


@pytest.mark.parametrize(
    "kind", [pytest.param(x, marks=[] if "noise" in x else pytest.mark.slow) for x in KINDS]
)
def test_each_kind_of_household_agrees_with_a_simulation(kind):
    make, name, enters = KINDS[kind]
    model = make()
    best, entrants = fsa.solve(model), newborn(model) if enters else None
    people = model.cross_section(best, entrants=entrants)
    for variable, mean in model.means(best, entrants=entrants).items():
        assert people.mean(variable).item() == pytest.approx(mean.item())
        assert people.mean(people[variable]).item() == pytest.approx(mean.item())

    # Without entrants, the paths go on for a while, so the law must also be stationary.
    periods = 1 if enters else 10
    panel = model.simulate(best, start=people, periods=periods, paths=20_000)
    groups = np.split(panel.groupby("path")[name].last().to_numpy(), 20)
    for found, statistic in [
        (people.mean(name), np.mean),
        (people.std(name), np.std),
        (people.gini(name), sample_gini),
        (people.top_share(name, 0.1), lambda x: np.sort(x)[-len(x) // 10 :].sum() / x.sum()),
        (people.quantile(name, 0.75), lambda x: np.quantile(x, 0.75)),
    ]:
        estimates = [statistic(group) for group in groups]
        # Four standard errors, and 1% for a quantile between grid points.
        allowed = 4 * scipy.stats.sem(estimates) + 0.01 * abs(found.item())
        assert found.item() == pytest.approx(np.mean(estimates), abs=allowed)


def test_profiles_by_age_agree_with_a_simulated_cohort():
    model = saver(nu=0.2, horizon=12)
    best = fsa.solve(model)
    people = model.cross_section(best, entrants=newborn(model))
    z = model.as_declaration().values["z"].repeat(4000)
    by_age = model.simulate(best, start={"a": 0.0, "z": z}, paths=len(z)).groupby("t")["a"]
    allowed = 4 * by_age.sem().to_numpy() + 1e-12
    assert (abs(people.mean("a", by="t").numpy() - by_age.mean()) <= allowed).all()
    assert people.std("a", by="t").numpy() == pytest.approx(by_age.std(), rel=0.03)
    quantiles = people.quantile("a", [0.1, 0.9], by="t")
    assert quantiles.shape == (12, 2)
    assert quantiles[0].tolist() == [0, 0]
    assert quantiles[6:, 1].numpy() == pytest.approx(by_age.quantile(0.9)[6:], rel=0.06)


def test_quantiles_lie_between_grid_points_but_the_constrained_stay_at_the_limit():
    levels = [0.05, 0.5, 0.75, 0.9]
    coarse, fine = people_of(saver()), people_of(saver(fsa.log_grid(0, 50, 1200)))
    assert coarse.quantile("a", 0.05) == 0
    for name in ("a", "c"):
        expected = fine.quantile(name, levels).tolist()
        assert coarse.quantile(name, levels).tolist() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("make", "parameter", "value", "name"),
    [
        pytest.param(saver, "patience", 0.96, "a", marks=pytest.mark.slow),
        (saver, "R", 1.02, "c"),
        (worker, "benefit", 0.5, "c"),
    ],
)
def test_gradients_match_differences(make, parameter, value, name):
    model = make()
    state = next(iter(model.as_declaration().states))

    def statistics(x):
        people = people_of(model.given(**{parameter: x}))
        found = [people.mean(name), people.std(name), people.gini(name), people.mean("v")]
        found += [people.top_share(name, 0.1), people.quantile(name, 0.7)]
        found += [people.mean(people.slope("c", state)), people.mean("c", by=state)[1]]
        return torch.stack(found)

    x, step = torch.tensor(value, dtype=torch.float64, requires_grad=True), 1e-6
    found = [torch.autograd.grad(y, x, retain_graph=True)[0].item() for y in statistics(x)]
    expected = (statistics(value + step) - statistics(value - step)) / (2 * step)
    assert found == pytest.approx(expected.tolist(), rel=5e-3, abs=1e-4)
    assert all(found)


def test_the_propensity_to_consume_of_a_cake_eater_is_the_textbook_one():
    model = fsa.Program(
        states={"cake": even(0, 1, 200)},
        choices={"c": fsa.Interval(0.0, lambda cake: cake)},
        reward=lambda c: c.log(),
        transitions={"cake": lambda cake, c: cake - c},
        beta=0.9,
        horizon=3,
    )
    people = people_of(model, entrants=torch.eye(200)[-1])
    expected = [1 / (1 + 0.9 + 0.81), 1 / 1.9, 1]
    assert people.mean(people.slope("c", "cake"), by="t").tolist() == pytest.approx(expected, 1e-4)


def test_text_vectors_and_empty_groups():
    derived = vars(worker().as_declaration().declared)["derived"]
    pair = {"pair": lambda c, works: torch.stack(torch.broadcast_tensors(c, works), -1)}
    model = worker(derived=derived | pair, horizon=3)
    best = fsa.solve(model)
    people = model.cross_section(best, entrants=newborn(model))
    assert (people["job"] == model.policy(best)["job"]).all()
    assert people.gini("pair").tolist() == [people.gini("c"), people.gini("works")]
    assert people.quantile("pair", [0.1, 0.5, 0.9], by="skill").shape == (4, 2, 3)
    assert people.mean("c", by="skill").isnan().tolist() == [False, False, False, True]
    table = people.table()
    assert table.loc["pair_0"].tolist() == table.loc["c"].tolist()
    assert table.loc["c", "50%"] == people.quantile("c", 0.5)
    assert "job" not in table.index


def test_the_figure_shows_the_policy_above_the_density():
    people = people_of(saver())
    top, bottom = people.figure("c").axes
    consumption = top.lines[0].get_ydata()
    assert len(top.lines) == 5
    assert consumption == pytest.approx(people["c"][: len(consumption), 0].numpy())
    density, edges, _ = bottom.patches[0].get_data()
    at_the_limit = float(bottom.texts[0].get_text().split()[1].rstrip("%")) / 100
    assert density @ np.diff(edges) + at_the_limit == pytest.approx(1, abs=0.01)


def test_a_simulation_from_a_cross_section_is_seeded_and_ends_at_the_horizon():
    model = worker(horizon=4)
    best = fsa.solve(model)
    people = model.cross_section(best, entrants=newborn(model))
    one, same, other = (model.simulate(best, start=people, paths=50, seed=s) for s in (1, 1, 2))
    assert one.equals(same)
    assert not one.equals(other)
    assert set(one.groupby("path").t.first()) == {0, 1, 2, 3}
    assert set(one.groupby("path").t.last()) == {3}
    with pytest.raises(ValueError, match="start has the axes skill"):
        model.simulate(best, start=people_of(worker()))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda people: people.mean("wealth"), "have no 'wealth'"),
        (lambda people: people.mean("job"), "job is text"),
        (lambda people: people.mean("c", by="job"), r"by must name an axis of v \(skill, offer\)"),
        (lambda people: people.std([1.0, 2.0]), r"the shape of v, \(4, 2\)"),
        (lambda people: people.quantile("c", 50), r"q is 50. It must lie in \[0, 1\]"),
        (lambda people: people.figure("c"), "No state is continuous"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(people_of(worker()))


@pytest.mark.parametrize("rounding", [-1e-12, 1e-12])
def test_a_variable_whose_mean_is_zero_has_no_gini(rounding):
    z = fsa.Markov([-1 + rounding, 1 + rounding], [[0.5, 0.5], [0.5, 0.5]])
    people = people_of(fsa.Program(states={"z": z}, reward=lambda z: z, beta=0.5))
    assert people.gini("z").isnan()
    assert people.top_share("z", 0.1).isnan()
