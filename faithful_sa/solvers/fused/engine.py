"""Feeds a sampled problem, and a solver's state as it lies in memory, to the compiled loops."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.choice import Choice
from faithful_sa.markov.sampling import RowSampler
from faithful_sa.sampling import tally
from faithful_sa.sampling.best import Best
from faithful_sa.sampling.oracles import BiasedOracle, UnbiasedOracle
from faithful_sa.sampling.order import DrawnTransitions, Order
from faithful_sa.sampling.outcomes import Outcomes
from faithful_sa.sampling.problem import KernelRows, Problem
from faithful_sa.solvers.base import State, StochasticSolver
from faithful_sa.solvers.fused import alias, kernels
from faithful_sa.solvers.sampled.robbins_monro import RobbinsMonro
from faithful_sa.solvers.sampled.root_sa import RootSA

_MOST_COUNTS = 2**26  # cells of the table in which alias draws are counted
_MOST_WAITING = 2**31  # draws for each entry, well before a 32-bit count can overflow

# The next nodes, and the rewards that were drawn with them, which may have no rows.
Block: TypeAlias = tuple[np.ndarray, np.ndarray]


class _Draws:
    """The torch engine's draws, as (draws, all replicas' entries), in the problem's order."""

    def __init__(self, oracle: UnbiasedOracle, replicas: int) -> None:
        self._oracle, self.order = oracle, Order(oracle.problem, replicas)
        self._size = replicas * oracle.start.numel()
        self._buffer = np.empty(0, np.uint32)
        self.alias, source = None, oracle.problem.source
        self.excess_rewards = source.excess_rewards if isinstance(source, Outcomes) else None
        if isinstance(source, KernelRows) and not oracle.stratified:
            self.rows = self.order.flatten(source.rows)
            make = source.places if isinstance(source, Outcomes) else source.kernel.sampler
            sampler = make(self.rows)
            if isinstance(sampler, RowSampler) and sampler.alias is not None:
                self.alias, first, self._first_entry = sampler.alias
                self._first_cell = np.tile(first, 1 + len(first) % 2).astype(np.uint32)
                if isinstance(source, Outcomes):
                    self.alias = self.alias._replace(columns=source.chances.indices)

    def places(self, rng: np.random.Generator, steps: int) -> np.ndarray:
        """Return alias draws, each as its place in its row. The next call overwrites them."""
        assert self.alias is not None
        count = steps * self._oracle.batch * self._size
        if len(self._buffer) <= count:
            self._buffer = np.empty(count + 2 - count % 2, np.uint32)
        state: Any = rng.bit_generator.state
        cells, width = self.alias[:2]
        words = state["state"]["state"]
        draw = alias.draw_places if len(cells) <= alias.NEAR else alias.draw_distant_places
        draw(words, cells, width, self._first_cell, count, self._buffer)
        rng.bit_generator.state = state
        return self._buffer[:count].reshape(-1, self._size)

    def outcomes(self, rng: np.random.Generator, steps: int) -> Block:
        """Return the next nodes of so many steps, and any rewards that are drawn with them."""
        paid = np.empty((0, self._size))
        if self.alias is None:
            node, reward, _ = self._oracle.transitions(rng, steps, self.order.replicas)
            nodes = node.int().contiguous().numpy().view(np.uint32)
            return nodes, paid if reward is None else reward.contiguous().numpy()
        places = self.places(rng, steps)
        if self.excess_rewards is not None:
            paid = alias.to_rewards(places, self._first_entry, self.excess_rewards)
        if self.alias.columns is not None:
            alias.to_columns(places, self._first_entry, self.alias.columns)
        return places, paid


class Stepping:
    """The compiled engine for ROOT-SA or Robbins–Monro, on T̂ or Ŝ."""

    recent: Sequence[Any] = ()

    def __init__(
        self, oracle: UnbiasedOracle | BiasedOracle, solver: StochasticSolver, state: State
    ) -> None:
        unbiased = oracle.unbiased if isinstance(oracle, BiasedOracle) else oracle
        replicas, self._solver = len(state["w"]), solver
        self._beta = oracle.beta
        self._draws = _Draws(unbiased, replicas)
        self.joinable = self._draws.alias is not None
        self._model = _model(unbiased.problem, replicas, oracle.batch, oracle.biased)
        lanes = 1 if oracle.biased else len(self._model.reward)

        def view_of(name: str) -> np.ndarray:
            """Return that part of the state as the compiled loops index it, in the same memory."""
            array = state[name].numpy()
            is_like_w = name != "before"  # which is a prepared iterate
            if is_like_w and array.ndim == 3:
                array = np.moveaxis(array, -1, 0)
            assert array.flags.c_contiguous  # or reshaping would copy it
            return array.reshape(lanes if is_like_w else replicas, -1)

        self._arrays = {name: view_of(name) for name in state}

    def draw(self, rng: np.random.Generator, steps: int) -> Block:
        nodes, paid = self._draws.outcomes(rng, steps)
        nodes = nodes.reshape(len(nodes), len(self._model.reward), -1)
        return nodes, paid.reshape(len(paid), *nodes.shape[1:])

    def advance(self, block: Block, first: int, done: int, until: int) -> None:
        solver, model, arrays = self._solver, self._model, self._arrays

        def drawn(done: int, until: int) -> Block:
            steps = slice((done - first) * model.batch, (until - first) * model.batch)
            return block[0][steps], block[1][steps]

        if isinstance(solver, RobbinsMonro):
            rates = np.array([solver.rates(t, self._beta) for t in range(done + 1, until + 1)])
            state = (arrays[name] for name in ("w", "mean", "image", "before"))
            kernels.robbins_monro(model, *drawn(done, until), *state, rates)
            return
        assert isinstance(solver, RootSA)
        w, y, before = arrays["w"], arrays["y"], arrays["before"]
        steps = kernels.biased_root_sa if model.biased else kernels.root_sa
        while done < until:
            after, end, alpha = solver.epoch(done + 1)
            burn_in_end = after + (solver.burn_in or 0)
            if done < burn_in_end:
                end, alpha = burn_in_end, 0.0
            end = int(min(end, until))
            steps(model, *drawn(done, end), w, y, before, done - after, float(alpha))
            done = end

    def sync_state(self) -> None:
        pass


class Pooling:
    """The compiled engine for `SampleAverage`.

    Alias draws are counted beside the kernel's own entries, and enter the tally in `sync_state`.
    """

    recent: Sequence[Any] = ()

    def __init__(self, oracle: UnbiasedOracle, state: State) -> None:
        self._state, self._batch = state, oracle.batch
        self._draws = _Draws(oracle, len(state["w"]))
        self.joinable = self._draws.alias is not None
        self._counts: np.ndarray | None = None
        self._waiting = 0  # draws for each entry that are counted, and not yet in the tally
        if (tables := self._draws.alias) is not None:
            rows = self._draws.rows.numpy()
            self._starts, lengths = tables.starts[rows], np.diff(tables.starts)[rows]
            if lengths.sum() <= _MOST_COUNTS:
                self._first = lengths.cumsum() - lengths
                self._counts = np.zeros(lengths.sum(), np.uint32)

    def draw(self, rng: np.random.Generator, steps: int) -> Block:
        if self._counts is None:
            return self._draws.outcomes(rng, steps)
        return self._draws.places(rng, steps), np.empty(0)

    def advance(self, block: Block, first: int, done: int, until: int) -> None:
        steps = slice((done - first) * self._batch, (until - first) * self._batch)
        drawn, paid = block[0][steps], block[1][steps]
        if self._counts is None:
            order = self._draws.order
            node = torch.from_numpy(drawn.view(np.int32)) + order.first_node
            reward = torch.from_numpy(paid) if len(paid) else None
            tally.add(self._state, DrawnTransitions(order, node, reward, None))
            return
        alias.count_places(drawn, self._first, self._counts)
        self._waiting += len(drawn)
        if self._waiting >= _MOST_WAITING:
            self.sync_state()

    def sync_state(self) -> None:
        if self._counts is None or not self._waiting:
            return
        assert self._draws.alias is not None
        cells = np.flatnonzero(self._counts)
        entry = np.arange(len(self._first)).repeat(
            np.diff(cells.searchsorted(self._first), append=len(cells))
        )
        place, columns = cells - self._first[entry], self._draws.alias.columns
        node = place if columns is None else columns[self._starts[entry] + place]
        keys, masses = entry * self._draws.order.nodes + node, self._counts[cells].astype(float)
        tally.add_masses(self._state, torch.from_numpy(keys), torch.from_numpy(masses))
        if self._draws.excess_rewards is not None:
            rewards = self._draws.excess_rewards[self._starts[entry] + place]
            tally.add_rewards(self._state, *map(torch.from_numpy, (entry, rewards, masses)))
        self._counts[cells], self._waiting = 0, 0


def _model(problem: Problem, replicas: int, batch: int, biased: bool) -> kernels.Model:
    """Return the problem as the plain arrays that the compiled loops read."""
    decoder, one = problem.decoder, Order(problem, 1)
    assert isinstance(decoder, Best)
    rules = [table.rule for table in decoder.tables if isinstance(table.rule, Choice)]
    lanes = 1 if problem.choice is None else problem.start.shape[1]

    def in_lanes(w: Tensor) -> np.ndarray:
        return one.flatten(w.detach()).view(lanes, -1).numpy().copy()

    zeros = torch.zeros_like(problem.start)
    barriers = [rule.bar(q) for rule, q in zip(rules, decoder.split(zeros), strict=True)]
    states = [table.states for table in decoder.tables]
    choices = np.repeat([table.choices for table in decoder.tables], states)
    payout = np.zeros(problem.nodes)
    if decoder.payout is not None:
        payout += decoder.payout.numpy()
    reward = in_lanes(zeros if problem.reward is None else problem.reward)
    barrier = in_lanes(torch.cat([part.reshape(-1) for part in barriers]).view_as(zeros))
    return kernels.Model(
        replicas=replicas,
        batch=batch,
        biased=biased,
        discount=float(decoder.discount),
        scale=0.0 if rules[0].scale is None else rules[0].scale.item(),
        payout=payout,
        reward=reward,
        barrier=barrier,
        barred=reward + barrier,
        starts=np.append(0, choices.cumsum()) if problem.choice is None else choices[:0],
        signs=np.repeat([-1.0 if rule.minimise else 1.0 for rule in rules], states),
    )
