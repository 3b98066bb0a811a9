"""Asset prices when agents disagree (Harrison and Kreps, 1978; Section 4.3 of the paper).

    v(x) = max over agents i of β Σ [v(x′) + d(x′)] Pᵢ(x, x′)

w(x, i) is what agent i would pay in state x, and the price v is the highest such bid.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis, aligned
from faithful_sa.core.choice import Choice
from faithful_sa.core.inputs import (
    Array,
    as_beta,
    as_count,
    as_real,
    as_tensor,
    operand,
    refuse_entries,
)
from faithful_sa.core.memory import require_memory
from faithful_sa.core.outline import Outline, counted
from faithful_sa.markov.convert import as_square_kernel
from faithful_sa.markov.discretise import even_grid, tauchen
from faithful_sa.markov.spectral import discounted_sum
from faithful_sa.markov.stacked import stack
from faithful_sa.markov.validation import one_warning
from faithful_sa.models.choice_model import ChoiceModel
from faithful_sa.models.fixed import fixes
from faithful_sa.models.primitives import Primitives

_COPIES_OF_W = 8  # that a solution holds at once


class HeterogeneousBeliefs(ChoiceModel):
    """An asset whose holders disagree about its dividends, and may resell it.

    v is the price, with shape (states,). w holds the agents' bids, with shape (states, agents).

    Args:
        beliefs: one transition matrix or kernel for each agent, in a list or in a dict by the
            agent's name. All must have the same states. Labelled states follow the order of the
            first matrix.
        dividend: the dividend d(x), which is paid to whoever held the asset in the previous period.
        beta: the discount factor.

    >>> import faithful_sa as fsa
    >>> Pa, Pb = [[1 / 2, 1 / 2], [2 / 3, 1 / 3]], [[2 / 3, 1 / 3], [1 / 4, 3 / 4]]
    >>> model = HeterogeneousBeliefs(beliefs=[Pa, Pb], dividend=[0, 1], beta=0.75)
    >>> model.holder(fsa.solve(model).w).tolist()
    [0, 1]
    """

    grid: Tensor | None = None  # the values of z, if the model came from `from_ar1`

    @fixes(kept=("beta", "dividend"))
    def __init__(
        self,
        *,
        beliefs: Sequence[Array] | Mapping[Any, Array],
        dividend: Array,
        beta: float | Tensor,
    ) -> None:
        beta = as_beta(beta)
        listed = isinstance(beliefs, Sequence | Mapping) or len(getattr(beliefs, "shape", ())) == 3
        if not listed or len(beliefs) == 0:
            raise ValueError(
                "beliefs must be a list or a dict, with one transition matrix for each agent."
            )
        by_agent = beliefs if isinstance(beliefs, Mapping) else dict(enumerate(beliefs))
        agents = Axis(len(by_agent), list(by_agent), "beliefs", counts=by_agent is not beliefs)
        names, axis = [f"beliefs[{agent!r}]" for agent in by_agent], Axis()
        with one_warning():
            kernels = [
                as_square_kernel(P, name, axis)
                for P, name in zip(by_agent.values(), names, strict=True)
            ]
        states = kernels[0].shape[0]
        for name, kernel in zip(names, kernels, strict=True):
            if kernel.shape[0] != states:
                raise ValueError(
                    f"{name} has {kernel.shape[0]} states, but {names[0]} has {states}. "
                    "All agents must share one set of states."
                )
        require_memory(_COPIES_OF_W * states * len(kernels), f"A model with {states:,} states")
        self.dividend = as_tensor(aligned(dividend, "dividend", [axis]), "dividend")
        if self.dividend.ndim == 0:
            self.dividend = self.dividend.expand(states)
        if self.dividend.shape != (states,):
            raise ValueError(
                f"dividend must have one entry for each of the {states} states, "
                f"not shape {tuple(self.dividend.shape)}."
            )
        super().__init__(
            Primitives(
                kernel=stack(kernels),
                states=states,
                beta=beta,
                choice=Choice(),
                rows_by_choice=True,
                dividend=self.dividend,
            ),
            axis,
            agents,
        )

    @classmethod
    def from_ar1(
        cls,
        *,
        rho: Array,
        nu: Array,
        beta: float | Tensor,
        points: int = 100,
        width: float = 3.0,
        dividend: Callable[[Tensor], Array] | Array = torch.exp,
    ) -> Self:
        """Build a model in which agent i believes that z′ = ρᵢz + νᵢε.

        The model's attribute `grid` holds the values of z.

        Args:
            rho, nu: the persistence and the volatility, either for each agent or for all of them.
            beta: the discount factor.
            points, width: the size of the grid, which spans ±`width` stationary standard deviations
                of the widest belief. All agents share it, because separate grids would hide their
                disagreement about ν.
            dividend: a function of z, or its values on the grid.
        """
        rho, nu = torch.atleast_1d(as_tensor(rho, "rho"), as_tensor(nu, "nu"))
        if rho.ndim > 1 or nu.ndim > 1 or len({len(rho), len(nu)} - {1}) > 1:
            raise ValueError(
                "rho and nu must each have one entry for each agent, or one for all, "
                f"not shapes {tuple(rho.shape)} and {tuple(nu.shape)}."
            )
        refuse_entries(rho.abs() >= 1, rho, "rho", "It must lie strictly between -1 and 1.")
        refuse_entries(nu <= 0, nu, "nu", "It must be positive.")
        rho, nu = torch.broadcast_tensors(rho, nu)
        widest = (nu**2 / (1 - rho**2)).argmax()
        points, width = as_count(points, "points"), as_real(width, "width", 0)
        grid = even_grid(points, rho[widest], nu[widest], 0.0, width)
        beliefs = [tauchen(grid=grid, rho=r, nu=n)[1] for r, n in zip(rho, nu, strict=True)]
        model = cls(
            beliefs=beliefs, dividend=dividend(grid) if callable(dividend) else dividend, beta=beta
        )
        model.grid = grid
        return model

    def outline(self) -> Outline:
        states, agents = self.start.shape
        return Outline(
            axes={"state": states},
            facts=(counted(agents, "agent"), f"β = {self.beta.item():.10g}"),
            decide=lambda w: {"holder": self.holder(w)},
            quantity="price",
            labels={"state": self.start_axes[0].labels},
            options={"holder": self.start_axes[1].labels},
        )

    def holder(self, w: Array) -> Tensor:
        """Return the agent who holds the asset in each state, who is the highest bidder."""
        return self._choice.best(self._w_operand(w))

    @torch.no_grad()
    def buy_and_hold(self) -> Tensor:
        """Return what each agent would pay if resale were banned, with shape (states, agents)."""
        agents = self.start.shape[1]
        first_dividend = self.encode(self.start[:, 0])

        def value(i: int) -> Tensor:
            return discounted_sum(
                lambda f: self.beta * self._parts.expect(f)[..., i], first_dividend[:, i]
            )

        return torch.stack([value(i) for i in range(agents)], 1)

    def bubble(self, v: Array) -> Tensor:
        """Return the price v minus the highest buy-and-hold value. It has no gradient."""
        v = operand(v, self.start.shape[:1], "v", self.start_axes[:1]).detach()
        return v - self.buy_and_hold().amax(-1).to(v)
