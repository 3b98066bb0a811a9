"""A finite horizon: one backward pass is the solution, and only rounding is left to bound."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.program.grid.decoder import Decided, Decoder, Options
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import Points, size
from faithful_sa.program.grid.links import Links
from faithful_sa.program.grid.moves import remarks
from faithful_sa.program.grid.step import Step
from faithful_sa.program.model.functions import Function
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.solve.equations import Keep, is_modest

_KEPT = 2**22  # links in a period, up to which they are kept for the next


def backward(D: Decoder, E: Encoder, keep: Keep) -> Equation:
    """The equation of a finite horizon. Its map is constant: it gives the backward pass."""
    grid, split, model = D.grid, D.split, D.model
    assert model.horizon is not None
    tracked, timeless = model.tracked(), not split.late_reward and not _takes_t(split.second)
    periods: list[tuple[Tensor, Decided]] = []
    v, encoder, decoder = E.terminal(), None, _Periods(grid.period(0), split)
    for t in reversed(range(model.horizon)):
        decoder.grid = now = grid.period(t)
        if encoder is None or not timeless:
            encoder = Encoder(now, split)
        with torch.set_grad_enabled(tracked):
            w = encoder.after(encoder.ahead(v))
            periods.append((w, decided := decoder.decide(w, tracked)))
        v = decided.v
    w = torch.stack([w for w, _ in reversed(periods)]).view(split.shape)
    v, policy = (torch.stack(part[::-1]) for part in zip(*(d for _, d in periods), strict=True))
    # Rounding is judged by the largest entry of the image, which should be that of v too.
    image = torch.cat([w.reshape(-1), v.abs().max()[None]]).detach()

    def remarked(solution: Tensor) -> tuple[list[str], list[str]]:
        keep(solution, Decided(v.detach(), policy))
        return remarks(D, solution.double().reshape(-1), policy)

    return Equation(
        apply=lambda x: (image.to(x), w.to(x)),
        horizon=1.0,
        gain=2 * discounting(D, E).horizon,  # each period's rounding is carried to the first
        enter=lambda w: image.nan_to_num(0, 0, 0),
        eager=is_modest(D),
        remarks=remarked,
    )


def _takes_t(step: Step) -> bool:
    parts = (*step.moved.values(), step.beta, step.ends)
    return any("t" in part.names for part in parts if isinstance(part, Function))


class _Periods(Decoder):
    """Its `grid` moves from period to period. What t does not enter is computed once."""

    def menus(self) -> Iterator[tuple[tuple[slice, ...], Points, Options]]:
        if size(self.grid.cells) * self.count * self.cost > _KEPT:
            yield from super().menus()
            return
        for piece, states, points, links in self._frames:
            now = self.grid.fixed
            yield piece, states.plus(now), self.options(points.plus(now), links)

    @cached_property
    def _frames(self) -> list[tuple[tuple[slice, ...], Points, Points, Links | None]]:
        frames, step = [], self.split.first
        for piece, states in self.pieces():
            points = self.with_every_choice(states)
            for name in points.index:
                points[name]  # looked up now, so that each period inherits the values
            links = None if _takes_t(step) else step.links(self.grid, points)
            frames.append((piece, states, points, links))
        return frames
