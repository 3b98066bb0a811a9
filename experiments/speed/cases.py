"""The rows of the benchmark, under the headings of their tables in docs/evidence/performance.md."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np


def largest_error(answer: np.ndarray, truth: np.ndarray) -> float:
    return np.abs(answer - truth).max()


def mean_error(answer: np.ndarray, truth: np.ndarray) -> float:
    return np.abs(answer - truth).mean()


def largest_relative_error(answer: np.ndarray, truth: np.ndarray) -> float:
    return np.abs(answer / truth - 1).max()


def error_over_peak(answer: np.ndarray, truth: np.ndarray) -> float:
    """Return the largest error along a profile or a path, as a share of its largest entry."""
    return largest_error(answer, truth) / np.abs(truth).max()


@dataclass
class Case:
    """One piece of work. A contender is a module of this package, and any further arguments.

    Each contender's module has `function`, which yields its settings. That of `references` returns
    the true answer.
    """

    name: str
    function: str
    arguments: tuple
    accuracy: float
    peers: dict[str, tuple]
    aside: dict[str, tuple] = field(default_factory=dict)  # shown, but not among the peers
    ours: tuple = ("ours",)
    error: Callable[[np.ndarray, np.ndarray], float] = largest_error
    ladder: bool = False  # settings are ever finer, so the first that is accurate is the fastest
    random: bool = False  # the error is a mean over seeds
    twins: bool = False  # further arguments change the model, so the reference takes them too
    draws: int | None = None  # if given, times are shown for one draw

    @property
    def contenders(self) -> dict[str, tuple]:
        return {"ours": self.ours} | self.peers | self.aside


LOOPS = {"Numba": ("numba_loops",), "JAX": ("jax_loops",)}
HARK = {"HARK": ("hark_runs",)}
QUANTECON = {"QuantEcon": ("quantecon_runs",)}
SOLVERS = QUANTECON | {"MDPSolver": ("mdpsolver_runs",)}
SEQUENCE_JACOBIAN = {"sequence-jacobian": ("sequence_jacobian_households",)}
NUMPY = {"NumPy": ("numpy_life_cycles",)}
# Our other spellings of a model.
CONSUMING = {"ours, choosing c": ("our_households", {"consume": True})}
SAVING = {"ours, choosing savings": ("our_households", {"consume": False})}
AGEING = {"ours, age as a state": ("our_households", {"age_as_state": True})}


def sampling(points: int, replicas: int, steps: int) -> Case:
    name, arguments = f"ROOT-SA, {points:,} states × {replicas}", (points, replicas, steps)
    accuracy = (4 if points > 100 else 3) * 0.0717 / math.sqrt(steps)  # a few statistical limits
    aside = {
        "Numba, NumPy's generator": ("numba_loops", False),
        "ours, in torch": ("ours", "torch"),
    }
    draws = 2 * math.prod(arguments)
    return Case(name, "root_sa", arguments, accuracy, LOOPS, aside, random=True, draws=draws)


def sampling_to_accuracy() -> Case:
    aside = {"ours, by ROOT-SA": ("ours", False)}
    return Case("Sampling to 2e-5", "to_accuracy", (), 2e-5, LOOPS, aside, ladder=True, random=True)


def exact(name: str, function: str, argument: object, peers: dict) -> Case:
    """The default solver against the peers, with each of our own three beside it."""
    aside = {f"ours, {solver}": ("ours", solver) for solver in ("Newton", "Anderson", "Iteration")}
    return Case(name, function, (argument,), 1e-6, peers, aside)


def savings(points: int, incomes: int, R: float = 1.01, beta: float = 0.98, top: float = 5) -> Case:
    name = f"Declared savings, {points:,} × {incomes}"
    if (R, beta, top) != (1.01, 0.98, 5):
        name += f", R = {R:g}, β = {beta:g}, to {top:g}"
    arguments = (points, incomes, R, beta, top)
    return Case(name, "savings", arguments, 1e-6, {"JAX": ("jax_policies",)})


def recursive(points: int, incomes: int) -> Case:
    name = f"Epstein–Zin savings, {points:,} × {incomes}"
    arguments, peer = (points, incomes, 10, 1.5, 0.99), {"JAX": ("jax_recursive",)}
    aside = {"JAX, optimistic policy iteration": ("jax_recursive", True)}
    return Case(name, "recursive", arguments, 1e-6, peer, aside, ours=("our_recursive",))


def economy(name: str, job: str, accuracy: float) -> Case:
    peer = {"sequence-jacobian": ("sequence_jacobian_runs",)}
    return Case(f"Krusell–Smith, {name}", "economy", (job,), accuracy, peer, ours=("our_economy",))


def cycles(
    name: str, function: str, arguments: tuple, accuracy: float, aside: dict | None = None
) -> Case:
    peer = {"sequence-jacobian": ("sequence_jacobian_cycles",)}
    return Case(
        name,
        function,
        arguments,
        accuracy,
        peer,
        aside or {},
        ours=("our_cycles",),
        error=error_over_peak,
    )


def fluctuation(points: int) -> Case:
    peers = {"Numba": ("numba_household",), "sequence-jacobian": ("sequence_jacobian_runs",)}
    name, aside = f"Continuous savings, 7 × {points:,}", {"ours, no Numba": ("ours", False)}
    return Case(name, "fluctuation", (points,), 1e-6, peers, aside)


def long_path(listed: bool) -> Case:
    """The loop interpolates a continuous choice on the grid, which the accuracy allows for."""
    name = f"One long path, {'listed choices' if listed else 'an Interval'}"
    loop, aside = {"Python loop": ("python_loops",)}, {"tuned loop": ("python_loops", True)}
    accuracy = 1e-9 if listed else 0.02
    return Case(name, "long_path", (listed,), accuracy, loop, aside, ours=("our_paths",))


def choices_at(household: str) -> Case:
    name, peer = f"policy(at=), {household}", {"interpolation": ("python_loops",)}
    return Case(name, "choices_at", (household,), 0.02, peer, ours=("our_paths",))


def on_a_grid(*fields: object, **options: object) -> Case:
    """A row whose truth is the limit of fine grids, so that the error includes the grid's.

    Its accuracy is the peer's own error, rounded up. We take a finer grid if we need it for that.
    """
    defaults = {"ours": ("our_households",), "error": largest_relative_error, "ladder": True}
    return Case(*fields, **defaults | options)


def hours(points: int, accuracy: float) -> Case:
    name = f"Savings and hours, 7 × {points:,}"
    return on_a_grid(name, "hours", (points,), accuracy, SEQUENCE_JACOBIAN, CONSUMING)


TABLES = {
    "Sampling": [
        sampling(100, 64, 5000),
        sampling(1000, 16, 2000),
        sampling(100, 16, 20_000),
        sampling(100, 1, 40_000),
        sampling_to_accuracy(),
    ],
    "Models from probabilities": [
        exact("Dense beliefs, β = 0.95", "dense", 0.95, QUANTECON),
        exact("Dense beliefs, β = 0.999", "dense", 0.999, QUANTECON),
        exact("Sparse MDP, random", "sparse", "random", SOLVERS),
        exact("Sparse MDP, banded", "sparse", "banded", SOLVERS),
        exact("Savings, 800 × 400", "sparse", "savings", QUANTECON),
        exact("Grid, 150 × 150", "sparse", "grid", QUANTECON),
        exact("Grid, 316 × 316", "sparse", "large grid", QUANTECON),
        exact("Rainy Taxi", "sparse", "taxi", QUANTECON),
        exact("Real option, m = 9", "real_option", 9, {"Numba": ("numba_loops",)}),
        exact("Real option, m = 20", "real_option", 20, {"Numba": ("numba_loops",)}),
    ],
    "Choices from a list": [
        savings(150, 100),
        savings(1000, 25),
        savings(4000, 10),
        savings(1000, 25, R=1.02, beta=0.96, top=20),
        savings(1000, 25, R=1.0, beta=0.9, top=5),
        savings(500, 7, R=1.004, beta=0.995, top=50),
        recursive(1000, 25),
        Case("Declared life cycle", "life_cycle", (), 1e-6, {"torch": ("torch_loops",)}),
    ],
    "Continuous choices": [
        fluctuation(500),
        fluctuation(2000),
        fluctuation(10_000),
        Case("Buffer stock, to 2.5e-3", "buffer_stock", (), 2.5e-3, HARK),
        Case("Buffer stock, to 3e-5", "buffer_stock", (), 3e-5, HARK),
        # The accuracy is the error of HARK's own defaults.
        Case("HARK's portfolio", "portfolio", (), 7.5e-5, HARK, ladder=True),
        hours(500, 3e-4),
        hours(2000, 2e-5),
        on_a_grid("Two assets, 3 × 50 × 70", "two_assets", (), 0.17, SEQUENCE_JACOBIAN, CONSUMING),
        on_a_grid(
            "Life-cycle portfolio, 65 ages",
            "life_cycle_portfolio",
            (),
            6.5e-5,
            NUMPY,
            SAVING | AGEING | {"NumPy, tuned": ("numpy_life_cycles", True)},
            error=mean_error,
        ),
        on_a_grid("Memory: savings, 7 × 100,000", "mean_assets", (100_000,), 1e-5, {}),
        on_a_grid("Memory: hours too, 7 × 100,000", "hours", (100_000,), 1e-5, {}),
    ],
    "Using a solution": [
        long_path(listed=True),
        long_path(listed=False),
        *map(choices_at, ("savings", "life cycle", "Epstein–Zin", "savings and hours")),
    ],
    "Economies": [
        economy("calibration", "calibration", 2e-9),
        economy("four Jacobians", "jacobians", 1e-3),
        economy("from primitives to a path", "whole", 1e-7),
        cycles(
            "Krusell–Smith, general Jacobians",
            "general_jacobians",
            ("Krusell–Smith",),
            2e-4,
            {"ours, clearing in assets": ("our_cycles", True)},
        ),
        cycles("HANK, general Jacobians", "general_jacobians", ("HANK",), 1e-3),
        cycles("One likelihood, 100 periods of 4 series", "likelihood", (), 1e-4),
        on_a_grid(
            "HANK, from primitives to a path",
            "hank",
            (),
            2.5e-4,
            SEQUENCE_JACOBIAN,
            CONSUMING,
            ladder=False,
        ),
        on_a_grid(
            "Generations, steady state",
            "generations",
            (),
            6e-6,
            NUMPY,
            CONSUMING | AGEING,
            error=error_over_peak,
        ),
        on_a_grid(
            "Generations, a path of 150 periods",
            "pension_reform",
            (),
            7e-5,
            NUMPY,
            AGEING,
            error=error_over_peak,
        ),
        on_a_grid(
            "Epstein–Zin, a path of 60 periods",
            "boom",
            (),
            2.5e-4,
            {"our CRRA twin": ("our_households", None)},
            ours=("our_households", 5.0),
            error=error_over_peak,
            twins=True,
        ),
    ],
}
CASES = [case for table in TABLES.values() for case in table]
