"""The interface of an expectation."""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor


class Expectation(ABC):
    """The two ends of a backward step: what it reads, and what it hands to the period before."""

    def after_choice(self, u: Any) -> Any:
        """Return w, from what the following period has handed back. By default that is w itself."""
        return u

    @abstractmethod
    def of(self, maximum: Any) -> Tensor:
        """Return the mean of the value of these best choices, which are a `Maximum`."""
