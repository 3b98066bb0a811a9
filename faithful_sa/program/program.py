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
    """A dynamic program, declared by named variables and by functions of those names.

    The functions receive tensors that broadcast. The axes of v are `t` if there is a horizon, then
    the states, and then the shocks with finitely many values. w is the expected value after the
    choice, and printing the model shows its axes. Every method that takes w also takes a result.

    Args:
        states: for each name, a sorted grid, a list of text, a `Markov` or a `Continuous`.
        choices: for each name, a list of numbers or text, or an `Interval` for a continuous choice.
        shocks: random variables that are drawn afresh in each period, and observed before the
            choice. Each is a pair `(values, weights)`, or a distribution from torch or SciPy. The
            values may be vectors, one to a row. The weights may be a function of the variables that
            are known by then.
        noise: random variables like `shocks`, but drawn after the choice.
        derived: named functions, such as consumption, whose results other functions may take.
        parameters: named numbers or tensors, which functions may take and `given` may change.
        reward: a function for the reward. Its value at an infeasible choice is ignored.
        feasible: a function that is true where a choice is allowed. It cannot depend on noise.
        possible: a function of the states and `t` that is false at states that cannot occur. There,
            nothing is computed and v is NaN. It is an error if a feasible choice can lead there.
        transitions: for each state that is not a `Markov`, a function for its next value. A value
            between grid points is split between the neighbouring points.
        beta: the discount factor, as a number or a function.
        ends: a function that is true where the process ends, or gives the probability of ending.
        horizon: the number of periods, if it is finite. Functions may then take the period `t`,
            which counts from 0.
        terminal: the value after the last period, as a number or a function.
        taste_shock_scale: the scale σ of a Gumbel shock to the value of each choice. If it is
            positive, the choice probabilities are logit. It may be a function of the parameters.
        preferences: `EpsteinZin` or `RiskSensitive`, in place of a discounted sum of rewards. w is
            then the certainty equivalent of the next period's v.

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
        """The contraction modulus of T, which is the largest β, provided that is below 1."""
        if self._model.continuous("state") or not self._model.preferences.has_modulus:
            return None
        largest = self._on_grid.discounting.largest_beta
        return largest if largest < 1 else None

    @cached_property
    def decoder_modulus(self) -> float:  # type: ignore[override]
        """The Lipschitz constant of D. It is the largest β if D discounts w, and otherwise 1.

        None is known under `EpsteinZin`.
        """
        if not self._model.preferences.has_modulus:
            return math.inf
        if self._model.continuous("state") or self._continuation.split.first.discount.beta is None:
            return 1.0
        return self._on_grid.discounting.largest_beta

    def given(self, /, **parameters: Array) -> Self:
        """Return a copy of the model with new values for some of its `parameters`.

        The copy is checked when it is first used. You can pass this method to `maximum_likelihood`
        as its argument `make`.
        """
        other = copy(self)
        for name in ("_on_grid", "modulus", "decoder_modulus"):
            vars(other).pop(name, None)
        vars(other)["_model"] = self._model.given(parameters)
        return other

    def following(self, policy: Mapping[str, Any]) -> "Program":
        """Return the model in which a given policy makes the choices, as derived values.

        Args:
            policy: for each choice, a function, an array shaped like v, or a Series with the index
                of `table`. A choice that you leave out is still optimised.
        """
        return Program(**vars(following(self._model, policy)))

    def encode(self, v: Array) -> Tensor:
        """Return Ev, the expected value after the choice."""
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
        """Return Dw, the value of the best choice. Continuous shocks use fixed Sobol points."""
        require_full_pass(self._continuation)
        stage = Stage(self._continuation)
        return _each(lambda w: Policy(stage, w).values(w), w, self.start.shape, self._shape, "w")

    def T(self, w: Array) -> Tensor:
        """Return Tw = E(Dw)."""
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
        """Return the unbiased oracle T̂, which averages `batch` draws for each entry of w.

        Under recursive preferences, it iterates on a rescaled power or exponential of w.
        """
        self._model.probe.warn_if_changed()
        stage, exact = Stage(self._continuation), None if self._model.only_drawn else self.T
        return unbiased_oracle(stage, self.start, exact, batch, stratified)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the oracle Ŝ on v. It samples inside the maximum, and is biased upward."""
        self._refuse_intervals("biased_oracle", "it iterates on v, without slopes. Use oracle")
        self._model.probe.warn_if_changed()
        require_full_pass(self._continuation)
        stage, exact = Stage(self._continuation), None if self._model.only_drawn else self.S
        return BiasedOracle(stage, self.start.reshape(-1)[0].item(), exact, batch, stratified)

    def policy(self, w: Array, *, at: Mapping[str, Array] | None = None) -> dict[str, Any]:
        """Return the optimal value of each choice, and each derived value, shaped like v.

        They are averaged over continuous shocks and over noise. Text is returned as a NumPy array.
        Continuous choices and derived values have gradients.

        Args:
            at: points at which to evaluate the policy, in place of the grid. Give values that
                broadcast for each state and shock, and for `t`, which is 0 by default. A state that
                has a transition may lie between its grid points. The results have gradients in such
                a state, from which you can get a marginal propensity to consume.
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
        """Estimate the error that the grid causes in v, each choice and each derived value.

        The result has the `mean` and the `max` of the absolute errors over the grid points. They
        are estimated by solving the model on finer grids. Markov states, shocks, noise, short
        lists, and values that were declared as integers or text are not refined.
        """
        return accuracy(self._policy(w), _solved)

    def euler_errors(self, w: Array) -> Tensor:
        """Return the relative gap between a continuous choice's marginal benefit and its cost.

        The gap is evaluated midway between grid points, so each state that a continuous choice
        moves has one point fewer than in v. With several continuous choices that affect the future,
        it is the largest of their gaps. It is NaN where all of them are at a bound. Divide it by
        the relative risk aversion to get the relative error in consumption.
        """
        return euler_errors(self._policy(w))

    def action_values(self, w: Array) -> Tensor:
        """Return the value of every discrete choice, which is −∞ if the choice is infeasible.

        The axes are those of v, followed by one for each discrete choice.
        """
        return self._by_choice(self._policy(w).action_values())

    def choice_probabilities(self, w: Array) -> Tensor:
        """Return the probability of every discrete choice, with the axes of `action_values`."""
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
        """Return the stationary distribution under the optimal policy, shaped like v.

        It has gradients in the model's parameters.

        Args:
            entrants: the weights of the states in which paths start, and in which a newcomer
                replaces each agent who leaves. Give an array with an axis for each state, or a
                labelled Series. It is required if the process can end, has a horizon, or has
                permanent types.
        """
        self._model.probe.warn_if_changed()
        return distribution(self._policy(w), entrants)

    def means(self, w: Array, *, entrants: Array | None = None) -> dict[str, Tensor]:
        """Return the mean of each numeric variable under `distribution`, with its gradient.

        You get a warning if a grid is so coarse that it shifts a mean by several percent.

        Args:
            entrants: as in `distribution`.
        """
        self._model.probe.warn_if_changed()
        return means(self._policy(w), entrants)

    def cross_section(self, w: Array, *, entrants: Array | None = None) -> CrossSection:
        """Return the households under `distribution`, as a `CrossSection`.

        Use it for inequality, profiles and welfare. Like `means`, it warns of a coarse grid.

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
        """Simulate the optimal policy, and return a DataFrame with a row per `path` and `t`.

        The columns are the variables and the `reward`.

        Args:
            start: for each state, a single value or one value per path. It is rounded to the
                nearest grid point, unless a continuous choice moves that state. You may instead
                pass a `cross_section`, from which each path draws its initial state, and its
                initial `t` if there is a horizon.
            periods: the length of each path, or by default the horizon. A path stops earlier if the
                process ends.
            paths, seed: the number of paths, and their random seed.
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
        """Return a DataFrame by the axes of v, with `v`, any `lower` and `upper`, and `policy`."""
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
