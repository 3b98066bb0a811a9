"""An infinite horizon by the first-order conditions.

Newton's method moves w and the choices together, so most of its steps evaluate the model once. It
starts on a coarse grid with *rough* choices, which read w's slopes alone. Near the solution it goes
on with precise ones, and then to finer grids. The check against the search comes last.
"""

import math
from dataclasses import replace
from functools import cached_property

import scipy.sparse
from torch import Tensor

from faithful_sa.core.errors import ConvergenceError
from faithful_sa.program.continuation.slope_field import can_couple
from faithful_sa.program.continuation.spline import ACCURACY, ALL, Spline
from faithful_sa.program.maximise.base import Maximum, NotApplicable
from faithful_sa.program.maximise.conditions.maximiser import (
    ConditionsMaximum,
    FirstOrderConditions,
    is_concave,
)
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.points import size
from faithful_sa.program.solve.newton_on_w import FAILED, NEAR, NewtonOnW
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.exact.damped_newton import FLOOR, LinearSolve, Trial, damped_newton

_VALUES, _SLOPES = slice(1), slice(1, None)  # among the layers of w
_COARSENING = 16  # calls cost more than points do, so a few grids far apart are fastest
_CHECKS = 4  # each of which may move some choices to other peaks
# Steps without progress before it gives up. A smooth model hardly has any near its solution.
_PATIENCE, _LITTLE_PATIENCE = 12, 5
_MOST_SEARCHED = 0.05  # of the states: with more, the search alone is faster and surer
_WARM = 1e-5  # a start from another model may be as far off as its residual times the horizon
_TIGHT_SOLVE = 1e-5  # of a linear system: slopes magnify an error in the values about 1,000 times
_MARGIN = 0.1  # a linear solve aims at this share of the accuracy
_STARVING = 1e8  # a factor on w at which next to nothing is spent
_STARVING_STEPS = 3  # in which rough choices get there
_UNSETTLED = "the first-order conditions did not settle, as where the value has kinks or jumps"
_RUINED = (
    "The value is probably −∞: even if next to nothing is spent, paths run down too fast to "
    "the end of the grid at which the reward is −∞. Lower beta, or give a horizon."
)


def solved(stage: Stage, w: Tensor, accuracy: float, near: Maximum | None = None) -> Step:
    """Return the checked step at the fixed point, or raise `NotApplicable`.

    The start w may be 0, for none. `near` has the choices of a similar model whose solution it is.
    """
    checked = NewtonOnW(stage)
    newton = ByConditions(checked.spline)
    trial = newton.unchecked(w, accuracy, near)
    for _ in range(_CHECKS):
        step = stage.backward(trial.details.w, near=trial.details.maximum)
        settled = trial.error < max(FLOOR, accuracy)
        if settled and checked.trial(step).error <= max(3 * trial.error, accuracy):
            assert isinstance(step.maximum, ConditionsMaximum)
            step.maximum.shrink()
            return step
        _require_few_exceptions(step.maximum)
        trial = newton.precisely(step.w, step.maximum, accuracy, _PATIENCE)
        if trial.error > FAILED:
            break
    raise NotApplicable(_UNSETTLED)


class ByConditions(NewtonOnW):
    """Newton's method on one grid. Each choice is only the top of its own peak."""

    def __init__(self, spline: Spline) -> None:
        super().__init__(Stage(spline, FirstOrderConditions(spline, iterating=True)))

    def unchecked(self, w: Tensor, accuracy: float, near: Maximum | None = None) -> Trial:
        """Return the best trial that it reaches. The arguments are those of `solved`."""
        if not isinstance(near, ConditionsMaximum) or near.measures_slopes:
            near = None
        if w.any():
            first = self.trial(self.stage.backward(w, near=near, thorough=False))
            if first.error <= accuracy:
                return first
            if first.error < _WARM:
                return self.precisely(w, first.details.maximum, accuracy)
            return self._from_afar(w, near, accuracy, _WARM)
        if (coarse := self.spline.coarser(coarsening=_COARSENING)) is None:
            return self._from_afar(self.guess(), None, accuracy, NEAR, lookahead=1.0)
        coarser = ByConditions(coarse)
        start = coarser.unchecked(coarser.zero, NEAR)
        w, near = self.spline.resampled(coarse, start.details.w), start.details.maximum
        if start.error <= NEAR or self._search_is_cheap:
            trial = self.precisely(w, near, accuracy)
            if trial.error < NEAR or self._search_is_cheap:
                return trial
        return self._from_afar(w, near, accuracy, NEAR)

    def precisely(
        self, w: Tensor, near: Maximum | None, accuracy: float, patience: int | None = None
    ) -> Trial:
        """Return the best trial of Newton's method with precise choices."""
        if self._slopes_suffice and not self._is_coupled:  # half of the equation can go first
            step = self._newton(w, near, accuracy, True, _SLOPES, patience=patience).details
            w, near = self._with_its_values(step, accuracy), step.maximum
        return self._newton(w, near, accuracy, True, ALL, patience=patience)

    def guess(self) -> Tensor:
        """A w that rises and is concave leads to interior choices, and so saves several steps.

        With several states, it could misjudge their relative worth, which costs far more.
        """
        if len(self.spline.sloped) != 1:
            return super().guess()
        w = self.middling()
        rises = bool((w.view(self.spline.layers, -1)[_SLOPES] > 0).all())
        return w if rises and is_concave(self.spline, w) else super().guess()

    def derivative(self, step: Step, layers: slice) -> scipy.sparse.csr_array:
        assert isinstance(step.maximum, ConditionsMaximum)
        if layers == ALL:
            found = super().derivative(step, layers)
        else:  # this spares the work on the other layers
            found = step.maximum.derivative(True, layers)
        step.maximum.shrink()
        return found

    def _from_afar(
        self,
        w: Tensor,
        near: Maximum | None,
        accuracy: float,
        rough_accuracy: float,
        lookahead: float = math.inf,
    ) -> Trial:
        """Go by rough choices to the `rough_accuracy`, and then by precise ones."""
        layers = _SLOPES if self._slopes_suffice else ALL
        trial = self._newton(w, near, rough_accuracy, False, layers, lookahead)
        step = trial.details
        if trial.error > FAILED:
            if self.falls_without_bound and self._is_ruined(step):
                raise ConvergenceError(_RUINED)
            return trial
        if not self._slopes_suffice:
            return self.precisely(step.w, step.maximum, accuracy)
        # The choices take one more step first, so that they are valued where they are linearised.
        step = self.stage.backward(step.w, near=step.maximum, thorough=False, precise=False)
        return self.precisely(self._with_its_values(step, accuracy), step.maximum, accuracy)

    def _newton(
        self,
        w: Tensor,
        near: Maximum | None,
        accuracy: float,
        precise: bool,
        layers: slice,
        lookahead: float = math.inf,
        patience: int | None = None,
    ) -> Trial:
        def evaluate(w: Tensor, last: Step | None) -> Trial:
            # The choices at a w of 0 are corners, and a worse start than the cube's centre.
            start = last.maximum if last is not None and last.w.any() else near
            step = self.stage.backward(w, near=start, thorough=False, precise=precise)
            trial = self.in_domain(self.trial(step, True, layers))
            return _solved_tightly(trial) if precise and self._is_coupled else trial

        # Several states, or a high power in recursive preferences, magnify small errors in w.
        wary = len(self.spline.sloped) > 1 or not self.spline.preferences.additive
        # Far from the solution, the error of a smooth model can rise for many steps too.
        has_a_way_out = precise and (self._search_is_cheap or accuracy >= NEAR)
        patience = patience or (_LITTLE_PATIENCE if has_a_way_out else _PATIENCE)
        return damped_newton(
            w, evaluate, accuracy, lookahead=lookahead, wary=wary, patience=patience
        )[1]

    def _with_its_values(self, step: Step, accuracy: float) -> Tensor:
        """Return the step's w with the values of its policy, if its choices read no values."""
        # Precise choices magnify any error in the values, so even a start needs them in full.
        trial, accuracy = self.trial(step, layers=_VALUES), min(accuracy, ACCURACY)
        if not accuracy < trial.error < math.inf:
            return step.w
        return step.w + trial.solver(1.0)(trial.residual, _MARGIN * accuracy / trial.error)

    def _is_ruined(self, step: Step) -> bool:
        """Return whether the slopes next to the pole grow for ever, however large they are."""
        spline, w = self.spline, _STARVING * step.w
        for _ in range(_STARVING_STEPS):
            step = self.stage.backward(w, near=step.maximum, thorough=False, precise=False)
        assert spline.pole is not None
        ((name, knots),) = spline.knots.items()
        growth = (self.expectation.over_chains(step.values) / w).view(spline.shape)[1]
        nearest = int((knots - spline.pole.at).abs().argmin())
        return bool(growth.select(list(spline.grid.nodes).index(name), nearest).min() > 1)

    @property
    def _is_coupled(self) -> bool:
        """Whether precise choices read w's values."""
        return can_couple([len(knots) for knots in self.spline.knots.values()])

    @property
    def _search_is_cheap(self) -> bool:
        """Whether to give up early. A search is slow with several choices, and near a pole."""
        return self.spline.intervals.dimension == 1 and not self.falls_without_bound

    @cached_property
    def _slopes_suffice(self) -> bool:
        """Whether the conditions need only w's slopes, as an Euler equation does."""
        model, sloped = self.stage.model, self.spline.sloped
        others = [law for name, law in model.transitions.items() if name not in sloped]
        weights = names_of(model.beta, model.ends, *others, *model.chances.values())
        is_plain = model.preferences.additive and not model.choices and bool(sloped)
        return is_plain and weights.isdisjoint([*sloped, *model.intervals])


def _solved_tightly(trial: Trial) -> Trial:
    """Return the trial with a stricter linear solver, since choices read differences of values."""

    def solver(factor: float) -> LinearSolve:
        solve = trial.solver(factor)
        return lambda residual, _: solve(residual, _TIGHT_SOLVE)

    return replace(trial, solver=solver)


def _require_few_exceptions(maximum: Maximum) -> None:
    """Raise if a search alone would do better. With several choices it is too slow for that."""
    assert isinstance(maximum, ConditionsMaximum)
    count, reason = maximum.exceptions()
    if len(maximum.cube) == 1 and count > _MOST_SEARCHED * size(maximum.grid.cells):
        raise NotApplicable(f"at {count:,} states {reason}")
