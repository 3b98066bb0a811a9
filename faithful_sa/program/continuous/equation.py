"""The fixed point of a model with intervals: by Newton's method, or backward in time.

The iterate is w itself. Neither the search for a choice nor the interpolation keeps order for
certain, so no bound is proved, and the message gives an estimate in its place.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Remarks, Scaled
from faithful_sa.core.errors import ConvergenceError
from faithful_sa.core.progress import working
from faithful_sa.program.continuous.endogenous import Budget, Endogenous, Unsuited
from faithful_sa.program.continuous.policy import IntervalPolicy, budget_of, maximum
from faithful_sa.program.continuous.problem import IntervalProblem
from faithful_sa.program.continuous.searched import Maximum, Searched
from faithful_sa.program.grid.transition import exogenous_matrix
from faithful_sa.program.results.edges import remarks
from faithful_sa.solvers.algebra.coarse import solve_by_groups

_ROUNDS = 150
_ACCURACY = 1e-10  # the residual aimed at, as a share of each entry's size
_FOR_A_START = 1e-5
_ROUGH, _FAILED = 1e-6, 1e-2  # residuals that earn a warning, and an error
_GROUPS = 300  # of nodes, in the coarse copy of a linear system
_EPS = torch.finfo(torch.float64).eps
_OF_THE_GRID = "The grid's own error is apart from that, and model.accuracy estimates it."


class _Round(NamedTuple):
    """What one application of a map to x tells."""

    residual: Tensor
    size: Tensor  # by which each entry of that is judged
    jacobian: Callable[[], scipy.sparse.csr_array]
    maximum: Any

    @property
    def error(self) -> float:
        return (self.residual / self.size).abs().max().nan_to_num(math.inf, math.inf).item()


def _newton(
    x: Tensor,
    evaluate: Callable[[Tensor, Any], _Round],
    groups: np.ndarray,
    accuracy: float,
    earlier: Any = None,
    reach: float = 1.0,
) -> tuple[Tensor, _Round]:
    """Each step goes about as far as `reach` plain ones would, which grows while all goes well."""
    now, record, stalled = evaluate(x, earlier), math.inf, 0
    best = x, now
    for k in range(_ROUNDS):
        record, stalled, best = (
            (now.error, 0, (x, now)) if now.error < 0.9 * record else (record, stalled + 1, best)
        )
        if record <= accuracy or stalled > (2 if record < _ROUGH else 25):
            break
        working(f"Newton's step {k + 1}, residual {now.error:.1g}", 0.0)
        step = now.residual
        if reach > 1:
            scaling = scipy.sparse.diags_array(now.size.numpy())
            J = (
                (1 - 1 / reach)
                * scipy.sparse.diags_array(1 / now.size.numpy())
                @ now.jacobian()
                @ scaling
            )
            rtol = min(max(min(now.error, 1e-3), 0.1 * accuracy / now.error), 0.1)
            step = now.size * solve_by_groups(J.tocsr(), now.residual / now.size, groups, rtol).d
        try:
            new = evaluate(x + step, now.maximum)
        except Unsuited:
            if reach == 1:
                raise
            new = None
        if reach > 1 and (new is None or not new.error < max(3 * now.error, 0.3)):
            reach = max(min(reach, 1e3) / 16, 1)
        elif new is not None:
            reach = reach * (8 if new.error < now.error or reach < 8 else 0.5) / (1 + stalled)
            x, now, reach = (
                x + step,
                new,
                max(reach, 1) if new.error > 1e-3 or stalled else math.inf,
            )
    return best


class Lasting:
    """A model without a horizon."""

    def __init__(self, problem: IntervalProblem, lifetime: float) -> None:
        self._problem, self._lifetime, self._tracked = problem, lifetime, problem.model.tracked()
        self._budget, self._reason = budget_of(problem)
        self._P, self._allowed = exogenous_matrix(problem.grid), _ACCURACY
        self._last: tuple[Tensor, Maximum] | None = None
        self._error = 0.0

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
        """From a start of 0, by way of coarser grids.

        Newton's method needs that: on a fine grid, a rough w is not even concave between knots.
        """
        if not w.any() and (coarse := self._problem.coarser()) is not None:
            start = torch.zeros(math.prod(coarse.shape), dtype=torch.float64)
            w = self._problem.read(coarse, Lasting(coarse, self._lifetime).solved(start, False)[0])
        accuracy = _ACCURACY if final else _FOR_A_START
        if self._budget is not None:
            try:
                return self._by_endogenous_grid(self._budget, w, accuracy)
            except Unsuited as reason:
                self._budget, self._reason = None, str(reason)
        return self._by_search(w, accuracy)

    def _search(self, x: Tensor, tol: float) -> Tensor:
        w, found = self.solved(x.double())
        error = self._judged(w, found).error
        if not error < _FAILED:
            raise ConvergenceError(
                f"Newton's method did not settle: the residual is still {error:.1g} of the value. "
                "Check that the value is finite, and that the best choices stay on the grid."
            )
        self._last, self._allowed = (w.to(x), found), max(2 * error, _ACCURACY)
        return w.to(x)

    def _by_search(self, w: Tensor, accuracy: float) -> tuple[Tensor, Searched]:
        problem, found, groups = self._problem, None, self._groups(self._problem.shape[0])
        reach, rounds = math.inf if w.any() else 1.0, 0

        def evaluate(w: Tensor, earlier: Searched | None) -> _Round:
            nonlocal rounds
            rounds += 1  # the first choices are far off, and may lie on the wrong peak
            return self._judged(w, Searched(problem, w, earlier, thorough=rounds % 16 == 3))

        for _ in range(12):
            w, now = _newton(w, evaluate, groups, accuracy, found, reach)
            found, reach = Searched(problem, w, now.maximum), math.inf
            if self._judged(w, found).error <= max(3 * now.error, accuracy) or now.error > _FAILED:
                break
        assert found is not None
        return w, found

    def _by_endogenous_grid(
        self, budget: Budget, w: Tensor, accuracy: float
    ) -> tuple[Tensor, Endogenous]:
        (values, slopes), P, groups = w.view(2, -1), self._P, self._groups(1)
        warm = bool((slopes > 0).all())

        def onward(x: Tensor) -> Tensor:
            return torch.from_numpy(P @ x.numpy())

        def of_slopes(logs: Tensor, earlier: Endogenous | None) -> _Round:
            found = Endogenous(budget, torch.stack([values, logs.exp()]), earlier)
            image = onward(found.slopes())

            def jacobian() -> scipy.sparse.csr_array:
                left, right = (scipy.sparse.diags_array(x.numpy()) for x in (1 / image, logs.exp()))
                return left @ P @ (found.slope_matrix() @ right)

            return _Round(image.log() - logs, torch.ones_like(logs), jacobian, found)

        def of_values(values: Tensor, _: None) -> _Round:
            w = torch.stack([values, slopes])
            image = onward(found.values(w))
            size = self._sizes(w.abs().maximum(torch.stack([image, slopes]).abs()))[0]
            return _Round(
                image - values, size, lambda: P @ found.value_matrix(w)[:, : len(values)], None
            )

        slopes = slopes if warm else onward(budget.by_node(budget.first_slopes()))
        logs, now = _newton(
            slopes.log(), of_slopes, groups, accuracy, reach=math.inf if warm else 8.0
        )
        if not now.error < max(_ROUGH, accuracy):
            raise Unsuited("its iteration did not settle")
        found, slopes = now.maximum, logs.exp()
        values, now = _newton(values, of_values, groups, accuracy, reach=math.inf)
        if not now.error < max(_ROUGH, accuracy):
            raise Unsuited("the value of its policy did not settle")
        w = torch.stack([values, slopes])
        if accuracy < _FOR_A_START:
            found.require_best(w)
        return w.view(-1), Endogenous(budget, w, found)

    def _judged(self, w: Tensor, found: Maximum) -> _Round:
        image = self._problem.onward(found.means()).view(-1)

        def jacobian() -> scipy.sparse.csr_array:
            return (
                scipy.sparse.block_diag([self._P] * self._problem.shape[0], "csr") @ found.matrix()
            )

        return _Round(
            image - w, self._sizes(w.abs().maximum(image.abs())).view(-1), jacobian, found
        )

    def _sizes(self, w: Tensor) -> Tensor:
        """What counts as large for each value and slope. Neither is 0 where it changes its sign."""
        problem = self._problem
        value, *slopes = w.view(problem.shape)
        value, sizes = (
            value + 1e-3 * value.median() * (value < 1e-3 * value.mean()).all() + 1e-300,
            [],
        )
        for name, slope in zip(problem.sloped, slopes, strict=True):
            shape = [-1 if other == name else 1 for other in problem.grid.nodes]
            knots, twins = problem.knots[name].detach(), problem.twins[name].abs().view(shape)
            value = value + slope * torch.gradient(knots)[0].view(shape) * len(knots) / 4
            sizes.append(slope + 16 * _EPS / _ACCURACY * value / twins)
        return torch.stack([value, *sizes]).view(len(sizes) + 1, -1)

    def _groups(self, layers: int) -> np.ndarray:
        """Neighbours along the sloped states go together."""
        nodes, sloped = self._problem.grid.nodes, self._problem.sloped
        room = _GROUPS / layers / math.prod(n for name, n in nodes.items() if name not in sloped)
        each, group = max(int(room ** (1 / max(len(sloped), 1))), 1), np.arange(layers)
        for name, length in nodes.items():
            count = min(each, length) if name in sloped else length
            group = group[..., None] * count + np.arange(length) * count // length
        return group.reshape(-1)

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

    def _jacobian(self, point: Point) -> Scaled:
        with torch.no_grad():
            return Scaled(
                1,
                self._judged(point.x.double(), self._maximum(point.x)).jacobian().sorted_indices(),
            )

    def _remarks(self, w: Tensor) -> Remarks:
        found = self._maximum(w.view(-1))
        share = max(self._error, _EPS) * self._lifetime
        claim = f"The solver's error is estimated at {share:.1g} of the value. {_OF_THE_GRID}"
        doubt = (
            f"The solver stopped at a residual of {self._error:.1g} of the value, as it may where "
            "the best choice jumps. A finer grid or taste shocks may help."
        )
        policy = IntervalPolicy(self._problem, w, found)
        return _remarks(policy, claim, [doubt] * (self._error > _ROUGH), found, self._reason)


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
    return Remarks([note], [*doubts, *remarks(policy).doubts], policy, claim)
