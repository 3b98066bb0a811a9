"""Anderson acceleration. With residuals r = Fx − x, and Δ the differences of recent steps,

γ = argmin ‖r − Δr γ‖₂,    x ← Fx − ΔF γ.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.core.inputs import as_count
from faithful_sa.core.memory import require_memory
from faithful_sa.solvers.exact.safeguard import Safeguarded

_RIDGE = 1000  # units in the last place, added to the Gram matrix's diagonal to keep it regular


@dataclass
class History:
    """The differences of the last steps, in rows that are reused in turn."""

    residuals: Tensor  # Δr, each row of length 1
    images: Tensor  # ΔF, scaled alike
    gram: Tensor  # Δr Δrᵀ
    count: int = 0  # of all differences so far
    last: tuple[Tensor, Tensor] | None = None  # the residual and the image of the last step


@dataclass(frozen=True, kw_only=True)
class Anderson(Safeguarded):
    """Anderson acceleration, which falls back on plain iteration when it stops making progress.

    Args:
        depth: the number of past steps from which it extrapolates.
    """

    depth: int = 12

    def __post_init__(self) -> None:
        object.__setattr__(self, "depth", as_count(self.depth, "depth"))

    def _memory(self, point: Point, goal: float) -> History:
        size = point.x.numel()
        require_memory(2 * self.depth * size, "Anderson's history", "Lower depth")
        depth = min(self.depth, size)
        residuals, images = point.x.new_empty(2, depth, size)
        return History(residuals, images, point.x.new_zeros(depth, depth))

    def _patience(self, equation: Equation) -> int:
        return 3 * self.depth

    def _propose(self, equation: Equation, point: Point, memory: History) -> Tensor:
        image = point.image.reshape(-1)
        residual = image - point.x.reshape(-1)
        last, memory.last = memory.last, (residual, image)
        if last is None:
            return point.image
        change = residual - last[0]
        length = change.norm().item()
        if not length > point.noise:  # the history is singular
            return point.image
        slot = memory.count % len(memory.gram)
        memory.count += 1
        used = min(memory.count, len(memory.gram))
        memory.residuals[slot], memory.images[slot] = change / length, (image - last[1]) / length
        residuals, gram = memory.residuals[:used], memory.gram[:used, :used]
        gram[slot] = gram[:, slot] = residuals @ residuals[slot]
        gram[slot, slot] += _RIDGE * torch.finfo(gram.dtype).eps
        weights, singular = torch.linalg.solve_ex(gram, residuals @ residual)
        if singular:
            return point.image
        return (image - weights @ memory.images[:used]).view(point.x.shape)
