"""A dynamic program, declared by its variables and functions."""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.core.frames import result_frame
from faithful_sa.core.inputs import Array, operand, require_finite
from faithful_sa.core.memory import require_memory
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.outline import Outline, counted
from faithful_sa.core.results import Estimate, Solution, is_a_results_v, policy_of
from faithful_sa.core.system import System
from faithful_sa.models.fixed import FixedParameters, fixes
from faithful_sa.program.grid import checks
from faithful_sa.program.grid.decoder import Decoder
from faithful_sa.program.grid.discounting import Discounting, discounting
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.factorisation import explained, factorise
from faithful_sa.program.grid.grid import Grid
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.points import size
from faithful_sa.program.model.simulation import simulate
from faithful_sa.program.model.states import as_points
from faithful_sa.program.results.distribution import distribution
from faithful_sa.program.results.likelihood import log_probabilities
from faithful_sa.program.sample import oracles
from faithful_sa.program.solve.backward import backward
from faithful_sa.program.solve.episodic import Episodic
from faithful_sa.program.solve.search import is_wide
from faithful_sa.program.solve.stationary import Stationary

if TYPE_CHECKING:
    import pandas as pd

Formula = Callable[..., Array]


class Program(FixedParameters, System):
    """A dynamic program, declared by its variables and by functions of their names.

    The functions get tensors that broadcast. The axes of v are `t` if there is a horizon, then the
    states, then the finite shocks. w is the expected value after the choice; `print` shows its
    axes. The methods that take w also take a result.

    Args:
        states: for each name, a sorted grid, a `Markov` or a `Continuous`.
        choices: for each name, its values, which are numbers.
        shocks: drawn afresh each period, and seen before the choice. Each is `(values, weights)`,
            or a distribution from torch or SciPy.
        noise: the same, but drawn after the choice.
        reward: a function. What it gives at an infeasible choice is ignored.
        feasible: a function that is true where a choice is allowed. It cannot take noise.
        transitions: for each state that is not `Markov`, a function for its next value. One between
            grid points is shared between its neighbours.
        beta: the discount, a number or a function.
        ends: a function that is true where nothing follows.
        horizon, terminal: the number of periods, and the value after the last: a number or a
            function. With a horizon, functions may take `t`, from 0.
        taste_shock_scale: a σ > 0 adds a Gumbel shock of that scale to each choice's value, which
            makes the choice a logit.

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
        choices: Mapping[str, Array] | None = None,
        shocks: Mapping[str, Any] | None = None,
        noise: Mapping[str, Any] | None = None,
        reward: Formula,
        feasible: Formula | None = None,
        transitions: Mapping[str, Formula] | None = None,
        beta: float | Tensor | Formula,
        ends: Formula | None = None,
        horizon: int | None = None,
        terminal: float | Tensor | Formula | None = None,
        taste_shock_scale: float | Tensor = 0.0,
    ) -> None:
        arguments = {name: x for name, x in locals().items() if name not in ("self", "__class__")}
        self._model = model = Declaration(SimpleNamespace(**arguments))
        checks.warn_of_tails(model)
        self._decoder: Decoder | None = None
        self._discounting: Discounting | None = None
        if model.continuous("state"):
            super().__init__(start=[0.0])
            return
        checks.require_room(grid := Grid(model))
        split = factorise(grid)
        require_memory(8 * size(split.axes), f"w, over {' × '.join(split.axes)},")
        self._decoder = D = Decoder(grid, split)
        # Solvers centre an iterate that shifts, which would let a huge value drown the others.
        self._wide = is_wide(checks.best_rewards(D))
        self._discounting = discounting(D)
        self._deciding(D)  # which refuses cycles that leave no finite value
        most = self._discounting.most
        super().__init__(
            start=torch.zeros(split.shape, dtype=torch.float64),
            modulus=most if most < 1 else None,
            decoder_modulus=1.0 if split.first.discount.beta is None else most,
        )

    def encode(self, v: Array) -> Tensor:
        """E v: the expected value after the choice."""
        D = self._on_grid()
        E = Encoder(D.grid, D.split)
        return _each(lambda v: E.after(E.ahead(v)), v, self._shape, self.start.shape, "v")

    def decode(self, w: Array) -> Tensor:
        """D w. Continuous shocks are averaged out over fixed Sobol points."""
        D = self._everywhere()
        return _each(lambda w: Policy(D, w).values(w), w, self.start.shape, self._shape, "w")

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """T̂, the mean of `batch` draws for each entry of w. It is unbiased."""
        self._model.warn_if_changed()
        exact = None if self._model.only_drawn else self.T
        return oracles.unbiased(self._on_grid(), exact, batch, stratified)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Ŝ, which iterates on v and has its draws inside the max. It is biased upward."""
        self._model.warn_if_changed()
        exact = None if self._model.only_drawn else self.S
        return oracles.Biased(self._everywhere(), exact, batch, stratified)

    def policy(self, w: Array) -> dict[str, Tensor]:
        """Each choice's best value, shaped like v: its mean, if there are continuous shocks."""
        return self._policy(w).choices()

    def choice_probabilities(self, w: Array) -> Tensor:
        """The axes are those of v, and then one for each choice."""
        table = self._policy(w).probabilities()
        return table.view((*self._shape, *self._on_grid().grid.choices.values()))

    def log_choice_probabilities(self, w: Array, index: Mapping[str, Array]) -> Tensor:
        """log P(choice | state) at some points, with its gradient, and without the full table.

        Args:
            index: for `t`, each state and each choice, positions among its values, which are in
                `as_declaration().values`. They broadcast. A shock that is left out is averaged out.
        """
        return log_probabilities(self._on_grid(), self._checked(w).double().reshape(-1), index)

    def distribution(self, w: Array, *, entrants: Array | None = None) -> Tensor:
        """The stationary distribution under the best choices, shaped like v.

        Args:
            entrants: needed if the process can end, or has a horizon. Whoever leaves is replaced
                by a newcomer, whose states have these weights: an array with an axis for each.
        """
        self._model.warn_if_changed()
        return distribution(self._policy(w), entrants)

    def simulate(
        self,
        w: Array,
        *,
        start: Mapping[str, Array] | None = None,
        periods: int | None = None,
        paths: int = 1,
        seed: int = 0,
    ) -> "pd.DataFrame":
        """Paths under the best choices: a row for each `path` and `t`, with the `reward`.

        Args:
            start: for each state, one value or one a path. The nearest grid point is taken.
            periods: the horizon by default. A path stops sooner where the process ends.
            paths, seed: how many, and their seed.
        """
        self._model.warn_if_changed()
        policy = self._policy(w, everywhere=False)
        first, _ = as_points(self._model, {} if start is None else start, "start", on_grid=True)
        return simulate(policy.grid.period, policy.choose, first, periods, paths, seed)

    def table(self, result: Solution | Estimate) -> "pd.DataFrame":
        """A DataFrame by the axes of v, with `v`, any `lower` and `upper`, and each choice."""
        self._on_grid()
        return result_frame(self.outline(), result, lambda result: result)

    def as_declaration(self) -> Declaration:
        """Its variables and functions, checked, for methods that need no grid."""
        return self._model

    def as_equation(self) -> Equation:
        self._on_grid()
        self._model.warn_if_changed()
        if names := self._model.only_drawn:
            raise ValueError(
                f"solve cannot sum over {', '.join(names)}: the outcomes are too many to list. "
                "Either draw them, with approximate(model.oracle(), ...), or give each as "
                "(values, weights), such as normal_quadrature makes."
            )
        D = self._everywhere()
        if isinstance(episodic := self._deciding(D), Episodic):
            return episodic.equation()
        if self._model.horizon is not None:
            return backward(D)
        return Stationary(D, D.model.shifts and not self._wide).equation()

    def outline(self) -> Outline:
        model = self._model
        facts = [f"β = {model.beta.item():.10g}"] if isinstance(model.beta, Tensor) else []
        if not facts and self._discounting is not None:
            _, most, radius = self._discounting
            facts += [f"β up to {most:.6g}"]
            facts += [] if radius is None else [f"spectral radius {radius:.6g}"]
        facts += [] if model.horizon is None else [counted(model.horizon, "period")]
        facts += [] if model.scale is None else [f"taste shocks of scale {model.scale.item():g}"]
        facts += ["it can end"] * (model.ends is not None)
        axes = {} if self._decoder is None else self._decoder.grid.axes
        labels = {name: model.shown(name, model.values[name]).tolist() for name in axes}
        return Outline(axes=axes, facts=tuple(facts), decide=self._decisions, labels=labels)

    def __repr__(self) -> str:
        model, D = self._model, self._decoder
        if D is None:
            sizes = {
                n: f" ({model.variables[n].shape[0]} continuous)" for n in model.continuous("state")
            }
            states = ", ".join(name + sizes.get(name, "") for name in model.states)
            lines = [f"states: {states}", "There is no grid, so w is a function. Use fit."]
        else:
            lines = explained(D.grid, D.split)
        chosen = f"choose {', '.join(model.choices)}" if model.choices else "no choice"
        return "\n  ".join([f"Program: {', '.join([chosen, *self.outline().facts])}", *lines])

    @property
    def _shape(self) -> tuple[int, ...]:
        return tuple(self._on_grid().grid.axes.values())

    def _on_grid(self) -> Decoder:
        if self._decoder is None:
            raise ValueError(
                f"The state {self._model.continuous('state')[0]!r} is Continuous, and this needs "
                "a grid. Use fit(model, start=...), or give the state a grid of values."
            )
        return self._decoder

    def _everywhere(self) -> Decoder:
        checks.require_full_pass(D := self._on_grid())
        return D

    def _deciding(self, D: Decoder) -> Decoder:
        """The decoder whose choices are to be followed."""
        endless = self._discounting is not None and math.isinf(self._discounting.horizon)
        return Episodic(D) if endless and self._model.horizon is None else D

    def _decisions(self, w: Tensor) -> dict[str, Tensor]:
        means = bool(self._model.continuous("shock"))
        return {n: x if means else self._model.shown(n, x) for n, x in self.policy(w).items()}

    def _w_of(self, result: Solution | Estimate) -> Tensor:
        biased = isinstance(result, Estimate) and result.v.equal(result.w)  # it iterates on v
        return self.encode(result.v) if biased else result.w

    def _policy(self, w: Array, everywhere: bool = True) -> Policy:
        """A result's own. A bare w gets a new one, from what the user's functions give now."""
        own = policy_of(w) if isinstance(w, Solution) else None
        if isinstance(own, Policy) and own.grid.model is self._model:
            return Policy(own.D, self._checked(w), own.decided)
        self._model.warn_if_changed()
        D = self._deciding(self._everywhere() if everywhere else self._on_grid())
        return Policy(D, self._checked(w))

    def _checked(self, w: Array) -> Tensor:
        self._on_grid()
        if is_a_results_v(w):
            raise ValueError("This is a result's v. Pass the result itself, or its w.")
        w = operand(self._given_w(w), self.start.shape, "w")
        if w.shape != self.start.shape:
            raise ValueError(f"w must have shape {tuple(self.start.shape)}, not {tuple(w.shape)}.")
        require_finite(w, "w")
        return w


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
