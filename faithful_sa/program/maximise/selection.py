"""Which maximiser a model gets: the first in a list that applies, and whose answer holds up."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor

from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.continuation.spline import Spline
from faithful_sa.program.maximise.base import Maximiser, Maximum, NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import FirstOrderConditions
from faithful_sa.program.maximise.continuous import ByPeriod, ContinuousMaximum
from faithful_sa.program.maximise.listed import Enumeration
from faithful_sa.program.maximise.pointwise import PointwiseMaximiser
from faithful_sa.program.maximise.power_utility.maximiser import PowerUtility
from faithful_sa.program.maximise.search.maximiser import Search

# Faster methods come first. The last one that handles a kind of model must always succeed.
MAXIMISERS: list[type[Maximiser]] = [PowerUtility, FirstOrderConditions, Search, Enumeration]


class FirstApplicable(Maximiser):
    """Tries the `MAXIMISERS` in turn, and notes in the result why the earlier ones did not do.

    Attributes:
        ruled_out: the kinds that have failed on this model and are not tried again, with why.
    """

    name = "the first method that applies"

    def __init__(
        self, continuation: Continuation, ruled_out: Mapping[type[Maximiser], str] | None = None
    ) -> None:
        super().__init__(continuation)
        self.ruled_out = dict(ruled_out or {})
        self._methods = [kind(continuation) for kind in MAXIMISERS if kind.handles(continuation)]

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return True

    def maximise(
        self, w: Any, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> Maximum:
        methods, reason = self._methods, None
        kinds = [type(method) for method in methods]
        if not thorough and near is not None and near.maximiser in kinds:
            # An answer that is not checked can only go on by the method that was.
            methods, reason = methods[kinds.index(near.maximiser) :], near.reason
        for method in methods:
            if self._needs_one_period(method):
                return self._by_period(w)
            try:
                self._require_not_ruled_out(method)
                maximum = method.maximise(w, near, thorough=thorough, precise=precise)
            except NotApplicable as error:
                reason = str(error)
                continue
            maximum.maximiser, maximum.reason = type(method), reason
            return maximum
        raise ValueError(f"No method can make this model's choices, since {reason}.")

    def fixed_point(self, w: Tensor, accuracy: float) -> tuple[Tensor, Maximum] | None:
        reason = None
        for method in self._methods:
            if self._needs_one_period(method):
                break
            try:
                self._require_not_ruled_out(method)
                found = method.fixed_point(w, accuracy)
            except NotApplicable as error:
                reason = self.ruled_out[type(method)] = str(error)
                continue
            if found is not None:
                found[1].maximiser, found[1].reason = type(method), reason
            return found
        return None

    def untried(self) -> type[Maximiser]:
        """Return the first kind that has neither failed nor objected to the declaration."""
        return next(
            type(method)
            for method in self._methods
            if type(method) not in self.ruled_out and method.objection() is None
        )

    def announcement(self, reason: str | None = None) -> str:
        method, reason = self.first(lambda method: True)
        return method.announcement(reason)

    def pointwise(self) -> PointwiseMaximiser:
        """Return the first that can choose at scattered states, as an oracle needs."""
        method, _ = self.first(lambda method: isinstance(method, PointwiseMaximiser))
        assert isinstance(method, PointwiseMaximiser)
        return method

    def first(self, wanted: Callable[[Maximiser], bool]) -> tuple[Maximiser, str | None]:
        """Return the first such method that applies, and why the one before it does not."""
        reason = None
        for method in filter(wanted, self._methods):
            try:
                self._require_not_ruled_out(method)
                method.require_applicable()
            except NotApplicable as error:
                reason = str(error)
                continue
            return method, reason
        raise ValueError(f"No method can make this model's choices, since {reason}.")

    def _require_not_ruled_out(self, method: Maximiser) -> None:
        if (reason := self.ruled_out.get(type(method)) or method.objection()) is not None:
            raise NotApplicable(reason)

    def _needs_one_period(self, method: Maximiser) -> bool:
        has_periods = isinstance(self.continuation, Spline) and self.continuation.grid.has_periods
        return has_periods and not method.takes_all_periods

    def _by_period(self, w: Tensor) -> ByPeriod:
        spline, maxima = self.continuation, []
        for t, of_period in enumerate(w.view(spline.shape).unbind(1)):
            maximum = FirstApplicable(spline.at(t)).maximise(of_period)
            assert isinstance(maximum, ContinuousMaximum)
            maxima.append(maximum)
        return ByPeriod(spline, maxima)
