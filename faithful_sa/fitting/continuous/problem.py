"""A `FitProblem` whose model has continuous choices."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.fitting.bounds.bracket import Bracket
from faithful_sa.fitting.continuous.assessment import assess
from faithful_sa.fitting.continuous.bellman import SlopedBellman
from faithful_sa.fitting.continuous.first_paths import RulesOfThumb
from faithful_sa.fitting.continuous.progress import Progress
from faithful_sa.fitting.continuous.training import Trainer
from faithful_sa.fitting.continuous.walks import walk
from faithful_sa.fitting.fit_problem import PROBE_PATHS, PROBE_PERIODS, FitProblem, Show, digest
from faithful_sa.program.model.declaration import Declaration


class ContinuousProblem(FitProblem[Progress]):
    """w is a network that is fitted to its slopes too, and the policy is greedy for it."""

    def __init__(self, model: Declaration, start: Any, features: Any, network: Any) -> None:
        for keyword, given in (("features", features), ("network", network)):
            if given is not None:
                raise ValueError(
                    f"{keyword} cannot go with the Interval {next(iter(model.intervals))!r}: fit "
                    f"then needs w's slopes, and builds its own network. Leave {keyword} out."
                )
        super().__init__(model, start)
        self.bellman: SlopedBellman = SlopedBellman(self.paths)
        self.identity |= {"network": None, "continuous choices": self.bellman.dimension}

    def probe(self) -> list[float]:
        bellman, period, rng = self.bellman, self.paths.period, generator(0)
        start = self.paths.begun(self.origin, PROBE_PATHS, rng)
        decide = RulesOfThumb.spread(bellman, PROBE_PATHS).rule(bellman, PROBE_PATHS, rng)
        sums = torch.zeros(4, dtype=torch.float64)
        for visit in walk(bellman, decide, start, bellman.model.horizon or PROBE_PERIODS, rng):
            decisions = visit.move.decisions
            reward, x = period.reward(bellman.chosen(decisions)), bellman.x_of(decisions)
            parts = (reward, visit.discount, x, period.terminal(visit.after))
            # A random rule may starve, and the size of that one reward must not hide the rest.
            sums += torch.stack([digest(part.asinh()) for part in parts])
        return [*sums.tolist(), float(bellman.model.scale or 0)]

    def untrained(self) -> Progress:
        return Progress()

    def restored(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> Progress:
        return Progress.restored(self.paths.model, header, arrays)

    def train(self, training: Progress, effort: float, seed: int, show: Show) -> Iterator[Progress]:
        return Trainer(self.bellman, self.origin, self._rules, effort, show).run(training, seed)

    def bracket(
        self, training: Progress, settings: Mapping[str, Any], show: Callable[[float], None]
    ) -> Bracket:
        return assess(
            self.bellman,
            training.w,
            self.origin,
            lifetime=self._rules.lifetime,
            last_change=training.history[-1]["change"],
            show=show,
            **settings,
        )

    @cached_property
    def _rules(self) -> RulesOfThumb:
        return RulesOfThumb.best(self.bellman, self.origin)
