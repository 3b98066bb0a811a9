"""What a search for a steady state has tried, and the error that explains why it found none."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.outline import counted
from faithful_sa.core.parameters import Parameters

Row = dict[str, float]

_CONSTANT = 1e-9  # a residual that varies by less than this share of itself has not moved


@dataclass(eq=False)
class TrialLog:
    """The trials so far.

    Attributes:
        trials: the unknowns and the residuals of each trial that had a solution.
        first_error: that of the first trial that had none.
        piled_up: whether households piled up at the top of the grid in any trial.
    """

    unknowns: Parameters
    trials: list[tuple[np.ndarray, Row]] = field(default_factory=list)
    first_error: Exception | None = None
    piled_up: bool = False

    def described(self, x: np.ndarray) -> str:
        """Return the unknowns' values as text, such as "K = 3.1, r = 0.01"."""
        pairs = zip(self.unknowns.names, x, strict=True)
        return ", ".join(f"{name} = {value:.6g}" for name, value in pairs)

    def failure(self) -> Exception:
        """Return the error to raise if no trial was an equilibrium."""
        if not self.trials:
            start = self.described(self.unknowns.start)
            return ValueError(f"At the start, {start}, and all around it: {self.first_error}")
        points = np.array([x for x, _ in self.trials])
        tried = _ranges(self.unknowns.names, points)
        sentences = [f"No equilibrium was found in {counted(len(points), 'trial')}, with {tried}."]
        for name in self.trials[0][1]:
            residuals = np.array([row[name] for _, row in self.trials])
            if len(points) > 1 and np.ptp(residuals) <= _CONSTANT * abs(residuals).max():
                return ValueError(
                    f"No unknown moves the condition {name!r}: it is {residuals[0]:.6g} with "
                    f"{tried}. A condition is a difference that is to be 0, as in a - K."
                )
            nearest = abs(residuals).argmin()
            sentences.append(
                f"The condition {name!r} {_signs(residuals)}, and came nearest with "
                f"{residuals[nearest]:.3g}, at {self.described(points[nearest])}."
            )
        if self.piled_up:
            sentences.append("At some trials, households piled up at the top of the grid.")
        if self.first_error is not None:
            sentences.append(f"Some trials had no solution: {self.first_error}")
        sentences.append("Check the conditions, the bounds, the grid and the start.")
        return ConvergenceError(" ".join(sentences))


def _ranges(names: Sequence[str], points: np.ndarray) -> str:
    ranges = zip(names, points.min(0), points.max(0), strict=True)
    return " and ".join(f"{name} from {low:.6g} to {high:.6g}" for name, low, high in ranges)


def _signs(residuals: np.ndarray) -> str:
    if residuals.min() > 0:
        return "stayed above 0"
    return "stayed below 0" if residuals.max() < 0 else "changed its sign"
