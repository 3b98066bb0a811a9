"""Our side of the benchmark, through the public calls."""

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch

import faithful_sa as fsa
from experiments import households
from experiments.speed import problems
from experiments.speed.problems import Setting
from faithful_sa.solvers import fused

torch.set_num_threads(1)


def _beliefs(P: np.ndarray, d: np.ndarray, beta: float) -> fsa.models.HeterogeneousBeliefs:
    return fsa.models.HeterogeneousBeliefs(beliefs=P, dividend=d, beta=beta)


def root_sa(points: int, replicas: int, steps: int, engine: str = "auto") -> Iterator[Setting]:
    oracle = _beliefs(*problems.beliefs(points), 0.95).oracle()

    def run(seed: int) -> np.ndarray:
        return fsa.approximate(
            oracle, fsa.RootSA(), steps=steps, replicas=replicas, seed=seed, engine=engine
        ).v.numpy()

    yield Setting("RootSA()", lambda seed: partial(run, seed))


def to_accuracy(pooled: bool = True) -> Iterator[Setting]:
    model = _beliefs(*problems.beliefs(100), 0.95)

    def run(oracle: fsa.Oracle, steps: int, seed: int) -> np.ndarray:
        solver = fsa.SampleAverage() if pooled else fsa.RootSA()
        return fsa.approximate(oracle, solver, steps=steps, seed=seed).v.numpy()

    ladder = (
        [(b, 1) for b in (1024, 1536, 2048, 4096)]
        if pooled
        else [(b, 400) for b in (128, 192, 256, 512)]
    )
    for batch, steps in ladder:
        fixed = (model.oracle(batch=batch, stratified=True), steps)
        name = f"{steps} × {batch:,} stratified draws"
        yield Setting(name, lambda seed, f=fixed: partial(run, *f, seed))


def _solver(name: str | None) -> object:
    return None if name is None else getattr(fsa, name)()


def _solving(model: fsa.System, name: str | None) -> Iterator[Setting]:
    def run() -> np.ndarray:
        return fsa.solve(model, _solver(name), tol=1e-6, progress=False).v.numpy()

    yield Setting(f"solve({name or ''})", lambda seed: run)


def dense(beta: float, solver: str | None = None) -> Iterator[Setting]:
    return _solving(_beliefs(*problems.persistent_beliefs(), beta), solver)


def sparse(name: str, solver: str | None = None) -> Iterator[Setting]:
    table = problems.TABLES[name]()
    return _solving(fsa.models.MDP(rewards=table.R, transitions=table.P, beta=table.beta), solver)


def real_option(m: int, solver: str | None = None) -> Iterator[Setting]:
    def run() -> np.ndarray:
        Q, phi, payoff, discount = problems.real_option(m)
        model = fsa.models.RealOption(
            kernel=fsa.KroneckerKernel([Q] * 4),
            shock_weights=[phi] * 4,
            payoff=payoff.reshape(1, 4, 4, 4, 1, m, m, m),
            discount=discount.reshape(4, 1, 1, 1, m, 1, 1, 1),
        )
        return fsa.solve(model, _solver(solver), tol=1e-6).w.numpy()

    yield Setting("solve()", lambda seed: run)


def savings(points: int, incomes: int, R: float, beta: float, top: float) -> Iterator[Setting]:
    grid, z, P = problems.household(points, incomes, top)

    def run() -> np.ndarray:
        model = fsa.Program(
            states={"wealth": grid, "z": fsa.Markov(z, P)},
            choices={"savings": grid},
            reward=lambda wealth, z, savings: -1 / (R * wealth + z.exp() - savings),
            feasible=lambda wealth, z, savings: savings < R * wealth + z.exp(),
            transitions={"wealth": lambda savings: savings},
            beta=beta,
        )
        return fsa.solve(model, tol=1e-6, progress=False).v.numpy()

    yield Setting("Program, solve()", lambda seed: run)


def life_cycle() -> Iterator[Setting]:
    grid, productivity, P = problems.life_cycle()

    def income(t: torch.Tensor, a: torch.Tensor, p: torch.Tensor) -> torch.Tensor:
        return 1.05 * a + problems.wage(t) * p

    def run() -> np.ndarray:
        model = fsa.Program(
            states={"a": grid, "p": fsa.Markov(productivity, P)},
            choices={"saved": grid},
            reward=lambda t, a, p, saved: 2 * (income(t, a, p) - saved).sqrt(),
            feasible=lambda t, a, p, saved: saved < income(t, a, p),
            transitions={"a": lambda saved: saved},
            beta=0.96,
            horizon=50,
        )
        return fsa.solve(model, tol=1e-6, progress=False).v.numpy()

    yield Setting("Program, solve()", lambda seed: run)


def fluctuation(points: int, compiled: bool = True) -> Iterator[Setting]:
    income = problems.fluctuation(points)[:2]

    def run() -> np.ndarray:
        fused.START_UP = 0.0 if compiled else math.inf  # as after a few solves, or without Numba
        model = households.income_fluctuation(points, income=income)
        best = fsa.solve(model, progress=False)
        assets = model.distribution(best).sum(0) @ model.as_declaration().values["a"]
        return np.append(model.policy(best)["c"], assets)

    yield Setting("Program, solve()", lambda seed: run)


def _on_grids(make: Callable, choice: str, at: list, grids: list) -> Iterator[Setting]:
    fused.START_UP = 0.0

    def run(points: int, top: float) -> np.ndarray:
        model = make(points, top)
        return model.policy(fsa.solve(model, progress=False), at={"m": at})[choice].numpy()

    for own in grids:
        yield Setting(f"{own[0]} points to {own[1]}", lambda seed, own=own: partial(run, *own))


def buffer_stock() -> Iterator[Setting]:
    return _on_grids(households.buffer_stock, "c", problems.BUFFERS, [(64, 20), (512, 20)])


def portfolio() -> Iterator[Setting]:
    grids = [(points, 400) for points in (32, 48, 64, 96, 128, 200)]
    return _on_grids(households.portfolio, "share", problems.PORTFOLIOS, grids)
