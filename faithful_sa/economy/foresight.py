"""An economy's path after news at t = 0, which is foreseen from then on.

The unknowns at all dates are solved for together. The Jacobian is that of the steady state at
which the path ends. It gives the linear path at once, and the steps of Broyden's method.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, ConvergenceError, warn
from faithful_sa.core.memory import require_memory
from faithful_sa.core.noise import generator
from faithful_sa.core.parameters import Parameters
from faithful_sa.economy.news import Jacobians
from faithful_sa.economy.population import warn_of_edges
from faithful_sa.economy.relations import Relation, Relations, Values
from faithful_sa.economy.steady import Row, Steady
from faithful_sa.solvers.derivatives.products import pull

# Shares of the largest move of the unknowns: a step that is not worth taking, and one so short
# that the households' own error may keep it from helping.
_SOLVED, _NOISE = 1e-6, 1e-4
_ROUNDING = 1e-9  # of an unknown's size
_STEPS, _HALVINGS = 40, 6
_SETBACK = 1.5  # the next step may be this much longer, since Broyden's method may need a worse one
_LEAST_START = 0.25  # the smallest share of the linear path that the first guess takes
_SINGULAR = 1e10  # a larger entry of the scaled inverse shows a singular Jacobian
_NUDGE = 1e-5  # of a value's size, for differences
_TESTED_DATES = 7  # an odd number of dates, at which a relation is nudged by steps around its rest
_SLOPE_MARGIN, _VALUE_ROUNDING = 1e-4, 1e-13  # by which a slope may lie outside its differences
_GROWTH = 2  # of the effect of the last dates' conditions, from the path's later half to its start
_LEFT_AT_THE_END = 0.01  # of a value's largest move, from which the path is too short
_STILL = 1e-6  # of a value's size: a smaller move is the solver's error
_INDETERMINATE = (
    "the economy is indeterminate, as where policy hardly answers inflation, or where nothing "
    "fixes an unknown at t = 0"
)


class _Guess(NamedTuple):
    x: Tensor  # the unknowns' paths, end to end
    residual: Tensor
    values: Values
    mean: Callable[[str], Tensor] | None  # the path of any, if the households are moved at all


class _Broyden:
    """Broyden's method on the unknowns' paths, from an approximate `inverse` of their Jacobian.

    Args:
        evaluate: it raises `ValueError` where the economy has no solution. If it takes `shortcuts`,
            the last steps ask it to work thoroughly.
        rest, unit: each entry's level in the last steady state, and what counts as large for it.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor, bool], _Guess],
        inverse: Tensor,
        rest: Tensor,
        unit: Tensor,
        shortcuts: bool,
    ) -> None:
        self._evaluate, self._inverse = evaluate, inverse.clone()
        self._rest, self._unit = rest, unit
        self._shortcuts, self._thoroughly = shortcuts, False
        self._refusal: ValueError | None = None

    def solved(self, linear_move: Tensor) -> _Guess:
        """Return the solution, or raise `ConvergenceError`."""
        here = self._start(linear_move)
        for _ in range(_STEPS):
            if here is None:
                break
            step, move = -self._inverse @ here.residual, self._length(here.x - self._rest)
            noisy = self._length(step) <= _NOISE * move + 10 * _ROUNDING
            if noisy and here.mean and self._shortcuts and not self._thoroughly:
                self._thoroughly = True  # each date's choices are now checked against all others
                here = self._tried(here.x + step)
                continue
            if self._length(step) <= _SOLVED * move + _ROUNDING:
                return here
            new = self._along(here, step, noisy)
            if new is None and noisy:
                return here
            if new is None or new.x.equal(here.x):
                break
            self._update(here, new)
            here = new
        cause = "" if self._refusal is None else f" Some trials had no solution: {self._refusal}"
        raise ConvergenceError(
            "No path was found on which the conditions hold. Try a smaller shock, wider bounds, or "
            f"linear=True.{cause}"
        )

    def _start(self, linear_move: Tensor) -> _Guess | None:
        """Return the longest part of the linear path at which the economy has a solution."""
        # A price that the linear path takes far towards 0 might end on another branch beyond it.
        most = (self._rest / 2 / linear_move).abs().nan_to_num(1).min().clamp(_LEAST_START, 1)
        for share in [*(0.5**k for k in range(_HALVINGS)), 0]:
            if guess := self._tried(self._rest + share * most * linear_move):
                return guess
        return None

    def _along(self, here: _Guess, step: Tensor, noisy: bool) -> _Guess | None:
        """Halve the step until the one that would follow it is short enough."""
        limit = (1 if noisy else _SETBACK) * self._length(step)
        for halvings in range(1 if noisy else _HALVINGS):
            guess = self._tried(here.x + 0.5**halvings * step)
            if guess and self._length(self._inverse @ guess.residual) < limit:
                return guess
        return None

    def _update(self, old: _Guess, new: _Guess) -> None:
        """Change the inverse as little as will make it explain this step."""
        moved, explained = new.x - old.x, self._inverse @ (new.residual - old.residual)
        weights = moved / self._unit**2
        self._inverse.addr_(moved - explained, weights @ self._inverse / (weights @ explained))

    def _tried(self, x: Tensor) -> _Guess | None:
        try:
            return self._evaluate(x, self._thoroughly)
        except ValueError as error:
            self._refusal = error
            return None

    def _length(self, step: Tensor) -> float:
        return (step / self._unit).abs().max().item()


class Foresight:
    """From the steady state `first` to `last`, given the `news`: paths of what is given.

    `start` is the law of the households' nodes at t = 0, if it is not that of `first`.

    Attributes:
        dynamics: those of the households at `last`.
    """

    def __init__(
        self,
        relations: Relations,
        unknowns: Parameters,
        first: Steady,
        last: Steady,
        news: Values,
        jacobians: Jacobians,
        start: Tensor | None = None,
    ) -> None:
        self._relations, self._first, self._last, self._news = relations, first, last, news
        self._unknowns, self._jacobians, self._periods = unknowns, jacobians, jacobians.periods
        self._start, self.dynamics = start, jacobians.dynamics
        self._count = len(relations.unknowns) * self._periods
        require_memory(self._count * self._periods * (len(last.values) + 4), "This path's Jacobian")
        sources = {*relations.unknowns, *news, *(() if start is None else relations.means)}
        self._moving = [name for name in last.values if relations.behind([name]) & sources]
        for name in self._moving:
            if last.values[name].ndim and name not in set(relations.means) - set(relations.read):
                raise ValueError(f"{name} is an array, and a path can move numbers alone.")
        for name, residual in last.residuals.items():
            if residual.ndim:
                raise ValueError(f"The condition {name!r} is an array, and a path needs numbers.")
        self._means = [n for n in self._moving if n in relations.means and not last.values[n].ndim]

    def changes(self) -> Values:
        """Return the changes to first order, where `first` is `last`."""
        known = self._shocks | self._split(self._linear_move[:, None])
        return {n: x[:, 0] for n, x in self._changes(known, self._means, self._start)[0].items()}

    def linear(self) -> Values:
        """Return the levels after those changes."""
        return self._shown({n: self._last.values[n] + x for n, x in self.changes().items()})

    def nonlinear(self, report: Callable[[Row], None]) -> Values:
        """Return the levels on which all conditions hold. `report` is told each one's residual."""
        at_rest = torch.stack([self._last.values[name] for name in self._relations.unknowns])
        bounds = map(torch.tensor, (self._unknowns.low, self._unknowns.high))
        rest, unit, low, high = (
            x.repeat_interleave(self._periods) for x in (at_rest, self._units, *bounds)
        )

        def evaluate(x: Tensor, thoroughly: bool) -> _Guess:
            guess = self._at(x.clamp(low, high), thoroughly)
            largest = guess.residual.view(len(at_rest), -1).abs().amax(1).tolist()
            report(dict(zip(self._relations.conditions, largest, strict=True)))
            return guess

        shortcuts = self.dynamics.takes_shortcuts
        broyden = _Broyden(evaluate, self._inverse, rest, unit, shortcuts)
        return self._finished(broyden.solved(self._linear_move))

    def _finished(self, guess: _Guess) -> Values:
        values = dict(guess.values)
        if guess.mean is not None:
            values |= {name: guess.mean(name) for name in self._means if name not in values}
            warn_of_edges(guess.mean, self._first.population, self._last.population)
        return self._shown(values)

    def _shown(self, values: Values) -> Values:
        """Return the values that can move, with a warning if one has not come to rest."""
        shown = {name: values[name] for name in self._moving if name in values}
        left = {}
        # A derived value settles with its arguments, and may be all noise, as by Walras's law.
        for name, path in ((n, x) for n, x in shown.items() if n not in self._relations.derived):
            first, last = self._first.values[name], self._last.values[name]
            move = (path - last).abs().max().maximum((first - last).abs())
            if move > _STILL * self._last.size(name):
                left[name] = ((path[-1] - last).abs() / move).item()
        if left and left[name := max(left, key=left.__getitem__)] > _LEFT_AT_THE_END:
            warn(
                f"The path is too short to settle: after {self._periods} periods, {name} has "
                f"{left[name]:.0%} of its largest move left. All its values are then off. Give a "
                "longer one. If that does not help, the economy is unstable.",
                AccuracyWarning,
            )
        return shown

    def _at(self, x: Tensor, thoroughly: bool) -> _Guess:
        """Evaluate the economy along these paths of the unknowns."""
        mean = None

        def means(parameters: Values) -> Values:
            nonlocal mean
            prices = {name: path for name, path in parameters.items() if name in self._moving}
            if not prices and self._start is None:
                return {}
            law = self._first.population.law if self._start is None else self._start
            mean = self.dynamics.follow(prices, law, thoroughly, self._periods)
            return {name: mean(name) for name in self._relations.read}

        def apply(relation: Relation, values: Values) -> Tensor:
            arguments = {}
            for word, (name, offset) in relation.arguments.items():
                ends = self._first.values[name], self._last.values[name]
                moves = name in self._moving
                arguments[word] = _shifted(values[name], offset, *ends) if moves else ends[1]
            result = relation(arguments)
            if not result.isfinite().all():
                t = int(result.reshape(-1).isfinite().byte().argmin())
                raise ValueError(f"{relation.label} is NaN or infinite at t = {t}.")
            return result

        values, residuals = self._relations.evaluate(self._news | self._split(x), means, apply)
        return _Guess(x, torch.cat([*residuals.values()]), values, mean)

    def _changes(
        self, known: Values, names: Collection[str], start: Tensor | None = None
    ) -> tuple[Values, Values]:
        """Return the changes in all values and conditions that follow from the `known` ones.

        They are to first order, with a row for each date and a column for each way to move. With
        a `start`, they include the effect of that law at t = 0.
        """
        zero = torch.zeros_like(next(iter(known.values())))

        def means(parameters: Values) -> Values:
            moved = {price: x for price, x in parameters.items() if x.any()}
            changes = {
                name: sum((self._jacobians(name, price) @ x for price, x in moved.items()), zero)
                for name in names
            }
            if start is None:
                return changes
            return {
                n: x + self._jacobians.after_start(n, start)[:, None] for n, x in changes.items()
            }

        def apply(relation: Relation, values: Values) -> Tensor:
            total = zero
            for word, slope in self._slopes(relation).items():
                name, offset = relation.arguments[word]
                if name in values:
                    total = total + slope * _shifted(values[name], offset, zero[0], zero[0])
            return total

        return self._relations.evaluate(known, means, apply)

    @torch.enable_grad()
    def _slopes(self, relation: Relation) -> Values:
        """Return a relation's slope in each argument that moves, at the last steady state."""
        arguments = {
            word: self._last.values[name].clone().requires_grad_(name in self._moving)
            for word, (name, _) in relation.arguments.items()
        }
        result = relation(arguments)
        slopes = {word: pull(result, x) for word, x in arguments.items() if x.requires_grad}
        middle = _TESTED_DATES // 2
        for word, slope in slopes.items():
            step = _NUDGE * self._last.size(relation.arguments[word].name)
            paths = {
                w: x.detach().expand(_TESTED_DATES) if w in slopes else x
                for w, x in arguments.items()
            }
            near = relation(paths | {word: paths[word] + step * torch.arange(-middle, middle + 1)})
            if near.shape != (_TESTED_DATES,) or not near[middle].allclose(result):
                raise ValueError(
                    f"{relation.label} gets whole paths, and must give one number for each date."
                )
            if not slope.isfinite():
                raise ValueError(f"{relation.label} has no finite slope in {word} at rest.")
            sides = near.diff()[middle - 1 : middle + 1] / step
            slack = _SLOPE_MARGIN * sides.abs().max() + _VALUE_ROUNDING * near[middle].abs() / step
            if slope < sides.min() - slack or slope > sides.max() + slack:
                slopes[word] = sides.mean()  # autograd lost some of it, as in torch.tensor(x)
        return slopes

    @cached_property
    def _inverse(self) -> Tensor:
        """The inverse of the Jacobian of the conditions in the unknowns."""
        moves = self._split(torch.eye(self._count, dtype=torch.float64))
        J = torch.cat([*self._changes(moves, self._relations.read)[1].values()])
        # An unknown that acts only with a lag moves nothing at the last dates. It rests there, and
        # some mix of the conditions at those dates goes free in its place.
        resting = (~J.any(0)).view(-1, self._periods).flip(1).cumprod(1).flip(1).bool()
        resting &= ~resting.all(1, keepdim=True)
        late, idle = resting.any(0).repeat(len(resting)), resting.view(-1).nonzero()[:, 0]
        mix = torch.from_numpy(generator(0).uniform(1, 2, (len(J), len(idle))))
        J[:, idle] = mix * late[:, None] * J.abs().amax(1, keepdim=True)
        rows = J.abs().amax(1, keepdim=True)
        columns = (J / rows).abs().amax(0)
        inverse, _ = torch.linalg.inv_ex(J / rows / columns)
        if not inverse.abs().max() < _SINGULAR:
            raise ValueError(
                "The conditions do not fix the unknowns at every date. A state's mean at t = 0 is "
                "set already, so a condition on it alone cannot hold then: put it on the choice. "
                "A calibration holds only at rest: give its result, and drop its condition. "
                f"Or {_INDETERMINATE}."
            )
        # Where one path alone is bounded, what happens at the end fades towards the start.
        blocks, quarter = resting.shape * 2, -(-self._periods // 4)
        effect_of_end = inverse.view(blocks)[..., -quarter:].abs().amax((0, 2, 3))
        if effect_of_end[:quarter].max() > _GROWTH * effect_of_end[self._periods // 2 :].max():
            warn(
                "The start of this path rests on where it is cut off, so its values mean little. "
                f"Either it is far too short, or {_INDETERMINATE}.",
                AccuracyWarning,
            )
        return (inverse / columns[:, None] / rows.T).index_fill_(0, idle, 0)

    @cached_property
    def _shocks(self) -> Values:
        return {
            name: (path - self._last.values[name])[:, None] for name, path in self._news.items()
        }

    @cached_property
    def _linear_move(self) -> Tensor:
        """The unknowns' move to first order, if the economy begins at the last steady state."""
        residuals = self._changes(self._shocks, self._relations.read, self._start)[1]
        return -self._inverse @ torch.cat([*residuals.values()])[:, 0]

    @cached_property
    def _units(self) -> Tensor:
        """What counts as large for each unknown."""
        moves = self._split(self._linear_move)
        sizes = [
            self._last.size(n) + self._first.values[n].abs() + x.abs().max()
            for n, x in moves.items()
        ]
        return torch.stack(sizes)

    def _split(self, x: Tensor) -> Values:
        return dict(zip(self._relations.unknowns, x.split(self._periods), strict=True))


def _shifted(path: Tensor, offset: int, before: Tensor, after: Tensor) -> Tensor:
    """Return the path `offset` periods on, with what comes `before` it and `after` it."""
    if offset == 0:
        return path
    first, last = (x.expand(abs(offset), *path.shape[1:]) for x in (before, after))
    return torch.cat([first, path, last])[abs(offset) + offset :][: len(path)]
