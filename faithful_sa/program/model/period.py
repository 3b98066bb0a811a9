"""One period of a declared model, at any points. Nothing else calls the user's functions for it.

The states and the shocks are seen, a choice is made, the noise is drawn, the reward is paid, and
unless the process ends, the states move. The grid, the oracles, the simulation and `fit` differ
only in their points, and in whether they sum over outcomes or draw them.
"""

import math
from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.functions import Function, names_of
from faithful_sa.program.model.lottery import weighted
from faithful_sa.program.model.luck import Luck, Quadrature
from faithful_sa.program.model.motion import Chain, LawOfMotion, Rule
from faithful_sa.program.model.points import Points, size, unravelled
from faithful_sa.program.variables import Markov

_ONE = torch.ones((), dtype=torch.float64)
_DRAWN = "draw of the noise"


@dataclass(frozen=True, eq=False)
class Discount:
    """β times the chance of going on. Either factor may be left out."""

    beta: Function | Tensor | None = None
    ends: Function | None = None

    @property
    def names(self) -> set[str]:
        return names_of(self.beta, self.ends)

    def only(self, kept: Callable[[Function | Tensor | None], bool]) -> "Discount":
        ends = self.ends if kept(self.ends) else None
        return Discount(self.beta if kept(self.beta) else None, ends)

    def __call__(self, points: Points, used: Tensor | None = None) -> Tensor | None:
        """None stands for 1. It is NaN where β is out of range, unless the process ends there."""
        beta = self.beta
        if isinstance(beta, Function):
            beta = beta(points, used)
            beta = beta.where((beta >= 0) & (beta < math.inf), math.nan)
        if self.ends is None:
            return beta
        going = (~self.ends(points)).double()
        return going if beta is None else weighted(going, beta)

    def factor(self, points: Points) -> Tensor:
        return _ONE if (found := self(points)) is None else found


class Period:
    """
    Attributes:
        laws: each state's law of motion. `chains` and `rules` have those of each kind.
        discount: β, and the endings.
        stand_ins: for the noises whose outcomes are too many to sum over.
    """

    def __init__(self, model: Declaration, stand_ins: Quadrature) -> None:
        self.stand_ins = stand_ins
        self.model, self.discount = model, Discount(model.beta, model.ends)
        self.laws: dict[str, LawOfMotion] = {
            name: Chain(name, state.P)
            if isinstance(state, Markov)
            else Rule(name, model.transitions[name], model.values.get(name))
            for name, state in model.states.items()
        }
        self.chains = {n: law.P for n, law in self.laws.items() if isinstance(law, Chain)}
        self.rules = {n: law for n, law in self.laws.items() if isinstance(law, Rule)}

    def feasible(self, points: Points) -> Tensor | None:
        return None if self.model.feasible is None else self.model.feasible(points)

    def reward(self, points: Points, used: Tensor | None = None) -> Tensor:
        """Its mean over any noise that the points lack."""
        noisy, chance = self.with_noise(points, self.model.reward.names)
        reward = self.model.reward(noisy, used)
        return reward if noisy is points else weighted(chance, reward).sum(0)

    def terminal(self, points: Points) -> Tensor:
        terminal = self.model.terminal
        return terminal(points) if isinstance(terminal, Function) else terminal

    def outcomes(self, names: Collection[str]) -> int:
        """How many the noises among `names` have together."""
        return math.prod(map(len, self._weights(names).values()))

    def with_noise(self, points: Points, names: Collection[str]) -> tuple[Points, Tensor]:
        """A new first axis for the outcomes of the noises among `names`, and their chances on it.

        Noises that the points have are left as they are. Without others, there is no new axis.
        """
        noise = [name for name in self.model.noise if name in names and name not in points]
        if not noise:
            return points, _ONE
        weights = self._weights(noise)
        axes = {name: len(own) for name, own in weights.items()}
        index = unravelled(torch.arange(size(axes)), axes)
        chance = torch.stack([weights[name][i] for name, i in index.items()]).prod(0)
        # An outcome that cannot happen must not count, whatever the functions give there.
        possible, shape = chance > 0, (-1, *[1] * len(points.shape))
        luck = {name: i[possible].view(shape) for name, i in index.items()}
        luck |= {n: x[luck[_DRAWN]] for n, x in self.stand_ins.luck.items() if n in noise}
        return self.drawn(points, noise, luck), chance[possible].view(shape)

    def _weights(self, names: Collection[str]) -> dict[str, Tensor]:
        weights = {}
        for name, law in self.model.noise.items():
            if name in names and name in self.stand_ins.luck:
                weights[_DRAWN] = self.stand_ins.weights
            elif name in names and isinstance(law, Finite):
                weights[name] = law.weights
        return weights

    def drawn(self, points: Points, names: Iterable[str], luck: Luck) -> Points:
        """With these shocks or noises."""
        listed = {name: luck[name] for name in names if name in self.model.values}
        return points.plus(listed, {name: luck[name] for name in names if name not in listed})

    def moved(self, points: Points, names: Iterable[str], luck: Luck) -> Points:
        """The next values of these states, from points that have their choices and their noise."""
        after = Points(self.model, {})
        for name in names:
            after = after | self.laws[name].draw(points, luck)
        return after

    def arrived(self, points: Points, after: Points, luck: Luck) -> Points:
        """The next period, given its states: with its t, and with the shocks that `luck` has."""
        clock = {} if self.model.horizon is None else {"t": points.index["t"] + 1}
        return self.drawn(after.plus(clock), [n for n in self.model.shocks if n in luck], luck)

    def advance(self, points: Points, luck: Luck, held: Collection[str] = ()) -> Points:
        """From points with their choices and their noise to the next, without states `held`."""
        after = self.moved(points, [name for name in self.laws if name not in held], luck)
        return self.arrived(points, Points(self.model, {}, {}, points.shape) | after, luck)

    @torch.no_grad()
    def require_numbers(self, points: Points, used: Tensor | None = None) -> None:
        """Raise if a function gives NaN, or another value out of range, at a feasible choice."""
        model, feasible = self.model, self.feasible(points)
        matters = torch.tensor(True) if feasible is None else feasible
        matters = matters if used is None else matters & used
        for function in (model.reward, model.beta, *model.transitions.values()):
            if isinstance(function, Tensor):
                continue
            later = function is not model.reward
            noisy, _ = self.with_noise(points, names_of(function, later and model.ends))
            x = function(noisy)
            bad = x.isnan() if function in model.transitions.values() else ~(x < math.inf)
            bad = bad | (x < 0) if function is model.beta else bad
            bad = bad.any(-1) if function.shape else bad
            if later and bad.any():  # nothing follows an end, or a reward of −∞
                bad = bad & (Discount(ends=model.ends).factor(noisy) != 0)
                bad = bad & (self.reward(points) > -math.inf)
            if (bad := bad & matters).any():
                point = noisy.first(bad)
                found = ", ".join(map(str, function(point).reshape(-1).tolist()))
                mend = "It must be finite and not negative" if function is model.beta else "Mend it"
                raise ValueError(
                    f"{function.label} is {found.replace('nan', 'NaN')} at {point.described()}, "
                    f"which is feasible. {mend}, or rule that choice out with feasible."
                )


def refuse_dead_end(state: Points) -> None:
    raise ValueError(
        f"No choice is feasible at {state.described()}. Each state needs one whose reward is above "
        "−inf: check feasible, or narrow the range of the states."
    )
