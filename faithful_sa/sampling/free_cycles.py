"""Judges the cycles of a simulator without discounting, from a sample of its steps."""

from dataclasses import replace

import numpy as np
import torch

from faithful_sa.core.choice import Choice
from faithful_sa.markov.episodes import Episodes
from faithful_sa.sampling.best import Best
from faithful_sa.sampling.problem import Problem
from faithful_sa.sampling.tally import Empirical

_ROUNDING = 1e-9  # a row of the pilot's weights that falls further short of 1 has an ending


def episodes(problem: Problem, pilot: Empirical) -> Episodes | None:
    """Return the episodes of the `pilot`'s problem, or None if the decoder is the user's own.

    A problem with no finite value is refused.
    """
    assert isinstance(problem.decoder, Best)
    if not isinstance(choice := problem.decoder.tables[0].rule, Choice):
        return None
    P, reward = pilot.by_entry(), pilot.reward[0].contiguous()
    ending = P.sum(1).reshape(reward.shape) < 1 - _ROUNDING
    paid = np.asarray((reward != 0) | (pilot.reward_range > 0))
    try:
        return Episodes(P, ending, reward.to(torch.float64), paid, choice)
    except ValueError as error:
        raise ValueError(
            f"{error} This was judged from a sample of the simulator's steps."
        ) from None


def with_rule_of(problem: Problem, found: Episodes) -> Problem:
    """Return the problem with the rule of choice that its cycles call for."""
    assert isinstance(problem.decoder, Best)
    table = problem.decoder.tables[0]._replace(rule=found.rule)
    return replace(problem, decoder=replace(problem.decoder, tables=(table,)))
