"""E under recursive preferences: the certainty equivalent of v over shocks and Markov states.

It takes v and gives w as the user sees them. All between, and so u, is on the preferences' scale.
"""

from collections.abc import Callable

from torch import Tensor

from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import NODE, Grid
from faithful_sa.program.grid.post_decision import Factorisation
from faithful_sa.program.preferences.exponential import exponential_mean, weighted_mean


def encoder(grid: Grid, split: Factorisation) -> Encoder:
    """The one for the model's preferences."""
    return (Encoder if grid.model.preferences.additive else CertaintyEquivalent)(grid, split)


class CertaintyEquivalent(Encoder):
    def __init__(self, grid: Grid, split: Factorisation) -> None:
        super().__init__(grid, split)
        assert not grid.model.preferences.additive
        self.preferences, self.tilt = grid.model.preferences, grid.model.preferences.tilt

    def over_shocks(self, v: Tensor) -> Tensor:
        """v has all the grid's cells: continuous shocks are a risk too."""
        grid, x = self.grid, self.preferences.to_scale(v)
        if not (count := len(grid.shocks) + bool(grid.drawn)):
            return grid.unpacked(x)
        taken = {NODE, *grid.among(grid.model.behind(grid.model.shocks))}
        axes = {name: length if name in taken else 1 for name, length in grid.cells.items()}
        chance = x.new_empty(tuple(axes.values()))
        for piece, points in grid.pieces(axes, max(grid.shocks.values(), default=1)):
            chance[piece] = grid.chance(points)
        return grid.unpacked(
            weighted_mean(self.tilt, x.flatten(-count), chance.flatten(-count), -1)
        )

    def over_chains(
        self, f: Tensor, how: Callable[[Kernel, Tensor], Tensor] = Kernel.expect
    ) -> Tensor:
        return super().over_chains(
            f, lambda P, x: exponential_mean(self.tilt, x, lambda y: how(P, y), -1)
        )

    def terminal(self) -> Tensor:
        values, chances = self.terminal_outcomes()
        x = self.preferences.to_scale(values).where((values != 0) & values.isfinite(), 0)
        return weighted_mean(self.tilt, x, chances, -1)

    def after(self, u: Tensor) -> Tensor:
        return self.preferences.from_scale(u)
