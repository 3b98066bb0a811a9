"""A finite horizon: one backward pass is the solution, and only rounding is left to bound."""

from collections.abc import Iterator
from functools import cached_property

import torch

from faithful_sa.core.equation import Equation
from faithful_sa.program.grid.decoder import Decided, Decoder, Options
from faithful_sa.program.grid.discounting import discounting
from faithful_sa.program.grid.grid import Piece
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Points, size
from faithful_sa.program.recursive.certainty_equivalent import encoder
from faithful_sa.program.results.edges import remarks

_KEPT = 2**22  # outcomes in a period, up to which they are kept for the next


def backward(D: Decoder) -> Equation:
    """The equation of a finite horizon. Its map is constant: it gives the backward pass."""
    grid, split, model = D.grid, D.split, D.model
    assert model.horizon is not None
    tracked, timeless = model.tracked(), not split.late_reward and "t" not in split.second.taken
    periods = []
    mean, E, decoder = encoder(grid, split).terminal(), None, _Periods(grid.at(0), split)
    for t in reversed(range(model.horizon)):
        decoder.grid = now = grid.at(t)
        if E is None or not timeless:
            E = encoder(now, split)
        with torch.set_grad_enabled(tracked):
            w = E.after(E.onward(mean, 0.0))
            v, chosen = decoder.decide(w)
            periods.append((w, v.view(-1), chosen.view(-1)))
            if t:
                mean = encoder(now, split).over_shocks(
                    decoder.attached(w, chosen) if tracked else v
                )
    w, v, chosen = (torch.cat(part[::-1]) for part in zip(*periods, strict=True))
    v, chosen = (x.view(tuple(grid.cells.values())) for x in (v, chosen))
    w = w.view(split.shape)
    # Rounding is judged by the largest entry of the image, which should be that of v too.
    image = torch.cat([w.reshape(-1), v.abs().max()[None]]).detach()
    gain = 2 * discounting(D).horizon  # each period's rounding is carried to the first
    if not (own := model.preferences).additive:
        gain *= 2 + own.neutral * own.to_scale(v).abs().max().item()  # that of logs and powers

    return Equation(
        apply=lambda x: (image.to(x), w.to(x)),
        horizon=1.0,
        gain=gain,
        enter=lambda w: image.nan_to_num(0, 0, 0),
        eager=tracked,
        remarks=lambda w: remarks(Policy(D, w, Decided(v, chosen))),
    )


class _Periods(Decoder):
    """Its `grid` moves from period to period. What t does not enter is computed once."""

    def choice_sets(self) -> Iterator[tuple[Piece, Points, Options]]:
        if self.grid.possible is not None or size(self.grid.cells) * self.count * self.cost > _KEPT:
            yield from super().choice_sets()
            return
        for piece, states, points, ahead in self._frames:
            now = self.grid.fixed
            yield piece, states.plus(now), self.options(points.plus(now), ahead)

    @cached_property
    def _frames(self) -> list[tuple[Piece, Points, Points, Lottery | None]]:
        frames, move = [], self.split.first
        for piece, states in self.pieces():
            points = self.maximiser.with_every_choice(states)
            for name in points.index.keys() & self.model.values.keys():
                points[name]  # looked up now, so that each period inherits the values
            ahead = None if "t" in move.taken else move.lottery(self.grid, points)
            frames.append((piece, states, points, ahead))
        return frames
