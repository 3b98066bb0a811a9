"""The operators and oracles of a model whose w(x, a) is the value of choice a in state x."""

from dataclasses import replace

import scipy.sparse
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.equation import Equation
from faithful_sa.core.inputs import Array, operand, with_start_axes
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.core.system import System
from faithful_sa.models.fixed import FixedParameters
from faithful_sa.models.primitives import Primitives
from faithful_sa.sampling.best import Best, ChoiceTable
from faithful_sa.sampling.oracles import BiasedOracle, UnbiasedOracle
from faithful_sa.sampling.problem import KernelRows, Problem

_SMALL = 150  # states up to which every Newton step is cheap to solve exactly


class ChoiceModel(FixedParameters, System):
    def __init__(self, primitives: Primitives, states: Axis, choices: Axis) -> None:
        payout = primitives.reward if primitives.dividend is None else primitives.dividend
        assert payout is not None
        beta = primitives.beta.item()
        super().__init__(
            start=payout.new_zeros(primitives.shape), modulus=beta if beta < 1 else None
        )
        self._episodes = primitives.episodes(states) if beta == 1 else None
        self.beta, self.start_axes = primitives.beta, (states, choices)
        self._parts, self._choice = primitives, primitives.choice

    def as_primitives(self) -> Primitives:
        """Return its numbers, for the analyses that need more than the operators."""
        return self._parts

    def encode(self, v: Array) -> Tensor:
        """Return Ev, the value of each choice, with shape (..., states, choices)."""
        return self._parts.encode(operand(v, self.start.shape[:1], "v", self.start_axes[:1]))

    def decode(self, w: Array) -> Tensor:
        """Return Dw, the value of each state, with shape (..., states)."""
        return self._choice.value(self._w_operand(w))

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the unbiased oracle T̂, which averages `batch` draws for each state and choice."""
        return with_start_axes(UnbiasedOracle(self._problem(), batch, stratified), self.start_axes)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return the oracle Ŝ, which maximises over means of `batch` draws and is biased upward."""
        oracle = BiasedOracle(UnbiasedOracle(self._problem(), batch, stratified), self.S)
        return with_start_axes(oracle, self.start_axes[:1])

    def as_equation(self) -> Equation:
        if self._episodes is not None:
            return self._episodes.equation(self.encode, self.decode)
        # Sⁿ D = D Tⁿ, so iterating S on D w is iterating T, with fewer numbers to carry.
        parts, unbarred = self._parts, replace(self._choice, barrier=None)  # w has it already

        def apply(v: Tensor) -> tuple[Tensor, Tensor]:
            w = self.encode(v)
            return unbarred.value(w), w

        can_sweep = scipy.sparse.issparse(parts.moves) and unbarred.scale is None
        return Equation(
            apply=apply,
            horizon=1 / (1 - self.beta.item()),
            shifts=not self._parts.ends,
            convex=True,
            enter=self.decode,
            jacobian=None if self._parts.moves is None else parts.jacobian,
            policy=parts.policy if can_sweep and parts.states > _SMALL else None,
        )

    def _w_operand(self, w: Array) -> Tensor:
        return operand(self._given_w(w), self.start.shape, "w", self.start_axes)

    def _w_of(self, result: Solution | Estimate) -> Tensor:
        """Return a result's action values, which for a biased run are computed from its v."""
        biased = result.w.shape == result.v.shape  # its iterate is v itself
        return self.encode(result.v) if biased else result.w

    def _best(self, w: Tensor) -> Tensor:
        return self._choice.best(w) if self._episodes is None else self._episodes.policy(w)

    def _finite_T(self, w: Tensor) -> Tensor:
        """Return Tw with finite numbers at infeasible choices, as the oracles hold it."""
        return self._parts.action_values(self.decode(w))

    def _problem(self) -> Problem:
        parts, beta = self._parts, self.beta.item()
        rule = parts.choice if self._episodes is None else self._episodes.rule
        return Problem(
            start=self.start,
            beta=beta,
            nodes=parts.kernel.shape[1],
            source=KernelRows(parts.kernel, parts.rows),
            decoder=Best(
                tables=(ChoiceTable(*parts.shape, rule),),
                discount=beta,
                payout=None if parts.dividend is None else beta * parts.dividend.detach(),
                ends=parts.ends,
            ),
            reward=parts.reward,
            exact=self._finite_T,
            choice=parts.choice,
            shifts=not parts.ends,
        )
