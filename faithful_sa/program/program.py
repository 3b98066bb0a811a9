"""A dynamic program, declared by its variables and functions."""

import math
from collections.abc import Callable, Mapping
from copy import copy
from functools import cached_property, partial
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from faithful_sa.core.autograd_mode import methods_outside_inference_mode
from faithful_sa.core.equation import Equation
from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.inputs import Array, operand, refuse_entries, require_finite
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline, counted
from faithful_sa.core.results import Estimate, Solution, is_a_results_v, policy_of
from faithful_sa.core.system import System
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.expectation.summed import Summed
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.following import following
from faithful_sa.program.model.simulation import simulate
from faithful_sa.program.model.states import as_points, as_states
from faithful_sa.program.preferences import Preferences
from faithful_sa.program.results.accuracy import accuracy, error_of_means
from faithful_sa.program.results.cross_section import CrossSection, first_states
from faithful_sa.program.results.description import description
from faithful_sa.program.results.distribution import distribution, means
from faithful_sa.program.results.euler import euler_errors
from faithful_sa.program.results.likelihood import log_probabilities
from faithful_sa.program.results.result_table import table
from faithful_sa.program.sample.biased import BiasedOracle
from faithful_sa.program.sample.selection import unbiased_oracle
from faithful_sa.program.solve.checks import require_full_pass
from faithful_sa.program.solve.equation import equation_of
from faithful_sa.program.solve.gridded import Gridded
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage
from faithful_sa.solvers.exact.solve import solve

if TYPE_CHECKING:
    import pandas as pd

Formula = Callable[..., Array]


@methods_outside_inference_mode
class Program(FixedParameters, System):
    """A dynamic program, declared by its variables and by functions of their names.

    The functions get tensors that broadcast. The axes of v are `t` if there is a horizon, then the
    states, then the finite shocks. w is the expected value after the choice; `print` shows its
    axes. The methods that take w also take a result.

    Args:
        states: for each name, a sorted grid, a list of text, a `Markov` or a `Continuous`.
        choices: for each name, its values, which are numbers or text; or an `Interval`.
        shocks: drawn afresh each period, and seen before the choice. Each is `(values, weights)`,
            or a distribution from torch or SciPy. The values may be rows of vectors, and the
            weights a function of what is known by then.
        noise: the same, but drawn after the choice.
        derived: functions by name, whose results other functions may take, such as consumption.
        parameters: numbers or tensors by name, which functions may take and `given` may change.
        reward: a function. What it gives at an infeasible choice is ignored.
        feasible: a function that is true where a choice is allowed. It cannot take noise.
        possible: a function of the states and `t`. Where it is false nothing is computed, and v is
            NaN. It is an error if a feasible choice can lead there.
        transitions: for each state that is not `Markov`, a function for its next value. One between
            grid points is shared between its neighbours.
        beta: the discount, a number or a function.
        ends: a function that is true where nothing follows, or gives the chance of that.
        horizon, terminal: the number of periods, and the value after the last: a number or a
            function. With a horizon, functions may take `t`, from 0.
        taste_shock_scale: a σ > 0 adds a Gumbel shock of that scale to each choice's value, which
            makes the choice a logit. It may be a function of parameters.
        preferences: `EpsteinZin` or `RiskSensitive`, in place of a sum of discounted rewards. w is
            then the certainty equivalent of v at the next states.

    >>> import faithful_sa as fsa
    >>> search = fsa.Program(
    ...     shocks={"wage": ([1.0, 3.0], [0.5, 0.5])},
    ...     choices={"accept": [0, 1]},
    ...     reward=lambda wage, accept: accept * wage / (1 - 0.5),
    ...     ends=lambda accept: accept == 1,
    ...     beta=0.5,
    ... )
    >>> fsa.solve(search).v.round(decimals=6).tolist()
    [2.0, 6.0]
    """

    @fixes()
    def __init__(
        self,
        *,
        states: Mapping[str, Any] | None = None,
        choices: Mapping[str, Any] | None = None,
        shocks: Mapping[str, Any] | None = None,
        noise: Mapping[str, Any] | None = None,
        derived: Mapping[str, Formula] | None = None,
        parameters: Mapping[str, Array] | None = None,
        reward: Formula,
        feasible: Formula | None = None,
        possible: Formula | None = None,
        transitions: Mapping[str, Formula] | None = None,
        beta: float | Tensor | Formula,
        ends: Formula | None = None,
        horizon: int | None = None,
        terminal: float | Tensor | Formula | None = None,
        taste_shock_scale: float | Tensor | Formula = 0.0,
        preferences: Preferences | None = None,
    ) -> None:
        arguments = {name: x for name, x in locals().items() if name not in ("self", "__class__")}
        self._model = Declaration(SimpleNamespace(**arguments))
        start = torch.zeros(1, dtype=torch.float64)
        if not self._model.continuous("state"):
            start = start.new_full(self._continuation.shape, self._on_grid.guess)
        super().__init__(start=start)
        del self.modulus, self.decoder_modulus  # they depend on the parameters: see below

    @cached_property
    def modulus(self) -> float | None:  # type: ignore[override]
        """The largest β, if that is below 1."""
        if self._model.continuous("state") or not self._model.preferences.has_modulus:
            return None
        largest = self._on_grid.discounting.largest_beta
        return largest if largest < 1 else None

    @cached_property
    def decoder_modulus(self) -> float:  # type: ignore[override]
        """The largest β if D discounts w, and else 1. Under `EpsteinZin` none is known."""
        if not self._model.preferences.has_modulus:
            return math.inf
        if self._model.continuous("state") or self._continuation.split.first.discount.beta is None:
            return 1.0
        return self._on_grid.discounting.largest_beta

    def given(self, /, **parameters: Array) -> Self:
        """A copy with other values of some `parameters`. It is checked when it is first used.

        It serves `maximum_likelihood` as its `make`.
        """
        other = copy(self)
        for name in ("_on_grid", "modulus", "decoder_modulus"):
            vars(other).pop(name, None)
        vars(other)["_model"] = self._model.given(parameters)
        return other

    def following(self, policy: Mapping[str, Any]) -> "Program":
        """The model in which a given policy makes the choices. They become derived values.

        Args:
            policy: for each choice, a function, or an array shaped like v, or a Series with the
                index of `table`. A choice that is left out is still made at its best.
        """
        return Program(**vars(following(self._model, policy)))

    def encode(self, v: Array) -> Tensor:
        """E v: the expected value after the choice."""
        self._refuse_intervals("encode", "w holds slopes, which v does not. Use T")
        grid, expectation = self._continuation.grid, Summed(self._continuation)
        if grid.drawn and not self._model.preferences.additive:
            raise ValueError(
                f"encode needs the risk in {', '.join(grid.drawn)}, but v is a mean over that."
            )
        return _each(
            lambda v: expectation.encode(grid.packed(v)), v, self._shape, self.start.shape, "v"
        )

    def decode(self, w: Array) -> Tensor:
        """D w. Continuous shocks are averaged out over fixed Sobol points."""
        require_full_pass(self._continuation)
        stage = Stage(self._continuation)
        return _each(lambda w: Policy(stage, w).values(w), w, self.start.shape, self._shape, "w")

    def T(self, w: Array) -> Tensor:
        """T w = E(D w)."""
        if not self._model.intervals:
            return super().T(w)
        stage, shape = Stage(self._continuation), self.start.shape
        return _each(
            lambda w: stage.expectation.over_chains(Policy(stage, w).node_values()),
            w,
            shape,
            shape,
            "w",
        )

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """T̂, the mean of `batch` draws for each entry of w. It is unbiased.

        Under recursive preferences it iterates on a rescaled power or exponential of w.
        """
        self._model.probe.warn_if_changed()
        stage, exact = Stage(self._continuation), None if self._model.only_drawn else self.T
        return unbiased_oracle(stage, self.start, exact, batch, stratified)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Ŝ, which iterates on v and has its draws inside the max. It is biased upward."""
        self._refuse_intervals("biased_oracle", "it iterates on v, without slopes. Use oracle")
        self._model.probe.warn_if_changed()
        require_full_pass(self._continuation)
        stage, exact = Stage(self._continuation), None if self._model.only_drawn else self.S
        return BiasedOracle(stage, self.start.reshape(-1)[0].item(), exact, batch, stratified)

    def policy(self, w: Array, *, at: Mapping[str, Array] | None = None) -> dict[str, Any]:
        """Each choice's best value and each derived value, shaped like v.

        Over continuous shocks and over noise they are means. Text comes as a NumPy array. Derived
        values and choices from an `Interval` have their gradients.

        Args:
            at: in place of the grid, values of each state and shock, and of `t`, which is 0 by
                default. They broadcast. A state with a transition may lie between its points.
                The results have gradients in such a state, which gives a propensity to consume.
        """
        policy, variables = self._policy(w, everywhere=at is None), self._model.variables
        if at is None:
            found = {name: policy.grid.shown(x) for name, x in policy.choices().items()}
        else:
            rows, shape = as_states(self._model, at, "at")
            policy.grid.period.require_possible(rows, "at has")
            found = {n: x.reshape(shape + x.shape[1:]) for n, x in policy.choices_at(rows).items()}
        return {n: variables[n].shows(x) if variables[n].labels else x for n, x in found.items()}

    def accuracy(self, w: Array) -> "pd.DataFrame":
        """The grid's own error in v, each choice and each derived value: its `mean` and its `max`.

        They are absolute errors over the grid's points, estimated by a solve on finer grids. Values
        that were declared as integers or as text are not refined, nor are Markov states, shocks
        and noise, nor short lists.
        """
        return accuracy(self._policy(w), _solved)

    def euler_errors(self, w: Array) -> Tensor:
        """The relative gap between a continuous choice's marginal gain and its marginal cost.

        It is taken midway between grid points, so v's axes are one shorter for each state that an
        `Interval` moves. It is the largest over the intervals that affect the future, and NaN
        where bounds bind them all.
        Divide it by the relative risk aversion for the error in consumption.
        """
        return euler_errors(self._policy(w))

    def action_values(self, w: Array) -> Tensor:
        """The axes are those of v, and then one for each finite choice. Infeasible is −∞."""
        return self._by_choice(self._policy(w).action_values())

    def choice_probabilities(self, w: Array) -> Tensor:
        """The axes are those of v, and then one for each finite choice."""
        return self._by_choice(self._policy(w).probabilities())

    def log_choice_probabilities(self, w: Array, index: Mapping[str, Array]) -> Tensor:
        """log P(choice | state) at some points, with its gradient, and without the full table.

        Args:
            index: for `t`, each state and each choice, positions among its values, which are in
                `as_declaration().values`. They broadcast. A shock that is left out is averaged out.
        """
        self._refuse_intervals("A likelihood", "it has no density. List its values, or use means")
        return log_probabilities(self._continuation, self._checked(w).double().reshape(-1), index)

    def distribution(self, w: Array, *, entrants: Array | None = None) -> Tensor:
        """The stationary distribution under the best choices, shaped like v, with its gradient.

        Args:
            entrants: the weights of the states in which paths start, and in which a newcomer
                replaces whoever leaves: an array with an axis for each state, or a labelled Series.
                It is needed if the process can end, has a horizon, or has permanent types.
        """
        self._model.probe.warn_if_changed()
        return distribution(self._policy(w), entrants)

    def means(self, w: Array, *, entrants: Array | None = None) -> dict[str, Tensor]:
        """The mean under `distribution` of each variable that is not text, with its gradient.

        It warns if a state's grid is so coarse that it moves a mean by several percent.

        Args:
            entrants: as in `distribution`.
        """
        self._model.probe.warn_if_changed()
        return means(self._policy(w), entrants)

    def cross_section(self, w: Array, *, entrants: Array | None = None) -> CrossSection:
        """The households under `distribution`, with their inequality, profiles and welfare.

        It warns of a coarse grid, as `means` does.

        Args:
            entrants: as in `distribution`.
        """
        self._model.probe.warn_if_changed()
        policy = self._policy(w)
        return CrossSection(
            policy,
            values=partial(policy.values, policy.w.view(self.start.shape)),
            mass=distribution(policy, entrants, for_means=True),
            errors=partial(error_of_means, policy, entrants, _solved),
        )

    def simulate(
        self,
        w: Array,
        *,
        start: Mapping[str, Array] | CrossSection | None = None,
        periods: int | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> "pd.DataFrame":
        """Paths under the best choices: a row for each `path` and `t`, with the `reward`.

        Args:
            start: for each state, one value or one a path. The nearest grid point is taken, but a
                state that an `Interval` moves stays off the grid. Or a `cross_section`, from which
                each path draws its first state, and its first `t` if there is a horizon.
            periods: the horizon by default. A path stops sooner where the process ends.
            paths, seed: how many, and their seed.
        """
        self._model.probe.warn_if_changed()
        policy = self._policy(w, everywhere=False)
        given, sloped = {} if start is None else start, self._model.sloped
        if isinstance(given, CrossSection):
            first = first_states(given, policy.grid, paths, seed)
        else:
            first, _ = as_points(self._model, given, "start", on_grid=True, between=sloped)
        period = policy.grid.period.off_grid(sloped)
        return simulate(period, policy.choose, first, periods, paths, seed)

    def table(self, result: Solution | Estimate) -> "pd.DataFrame":
        """A DataFrame by the axes of v, with `v`, any `lower` and `upper`, and all of `policy`."""
        return table(self._continuation.grid, result, self._policy)

    def as_declaration(self) -> Declaration:
        """Its variables and functions, checked, for methods that need no grid."""
        return self._model

    def as_equation(self) -> Equation:
        gridded = self._on_grid
        self._model.probe.warn_if_changed()
        if torch.is_grad_enabled():
            self._model.slope_faults.report(self._model.parameters)
        if names := self._model.only_drawn:
            raise ValueError(
                f"solve cannot sum over {', '.join(names)}: the outcomes are too many to list. "
                "Either draw them, with approximate(model.oracle(), ...), or give each as "
                "(values, weights), such as normal_quadrature makes."
            )
        require_full_pass(gridded.continuation)
        return equation_of(gridded.stage(), gridded.wide)

    def outline(self) -> Outline:
        model = self._model
        axes = {} if model.continuous("state") else self._continuation.grid.axes
        return Outline(
            axes=axes,
            facts=self._facts(),
            decide=self._decisions,
            labels={name: model.labels(name) for name in axes},
            options={n: x.labels for n, x in model.variables.items() if x.labels and n not in axes},
        )

    def __repr__(self) -> str:
        model = self._model
        if model.continuous("state"):
            sizes = {
                n: f" ({model.variables[n].shape[0]} continuous)" for n in model.continuous("state")
            }
            states = ", ".join(name + sizes.get(name, "") for name in model.states)
            lines = [f"states: {states}", "There is no grid, so w is a function. Use fit."]
        else:
            lines = description(self._continuation)
        if model.parameters:
            texts = (
                f"{n} of shape {tuple(x.shape)}" if x.ndim else f"{n} = {x.item():.6g}"
                for n, x in model.parameters.items()
            )
            lines.insert(0, f"parameters: {', '.join(texts)}")
        chosen = (
            f"choose {', '.join(model.declared.choices)}" if model.declared.choices else "no choice"
        )
        return "\n  ".join([f"Program: {', '.join([chosen, *self.outline().facts])}", *lines])

    @cached_property
    def _on_grid(self) -> Gridded:
        return Gridded.of(self._model)

    @property
    def _continuation(self) -> OnGrid:
        return self._on_grid.continuation

    @property
    def _shape(self) -> tuple[int, ...]:
        """The shape of v."""
        return tuple(self._continuation.grid.axes.values())

    def _facts(self) -> tuple[str, ...]:
        """Return the phrases that follow the choices in the first line of `print`."""
        model, facts = self._model, []
        if isinstance(model.beta, Tensor):
            facts.append(f"β = {model.beta.item():.10g}")
        elif not model.continuous("state"):
            _, largest, radius = self._on_grid.discounting
            facts.append(f"β up to {largest:.6g}")
            if radius is not None:
                facts.append(f"spectral radius {radius:.6g}")
        if model.horizon is not None:
            facts.append(counted(model.horizon, "period"))
        if not model.preferences.additive:
            facts.append(str(model.preferences))
        if model.scale is not None:
            facts.append(f"taste shocks of scale {model.scale.item():g}")
        if model.ends is not None:
            facts.append("it can end")
        return tuple(facts)

    def _refuse_intervals(self, what: str, why: str) -> None:
        for name in self._model.intervals:
            raise ValueError(f"{what} cannot go with the Interval {name!r}: {why}.")

    def _by_choice(self, table: Tensor) -> Tensor:
        return table.view((*self._shape, *self._continuation.grid.choices.values()))

    def _decisions(self, w: Tensor) -> dict[str, Tensor]:
        """`policy` in numbers, to be stored. Text is by its position, and −1 where v is NaN."""
        policy, variables, found = self._policy(w), self._model.variables, {}
        for name, x in policy.choices().items():
            x, variable = policy.grid.shown(x.detach()), variables[name]
            x = x.nan_to_num(-1) if variable.labels else x
            found[name] = x.to(variable.shown) if x.to(variable.shown).double().equal(x) else x
        return found

    def _w_of(self, result: Solution | Estimate) -> Tensor:
        iterates_on_v = (
            isinstance(result, Estimate)
            and result.v.shape == result.w.shape
            and (result.v - result.w).nan_to_num().eq(0).all()
        )
        if not iterates_on_v:
            return result.w
        if self._model.preferences.additive:
            return self.encode(result.v)
        # v has lost the risk in any continuous shock, so it is encoded as if there were none.
        table = self._continuation.with_draws(1, 0)
        v = table.grid.packed(result.v.double()).reshape(tuple(table.grid.cells.values()))
        return Summed(table).encode(v).view(self.start.shape)

    def _policy(self, w: Array, everywhere: bool = True) -> Policy:
        """Return a result's own policy, or a new one from what the user's functions give now.

        Unless it is needed `everywhere`, a model too large for a full pass is not refused.
        """
        kept = policy_of(w) if isinstance(w, Solution) else None
        if isinstance(kept, Policy) and kept.model is self._model:
            return kept.again(self._checked(w))
        if isinstance(kept, Policy):
            self._warn_of_other_parameters(kept.model.parameters)
        self._model.probe.warn_if_changed()
        if everywhere:
            require_full_pass(self._continuation)
        return Policy(self._on_grid.stage(), self._checked(w))

    def _warn_of_other_parameters(self, solved_with: Mapping[str, Tensor]) -> None:
        for name, value in self._model.parameters.items():
            if name in solved_with and not value.equal(solved_with[name]):
                warn(
                    f"This result was solved with another {name}. Solve this model, or pass "
                    "result.w if the old expectations are meant.",
                    InputWarning,
                )
                return

    def _checked(self, w: Array) -> Tensor:
        _ = self._on_grid  # a model without a grid is refused first
        if is_a_results_v(w):
            raise ValueError("This is a result's v. Pass the result itself, or its w.")
        w = operand(self._given_w(w), self.start.shape, "w")
        if w.shape != self.start.shape:
            raise ValueError(f"w must have shape {tuple(self.start.shape)}, not {tuple(w.shape)}.")
        require_finite(w, "w")
        if not self._model.intervals:  # whose w holds slopes too
            values = self._model.preferences.values
            refuse_entries(~values.holds(w), w, "w", f"{values.demand}.")
        return w


def _solved(declared: dict[str, Any]) -> Policy:
    """Return the best policy of the `Program` that has these arguments."""
    return policy_of(solve(Program(**declared)))


def _each(
    function: Callable[[Tensor], Tensor],
    value: Array,
    shape: tuple[int, ...],
    result: tuple[int, ...],
    name: str,
) -> Tensor:
    """`function` from `shape` to `result`, in float64, over any batch dimensions."""
    x = operand(value, shape, name)
    batch = x.shape[: x.ndim - len(shape)]
    parts = [function(part) for part in x.double().reshape(-1, *shape)]
    return (parts[0] if len(parts) == 1 else torch.stack(parts)).reshape(batch + result).to(x)
