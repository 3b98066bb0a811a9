"""The fixed point of a model with intervals: by Newton's method, or backward in time.

The iterate is w itself. Neither the search for a choice nor the interpolation keeps order for
certain, so no bound is proved, and the message gives an estimate in its place.
"""

import math
from functools import cached_property, partial

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Remarks, Scaled
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.progress import working
from faithful_sa.program.continuous import coarseness
from faithful_sa.program.continuous.action_values import IntervalProblem
from faithful_sa.program.continuous.budget import Budget, Unsuited
from faithful_sa.program.continuous.damped import ROUGH, Round, settled
from faithful_sa.program.continuous.endogenous import Endogenous
from faithful_sa.program.continuous.interval_policy import IntervalPolicy, budget_of, maximum
from faithful_sa.program.continuous.marginal_value import euler_solution
from faithful_sa.program.continuous.searched import Maximum, Searched
from faithful_sa.program.grid.transition import sites_of
from faithful_sa.program.recursive.interval_values import RecursiveProblem
from faithful_sa.program.results.edges import remarks
from faithful_sa.solvers.algebra.gauss_seidel import Sites
from faithful_sa.solvers.algebra.sweepable import Sweepable

_ACCURACY = 1e-10  # the residual aimed at, as a share of each entry's size
_FOR_A_START = 1e-5
_HASTY = 1e-3  # a residual above which rough choices will do
_FAILED = 1e-2  # a residual that earns an error
_STRIDE = 3.0
_PLAIN = 100  # iterations before Newton's last try, since its steps may circle a cusp for ever
_EPS = torch.finfo(torch.float64).eps
_RUINED = (
    "The value is probably −∞: nearly all of it comes from paths that run down to the end of the "
    "grid at which the reward is −∞, so the grid decides it. Lower beta, or give a horizon."
)
_OF_THE_GRID = "The grid's own error is apart from that, and model.accuracy estimates it."


class Lasting:
    """A model without a horizon."""

    def __init__(self, problem: IntervalProblem, lifetime: float) -> None:
        self._problem, self._lifetime, self._tracked = problem, lifetime, problem.model.tracked()
        self._budget, self._reason = budget_of(problem)
        self._allowed = _ACCURACY
        self._last: tuple[Tensor, Maximum] | None = None
        self._error = 0.0
        self._settled_on_peaks = False  # whether Newton's method did, with each choice on its peak

    def equation(self) -> Equation:
        return Equation(
            apply=self._apply,
            enter=lambda w: w.double().reshape(-1).clone(),
            export=lambda x: x.view(self._problem.shape),
            jacobian=self._jacobian,
            sift=self._sift,
            search=self._search,
            eager=self._tracked,
            remarks=self._remarks,
        )

    def solved(self, w: Tensor, final: bool = True) -> tuple[Tensor, Maximum]:
        """A search from a start of 0 goes by way of coarser grids.

        Newton's method needs that: on a fine grid, a rough w is not even concave between knots.
        """
        accuracy = _ACCURACY if final else _FOR_A_START
        if self._budget is not None:
            for start in (w, 0 * w) if w.any() else (w,):  # one from other prices may be to blame
                try:
                    return self._by_endogenous_grid(self._budget, start, accuracy)
                except Unsuited as reason:
                    self._reason = str(reason)
            self._budget = None
        if not w.any() and (coarse := self._problem.coarser()) is not None:
            start = torch.zeros(math.prod(coarse.shape), dtype=torch.float64)
            w = self._problem.read(coarse, Lasting(coarse, self._lifetime).solved(start, False)[0])
        return self._by_search(w, accuracy)

    def _search(self, x: Tensor, tol: float) -> Tensor:
        w, found = self.solved(x.double())
        now = self._judged(w, found)
        assert now.size is not None
        error, of_values = now.error, (now.residual / now.size).view(self._problem.shape)[0]
        # Where two peaks nearly tie, a knot may swap them for ever. Each swap makes its slope jump,
        # but hardly moves its value. That earns a warning, and not an error.
        only_swaps = self._settled_on_peaks and of_values.abs().max() < _FAILED / 10
        if not (error < _FAILED or only_swaps):
            raise ConvergenceError(
                f"Newton's method did not settle: the residual is still {error:.1g} of the value. "
                "Check that the value is finite and has no jump, and that the best choices stay "
                "on the grid."
                + " Growth may leave no finite value."
                * (self._problem.model.growth is not None)
            )
        self._last, self._allowed = (w.to(x), found), max(2 * error, _ACCURACY)
        return w.to(x)

    def _by_search(self, w: Tensor, accuracy: float) -> tuple[Tensor, Searched]:
        problem, found, sites = self._problem, None, self._sites
        # Near a pole, a rough choice is worth far less, and Newton's step may overshoot to −∞.
        steep = problem.pole is not None and problem.pole.power < 0
        reach, rounds, careful = math.inf if w.any() else 1.0, 0, steep
        # Rough choices on several axes stick at the kinks of a rough w, unless noise smooths those.
        sticky = len(problem.model.intervals) > 1 and not problem.D.split.whole.noise

        def evaluate(w: Tensor, earlier: Searched | None) -> Round:
            nonlocal rounds, careful
            rounds += 1  # the first choices are far off, and may lie on the wrong peak
            thorough = rounds % 16 == 3 or (sticky and not careful)
            now = self._judged(w, Searched(problem, w, earlier, thorough, careful))
            careful = careful or now.error < _HASTY or rounds > 16
            if now.error > _HASTY:
                now = now._replace(M=partial(self._tamed, now.maximum))
            return now if problem.admits(w) else now._replace(size=torch.full_like(w, 1e-300))

        w, retries = w if w.any() else problem.guess(), 2 if accuracy < _FOR_A_START else 1
        for attempt in range(12):
            w, now = settled(
                w, evaluate, sites, accuracy, found, reach, stride=_STRIDE if steep else math.inf
            )
            found, reach = Searched(problem, w, now.maximum), math.inf
            confirmed = self._judged(w, found).error <= max(3 * now.error, accuracy)
            failed, self._settled_on_peaks = now.error > _FAILED, now.error < ROUGH
            if (failed and attempt >= retries) or (confirmed and careful and not failed):
                break
            careful = True
            for _ in range(_PLAIN if failed and attempt else 0):
                w = w + (now := evaluate(w, now.maximum)).residual
        assert found is not None
        return w, found

    def _by_endogenous_grid(
        self, budget: Budget, w: Tensor, accuracy: float
    ) -> tuple[Tensor, Endogenous]:
        """The slopes have a fixed point of their own, which sets the policy. Its value follows."""
        sites = sites_of(self._problem.grid)
        slopes, found = euler_solution(budget, sites, w.view(2, -1)[1], accuracy)

        def of_values(values: Tensor, _: object) -> Round:
            own = found.with_values(values)
            image = torch.from_numpy(sites.expect(own.values().numpy()))
            size = self._sizes(torch.stack([values.abs().maximum(image.abs()), slopes]))[0]
            return Round(image - values, lambda: own.value_matrix(layers=1), own, size=size)

        downward = torch.from_numpy(sites.place.T[:, ::-1].copy())  # the bottom may be near −∞
        fall = torch.cumulative_trapezoid(slopes[downward], budget.knots.detach().flip(0))
        values = torch.zeros_like(slopes)
        values[downward[:, 1:]] = fall
        values, now = settled(values, of_values, sites, accuracy, linear=True)
        if not now.error < max(ROUGH, accuracy):
            raise Unsuited("the value of its policy did not settle")
        now.maximum.require_best()
        return torch.cat([values, slopes]), now.maximum

    def _judged(self, w: Tensor, found: Maximum) -> Round:
        image = self._problem.onward(found.means()).view(-1)
        sizes = self._sizes(w.abs().maximum(image.abs())).view(-1)
        return Round(image - w, lambda: self._matrix(found), found, size=sizes)

    def _matrix(self, found: Maximum) -> scipy.sparse.csr_array:
        """T's derivative, but for the chain of `_sites`."""
        if isinstance(self._problem, RecursiveProblem):
            return self._problem.onward_matrix(found.means()) @ found.matrix()
        return found.matrix()

    def _tamed(self, found: Maximum) -> scipy.sparse.csr_array:
        """Slopes at a grid's end feed on themselves if a stock near 0 grows faster than 1/β.

        They must then rise until the spline bends, but Newton's own step would lower them.
        """
        problem, matrix, ends = self._problem, self._matrix(found), np.zeros(self._problem.shape)
        for layer, name in zip(ends[1:], problem.sloped, strict=True):
            layer.swapaxes(0, list(problem.grid.nodes).index(name))[[0, -1]] = 1
        gain = ends.ravel() * (matrix @ ends.ravel())
        if gain.max() > 1:  # with this power, a step multiplies them by about 5
            matrix.data /= (gain.clip(1) ** 1.25).repeat(np.diff(matrix.indptr))
        return matrix

    @cached_property
    def _sites(self) -> Sites:
        """Each node's value and slopes are neighbouring sites."""
        place, chain = sites_of(self._problem.grid)
        if isinstance(self._problem, RecursiveProblem):  # risk tilts the chain, site by site
            place, chain = place.reshape(-1, 1), np.ones((1, 1))
        layers = place.size * np.arange(self._problem.shape[0])[:, None]
        return Sites((place[:, None] + layers).reshape(-1, len(chain)), chain)

    def _sizes(self, w: Tensor) -> Tensor:
        """What counts as large for each value and slope. Neither is 0 where it changes its sign."""
        problem = self._problem
        value, *slopes = w.view(problem.shape)
        value, sizes = value + 1e-300, []
        for name, slope in zip(problem.sloped, slopes, strict=True):
            shape = [-1 if other == name else 1 for other in problem.grid.nodes]
            knots, twins = problem.knots[name].detach(), problem.twins[name].abs().view(shape)
            span = torch.gradient(knots)[0] * len(knots) / 4
            if problem.pole is not None:
                span = span.minimum((knots - problem.pole.at.detach()).abs())
            value = value + slope * span.view(shape)
            sizes.append(slope + 16 * _EPS / _ACCURACY * value / twins)
        return torch.stack([value, *sizes]).view(len(sizes) + 1, -1)

    def _maximum(self, x: Tensor) -> Maximum:
        if self._last is None or not torch.equal(self._last[0], x):
            earlier = None if self._last is None else self._last[1]
            with torch.no_grad():
                found = maximum(self._problem, self._budget if x.any() else None, x, earlier)
            self._last = x.detach().clone(), found
        return self._last[1]

    def _apply(self, x: Tensor) -> tuple[Tensor, Tensor]:
        tracked = torch.is_grad_enabled() and (self._tracked or x.requires_grad)
        with torch.set_grad_enabled(tracked):
            found = (
                self._maximum(x.detach()) if self._last is None or not tracked else self._last[1]
            )
            image = (
                self._problem.onward((found.again(x) if tracked else found).means()).view(-1).to(x)
            )
        return image, image

    def _sift(self, x: Tensor, image: Tensor) -> Tensor:
        sizes = self._sizes(x.abs().maximum(image.abs()).double()).view(-1)
        self._error = ((image - x).abs() / sizes).max().item()
        return x.where(
            (image - x).abs() <= max(self._allowed, 8 * torch.finfo(x.dtype).eps) * sizes, image
        )

    def _jacobian(self, point: Point) -> Sweepable:
        with torch.no_grad():
            return Sweepable(self._sites, self._matrix(self._maximum(point.x)))

    def _remarks(self, w: Tensor) -> Remarks:
        found = self._maximum(w.view(-1))
        share = max(self._error, _EPS) * self._lifetime
        claim = f"The solver's error is estimated at {share:.1g} of the value. {_OF_THE_GRID}"
        doubt = (
            f"The solver stopped at a residual of {self._error:.1g} of the value, as it may where "
            "the best choice jumps. A finer grid or taste shocks may help."
        )
        policy = IntervalPolicy(self._problem, w, found)
        doubts = [doubt] * (self._error > ROUGH) + [_RUINED] * self._is_ruined(w.view(-1), found)
        return _remarks(policy, claim, doubts, found, self._reason)

    @torch.no_grad()
    def _is_ruined(self, w: Tensor, found: Maximum) -> bool:
        """Whether most values are mostly made of the rewards at the knots nearest a pole."""
        problem, w = self._problem, w.double()
        if problem.pole is None or problem.pole.power >= 0:
            return False
        ((name, knots),), now = problem.knots.items(), self._judged(w, found)
        nearest = (knots - problem.pole.at).abs().argsort().argsort() < min(3, len(knots) // 8)
        nearest = nearest.view([-1 if other == name else 1 for other in problem.grid.nodes])
        rewards = (w - Sweepable(self._sites, now.M())(w)).view(problem.shape) * nearest
        part = now.solver(self._sites, math.inf)(rewards.view(-1), 1e-4)
        return bool((part / w).view(2, -1)[0].nanmedian() > 0.8)


def backward(problem: IntervalProblem) -> Equation:
    """Its map is constant: it gives the backward pass."""
    tracked, periods, reason = problem.model.tracked(), [], None
    with torch.set_grad_enabled(tracked):
        means = problem.terminal()
        for t in reversed(range(problem.model.horizon or 0)):
            working(f"t = {t}", 1 - t / (problem.model.horizon or 1))
            now = problem.at(t)
            w = now.onward(means)
            found = maximum(now, budget_of(now)[0] if w[1:].any() else None, w)
            periods.append((w, found))
            means = found.means() if t else means
    w = torch.stack([w for w, _ in reversed(periods)], 1).view(problem.shape)
    maxima = [found for _, found in reversed(periods)]
    if all(isinstance(found, Searched) for found in maxima[:-1]):
        reason = budget_of(problem)[1] or "its conditions failed"
    claim = f"It is solved backward, so the solver adds only rounding. {_OF_THE_GRID}"
    nothing = Scaled(1, scipy.sparse.csr_array((w.numel(),) * 2))
    return Equation(
        apply=lambda x: (w.view(-1).to(x),) * 2,
        enter=lambda _: w.detach().view(-1),
        export=lambda x: x.view(problem.shape),
        jacobian=lambda _: nothing,
        eager=tracked,
        remarks=lambda w: _remarks(
            IntervalPolicy(problem, w, *maxima), claim, [], maxima[0], reason
        ),
    )


def _remarks(
    policy: IntervalPolicy, claim: str, doubts: list[str], found: Maximum, reason: str | None
) -> Remarks:
    note = "The choices are by the endogenous grid method, and were checked against a search."
    if isinstance(found, Searched):
        note = (
            f"The choices are by a search, since {reason}."
            if reason
            else "The choices are by a search."
        )
    doubts = [*doubts, *remarks(policy).doubts, *coarseness.doubts(policy)]
    return Remarks([note], doubts, policy, claim)
