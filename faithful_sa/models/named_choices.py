"""A choice model whose states and choices may have labels."""

from torch import Tensor

from faithful_sa.core.axes import Axis, in_order
from faithful_sa.core.inputs import Array, operand, with_start_axes
from faithful_sa.core.oracle import Oracle
from faithful_sa.core.results import Estimate, Solution
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.models.fixed import FixedParameters
from faithful_sa.models.primitives import Primitives


class NamedChoices(FixedParameters, ChoiceModel):
    def __init__(self, primitives: Primitives, states: Axis, choices: Axis) -> None:
        super().__init__(primitives)
        self.start_axes = (states, choices)

    def encode(self, v: Array) -> Tensor:
        """E v, of shape (..., states, choices)."""
        return super().encode(v if type(v) is Tensor else in_order(v, "v", self.start_axes[:1]))

    def decode(self, w: Array) -> Tensor:
        """D w, of shape (..., states)."""
        return super().decode(w if type(w) is Tensor else self._w_operand(w))

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """T̂, the mean of `batch` draws for each state and choice. It is unbiased."""
        return with_start_axes(super().oracle(batch=batch, stratified=stratified), self.start_axes)

    def biased_oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Ŝ, the best of the choices' means of `batch` draws. It is biased upward."""
        oracle = super().biased_oracle(batch=batch, stratified=stratified)
        return with_start_axes(oracle, self.start_axes[:1])

    def _w_operand(self, w: Array) -> Tensor:
        return operand(w, self.start.shape, "w", self.start_axes)

    def _w_of(self, result: Solution | Estimate) -> Tensor:
        biased = result.w.shape == result.v.shape  # its iterate is v itself
        return self.encode(result.v) if biased else result.w
