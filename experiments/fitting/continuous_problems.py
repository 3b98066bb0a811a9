"""Problems with continuous choices, each with a known answer or with its Euler errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.optimize
import torch

import faithful_sa as fsa
from experiments import households
from experiments.calibrations import Generations, Hank
from experiments.fitting.problems import normal
from faithful_sa.fitting.result import Fit
from faithful_sa.program.examples import countries


@dataclass(frozen=True)
class Problem:
    model: Callable[[], fsa.Program]
    start: dict
    accuracy: Callable[[Fit], dict[str, float]]


def euler_errors(run: Fit, paths: int = 200) -> dict[str, float]:
    errors = run.euler_errors(paths=paths)
    errors = errors[~errors.isnan()]
    return {
        "log10 mean Euler error": errors.mean().log10().item(),
        "log10 largest": errors.max().log10().item(),
    }


def many_countries(count: int, **options) -> Problem:
    start = {"k": [1.0] * count, "z": [0.0] * count}
    return Problem(partial(countries, count=count, **options), start, euler_errors)


class Regulator:
    """x′ = Ax + Bu + noise, with the cost x·x + u·u. A is random, and unstable by itself."""

    beta, deviation = 0.95, 0.1

    def __init__(self, states: int, controls: int) -> None:
        rng = np.random.default_rng(0)
        A = rng.standard_normal((states, states))
        self.A = 1.05 * A / np.abs(np.linalg.eigvals(A)).max()
        self.B = rng.standard_normal((states, controls)) / states**0.5
        self.start = np.ones(states)

    def model(self) -> fsa.Program:
        A, B = torch.from_numpy(self.A), torch.from_numpy(self.B)
        return fsa.Program(
            states={"x": fsa.Continuous(len(A))},
            choices={"u": fsa.Interval(-50.0, 50.0, size=B.shape[1])},
            noise={"e": normal(len(A))},
            reward=lambda x, u: -x.square().sum(-1) - u.square().sum(-1),
            transitions={"x": lambda x, u, e: x @ A.T + u @ B.T + self.deviation * e},
            beta=self.beta,
        )

    def value(self) -> float:
        """The value at the start, from Riccati's equation."""
        (states, controls), root = self.B.shape, self.beta**0.5
        P = scipy.linalg.solve_discrete_are(
            root * self.A, root * self.B, np.eye(states), np.eye(controls)
        )
        from_noise = self.beta / (1 - self.beta) * self.deviation**2 * np.trace(P)
        return -self.start @ P @ self.start - from_noise

    def problem(self) -> Problem:
        def accuracy(run: Fit) -> dict[str, float]:
            return {"% of lower below Riccati's value": 100 * (run.lower / self.value() - 1)}

        return Problem(self.model, {"x": self.start}, accuracy)


def beside_solve(
    make: Callable[[], fsa.Program], start: dict, compared: list[str], periods: int | None = None
) -> Problem:
    """Return a problem whose fitted policy is compared with `solve`'s, on the fit's paths."""

    def accuracy(run: Fit) -> dict[str, float]:
        model = make()
        best, declared = fsa.solve(model), model.as_declaration()
        table = run.simulate(paths=200, periods=periods, seed=1)
        names = [*declared.states, *declared.shocks, *(["t"] if declared.horizon else [])]
        exact = model.policy(best, at={name: table[name].to_numpy(float) for name in names})
        found = {}
        for name in compared:
            # A share means nothing when all of the first state, which is cash, is consumed.
            rows = (
                exact["c"].numpy() < table[names[0]].to_numpy() - 1e-6 if name == "share" else ...
            )
            errors = np.abs(table[name].to_numpy()[rows] / exact[name].numpy()[rows] - 1)
            found[f"% error in {name}"] = 100 * errors.mean()
        return found

    return Problem(make, start, accuracy)


class Investor:
    """Samuelson's (1969) investor in dollars, with no income and three lognormal risky assets.

    The best shares solve a static problem, and consumption is a constant share of wealth.
    """

    beta, crra, safe = 0.94, 3.0, 1.02
    means, deviations = np.array([0.03, 0.035, 0.04]), np.array([0.15, 0.2, 0.25])  # of log returns

    def model(self) -> fsa.Program:
        returns = torch.distributions.LogNormal(
            *map(torch.from_numpy, (self.means, self.deviations))
        )
        return fsa.Program(
            states={"wealth": fsa.Continuous(1)},
            choices={
                "c": fsa.Interval(0.0, lambda wealth: wealth, size=1),
                "shares": fsa.Interval(0.0, 0.45, size=3),
            },
            noise={"risky": returns},
            derived={"R": lambda shares, risky: self.safe + (shares * (risky - self.safe)).sum(-1)},
            reward=lambda c: households.utility(c[..., 0], self.crra),
            transitions={"wealth": lambda wealth, c, R: (wealth - c) * R[..., None]},
            beta=self.beta,
        )

    def solution(self) -> tuple[float, np.ndarray]:
        """The share of wealth that is consumed, and the portfolio, by Gauss–Hermite quadrature."""
        nodes, weights = np.polynomial.hermite_e.hermegauss(9)
        index = np.indices((9, 9, 9)).reshape(3, -1).T
        excess = np.exp(self.means + self.deviations * nodes[index]) - self.safe
        chance = (weights / weights.sum())[index].prod(1)

        def moment(shares: np.ndarray) -> float:
            return chance @ (self.safe + excess @ shares) ** (1 - self.crra)

        best = scipy.optimize.minimize(moment, np.full(3, 0.2), bounds=[(0, 0.45)] * 3, tol=1e-14)
        return 1 - (self.beta * best.fun) ** (1 / self.crra), best.x

    def problem(self) -> Problem:
        def accuracy(run: Fit) -> dict[str, float]:
            (rate, shares), table = self.solution(), run.simulate(paths=200, periods=40, seed=1)
            held = table[[f"shares_{k}" for k in range(3)]].to_numpy()
            return {
                "% error in c": 100 * (table.c / table.wealth / rate - 1).abs().mean(),
                "% error in shares": 100 * np.abs(held / shares - 1).mean(),
            }

        return Problem(self.model, {"wealth": 500_000.0}, accuracy)


def firm(points: int) -> fsa.Program:
    """A firm in dollars. Investment is irreversible and costly, and demand is a Markov chain."""
    log_demand, P = fsa.rouwenhorst(5, rho=0.8, nu=0.15)
    return fsa.Program(
        states={"log_demand": fsa.Markov(log_demand, P), "k": 1e6 * fsa.log_grid(1, 200, points)},
        choices={"kept": fsa.Interval(lambda k: 0.9 * k, lambda k: 2 * k)},
        derived={"i": lambda k, kept: kept - 0.9 * k},
        reward=lambda log_demand, k, i: 250 * log_demand.exp() * k**0.6 - i - 0.5 * i**2 / k,
        transitions={"k": lambda kept: kept},
        beta=0.93,
    )


def granary(points: int) -> fsa.Program:
    """Grain in tonnes is eaten or stored, at a cost. After a poor harvest, none is stored."""
    return fsa.Program(
        states={"grain": 1e3 * fsa.log_grid(30, 600, points)},
        choices={"eaten": fsa.Interval(0.0, lambda grain: grain)},
        noise={"weather": fsa.lognormal_quadrature(7, sigma=0.2)},
        derived={"stored": lambda grain, eaten: grain - eaten},
        reward=lambda eaten, stored: -1e7 / 3 * (eaten / 1e5) ** -3 - 3 * stored,
        transitions={"grain": lambda stored, weather: 0.98 * stored + 1e5 * weather},
        beta=0.95,
    )


def _retirement_accuracy(run: Fit) -> dict[str, float]:
    """The value and consumption are those of a worker with 100, from a very fine grid."""
    c = run.policy({"working": True, "x": 100.0})["c"].item()
    return {
        "value less 36.991836": run.value - 36.991836,
        "% error in c": 100 * (c / 28.861172 - 1),
    }


PROBLEMS = {
    "countries_4": many_countries(2),
    "countries_20": many_countries(10),
    "regulator_20": Regulator(20, 5).problem(),
    "savings": beside_solve(
        partial(households.income_fluctuation, 500),
        {"a": 0.0, "z": households.income_process()[0][3]},
        ["c"],
        periods=150,
    ),
    "life_cycle": beside_solve(
        partial(households.life_cycle_portfolio, 200), {"cash": 1.0}, ["c", "share"]
    ),
    "dollars": Investor().problem(),
    "retirement": Problem(
        partial(households.retirement, 50), {"working": True, "x": 100.0}, _retirement_accuracy
    ),
    "hours": beside_solve(
        partial(households.hours, 500), {"a": 1.0, "e": Hank.income[3]}, ["c", "n"], periods=150
    ),
    "portfolio": beside_solve(
        partial(households.portfolio, 200), {"m": 8.0}, ["c", "share"], periods=40
    ),
    # The method was not developed on the rest.
    "countries_50": many_countries(25),
    "irreversible_20": many_countries(10, irreversible=True),
    "firm": beside_solve(partial(firm, 500), {"log_demand": 0.0, "k": 5e6}, ["kept"], periods=60),
    "granary": beside_solve(partial(granary, 500), {"grain": 1e5}, ["eaten"], periods=60),
    "generation": beside_solve(
        partial(households.generation, 300), {"a": 0.0, "z": Generations.income[2]}, ["c"]
    ),
}
