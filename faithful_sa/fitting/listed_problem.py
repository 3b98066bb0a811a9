"""A `FitProblem` whose choices all come from lists."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.bellman import Bellman
from faithful_sa.fitting.bounds import tail
from faithful_sa.fitting.bounds.bracket import Bracket, bracket
from faithful_sa.fitting.fit_problem import PROBE_PATHS, PROBE_PERIODS, FitProblem, Show, digest
from faithful_sa.fitting.regressors import Inputs
from faithful_sa.fitting.train.effort import for_training
from faithful_sa.fitting.train.exploration import explore
from faithful_sa.fitting.train.regression import Regression
from faithful_sa.fitting.train.training import Training, train
from faithful_sa.program.model.declaration import Declaration

_EXAMPLE_ROWS = 7  # a number that no vector's length is likely to equal


class ListedProblem(FitProblem[Training]):
    """w is regressed on levels alone, in the form that `features` and `network` ask for."""

    def __init__(
        self, model: Declaration, start: Any, features: Any, network: Any, seed: int
    ) -> None:
        super().__init__(model, start)
        paths = self.paths
        example = paths.begun(self.origin, _EXAMPLE_ROWS, generator(0))
        example = paths.choices.choosing(example, torch.zeros(_EXAMPLE_ROWS, dtype=torch.int64))
        inputs = Inputs(paths, features, example)
        self.bellman: Bellman = Bellman(paths, inputs)
        with _seeded_apart(seed):
            blank = Regression.blank(network, inputs.columns, features is not None, seed)
        self._blank = [blank] * (model.horizon or 1)
        if isinstance(network, torch.nn.Module):
            network = [[name, list(x.shape)] for name, x in blank.network.state_dict().items()]
        self.identity |= {"network": network, "inputs": list(inputs.columns)}

    def probe(self) -> list[float]:
        bellman, paths, rng = self.bellman, self.paths, generator(0)
        start = paths.begun(self.origin, PROBE_PATHS, rng)
        periods, always = bellman.model.horizon or PROBE_PERIODS, torch.ones(PROBE_PATHS)
        sums = torch.zeros(4, dtype=torch.float64)
        for visit in explore(bellman, self._blank, start, periods, always, rng):
            drawn = paths.fresh_draws(rng, PROBE_PATHS)
            after = paths.period.advance(paths.with_noise(visit.points, drawn), drawn)
            rewards = bellman.rewards(paths.choices.with_every_choice(visit.points))
            inputs, terminal = bellman.inputs(visit.points), paths.period.terminal(after)
            sums += torch.stack([digest(x) for x in (rewards, visit.discount, inputs, terminal)])
        return [*sums.tolist(), float(bellman.model.scale or 0)]

    def untrained(self) -> Training:
        return Training(self._blank)

    def restored(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> Training:
        return Training.restored(self._blank[0], header, arrays)

    def train(self, training: Training, effort: float, seed: int, show: Show) -> Iterator[Training]:
        budget = for_training(self.bellman, self._lifetime, effort)
        total = budget.sweeps * len(self._blank)
        for later in train(self.bellman, self.origin, budget, seed, training):
            done = len(later.history)
            show(f"regression {done:,} of {total:,}", done / total)
            yield later

    def bracket(
        self, training: Training, settings: Mapping[str, Any], show: Callable[[float], None]
    ) -> Bracket:
        lifetime = self._lifetime
        return bracket(
            self.bellman, training.w, self.origin, lifetime=lifetime, show=show, **settings
        )

    @cached_property
    def _lifetime(self) -> float:
        return tail.lifetime(self.bellman, self._blank, self.origin)


@contextmanager
def _seeded_apart(seed: int) -> Iterator[None]:
    """A lazy Module draws its weights from torch's global generator, which is put back after."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(int(generator(seed).integers(2**62)))
        yield
