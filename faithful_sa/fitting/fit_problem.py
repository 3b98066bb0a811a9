"""A model and a start, checked, with the steps that `fit` takes on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from typing import Any, ClassVar, Generic, Protocol, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from faithful_sa.fitting.bounds.bracket import Bracket
from faithful_sa.fitting.paths import Paths
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import Points, Shape
from faithful_sa.program.model.states import as_points
from faithful_sa.program.program import Program

PROBE_PATHS, PROBE_PERIODS = 32, 16  # of the walk that tells one model from another

Show = Callable[[str, float], None]  # is told what is going on, and the share of it that is done


class TrainingState(Protocol):
    """All that training needs to go on, and all that a file holds of it."""

    format_version: ClassVar[int]

    @property
    def w(self) -> list[Any]:
        """The fit of each period, or one for all."""

    @property
    def history(self) -> list[dict[str, float]]:
        """A row for each step of training so far."""

    def finished(self) -> Self:
        """Return it without what only further training would need."""

    def lengths(self) -> dict[str, int]:
        """Return the number of members in each group of its arrays."""

    def arrays(self) -> dict[str, Tensor]:
        """Return its tensors, by their names in a file."""


class Operators(Protocol):
    """What a `Fit` asks about rows of states that all belong to the period t."""

    paths: Paths

    def v_averaged(
        self, w: Any, t: int, points: Points, draws: int, rng: np.random.Generator
    ) -> Tensor:
        """Return D w, with an unbiased mean over the shocks that the rows lack."""

    def checked_q(self, w: Any, t: int, points: Points) -> Tensor:
        """Return the values of the listed choices on a first axis, or raise at a dead end."""

    def decided(self, w: Any, t: int, points: Points, u: Tensor | None) -> Points:
        """Return the rows with the best choices, or with those that the uniform numbers u draw."""

    def extrapolated(self, w: Any, t: int, points: Points) -> Tensor:
        """Return which rows lie beyond the states that w was fitted on."""


State = TypeVar("State", bound=TrainingState)


class FitProblem(ABC, Generic[State]):
    """There is one subclass for listed choices alone, and one for models with continuous choices.

    Attributes:
        origin: the start, as one row.
        identity: tells this problem from others in a file.
    """

    bellman: Operators

    def __init__(self, model: Declaration, start: Any) -> None:
        self.paths = Paths(model)
        self.origin, shape = as_rows(model, start, "start")
        if len(self.origin) != 1:
            raise ValueError(f"start must be one state, but its values make the shape {shape}.")
        if model.horizon is not None and self.origin["t"] != 0:
            raise ValueError("A fit starts at t = 0. Leave t out of start.")
        self.paths.period.require_possible(self.origin, "start is")
        self.identity: dict[str, Any] = {
            "start": {name: self.origin[name][0].tolist() for name in start},
            "horizon": model.horizon,
        }

    @abstractmethod
    def probe(self) -> list[float]:
        """Return numbers that change with the model or the features."""

    @abstractmethod
    def untrained(self) -> State:
        """Return the state before any training."""

    @abstractmethod
    def restored(self, header: Mapping[str, Any], arrays: Mapping[str, Tensor]) -> State:
        """Return the state that a file holds."""

    @abstractmethod
    def train(self, training: State, effort: float, seed: int, show: Show) -> Iterator[State]:
        """Yield the state after each step of training that remains."""

    @abstractmethod
    def bracket(
        self, training: State, settings: Mapping[str, Any], show: Callable[[float], None]
    ) -> Bracket:
        """Judge a finished fit on fresh paths. `settings` are effort, confidence and seed."""


def as_rows(model: Declaration, given: Any, label: str) -> tuple[Points, Shape]:
    """Return the states that a user gave as rows, and the shape that they had.

    A state that a continuous choice moves keeps its value, even if it has a grid.
    """
    points, shape = as_points(model, given, label, on_grid=False, between=model.sloped)
    return points.plus({}, {name: points[name] for name in model.sloped}), shape


def declaration_of(model: Any) -> Declaration:
    """Return the model's declaration, or refuse by name what `fit` cannot take."""
    if not isinstance(model, Program):
        raise ValueError(f"model must be a Program, not {type(model).__name__}.")
    declared = model.as_declaration()
    declared.probe.warn_if_changed()
    if not declared.preferences.additive:
        raise ValueError(
            f"fit cannot take {type(declared.preferences).__name__} preferences: its bounds "
            "add up rewards along paths. Give each state a grid, and use solve or approximate."
        )
    endless = declared.horizon is None and declared.ends is None
    if endless and isinstance(declared.beta, Tensor) and declared.beta >= 1:
        raise ValueError("beta must be below 1, unless the model has a horizon or ends.")
    return declared


def digest(x: Tensor) -> Tensor:
    """Return a sum in which the place and the sign of each entry count."""
    x = x.nan_to_num(0, 0, 0).reshape(-1)
    return ((x.abs() + x / 2) * torch.linspace(1, 2, len(x), dtype=torch.float64)).sum()
