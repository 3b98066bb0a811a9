"""Sampled points on which to test claims about operators, and what the tests report."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

_EVIDENCE = "Passing on sampled points is evidence, and no proof."
_FARTHEST, _NEAREST = 10, 0.01  # the distances of sampled points, as multiples of the centre's size


@dataclass(frozen=True, eq=False)
class Finding:
    """The outcome of one claim in a `Report`.

    Attributes:
        claim: the claim, in words.
        counterexample: if the claim failed, the points at which it did, and its two sides there.
        detail: a description of where the two sides disagree most.
    """

    claim: str
    counterexample: dict[str, Tensor] | None = field(default=None, repr=False)
    detail: str = ""

    @property
    def holds(self) -> bool:
        """Whether the claim held, which means that no counterexample was found."""
        return self.counterexample is None

    def __str__(self) -> str:
        return f"holds  {self.claim}" if self.holds else f"FAILS  {self.claim}: {self.detail}"


@dataclass(frozen=True, eq=False)
class Report:
    """The result of a check. It is true if every claim held, and prints as a list of the claims.

    Attributes:
        findings: a `Finding` for each claim.
    """

    findings: tuple[Finding, ...]

    @property
    def failures(self) -> tuple[Finding, ...]:
        """The findings whose claims did not hold."""
        return tuple(finding for finding in self.findings if not finding.holds)

    def __bool__(self) -> bool:
        return not self.failures

    def __repr__(self) -> str:
        return "\n".join([*map(str, self.findings), _EVIDENCE])


def around(
    centre: Tensor, rng: np.random.Generator, count: int, nonnegative: bool = False
) -> Iterator[Tensor]:
    """Yield `count` random points around the centre, from the farthest to the nearest."""
    size = 1 + centre.nan_to_num(0, 0, 0).abs().max().item()
    for scale in np.geomspace(_FARTHEST, _NEAREST, count):
        # A common shift reaches regions that independent noise averages away from.
        noise = rng.standard_normal(centre.shape) + rng.standard_normal()
        point = centre + size * scale * torch.as_tensor(noise).to(centre)
        yield point.abs() if nonnegative else point


def compare(
    claim: str, left: Tensor, right: Tensor, tol: float, *, ordered: bool = False, **points: Tensor
) -> Finding:
    """Test that left = right, or left ≤ right if `ordered`, within `tol` relative to their size.

    If that fails, the finding's counterexample holds both sides and the `points`.
    """
    example = {**points, "left": left, "right": right}
    if left.shape != right.shape:
        return Finding(
            claim, example, f"shapes {tuple(left.shape)} and {tuple(right.shape)} differ"
        )
    gap = torch.where(left == right, 0, left - right if ordered else (left - right).abs())
    size = torch.maximum(left.abs(), right.abs()).nan_to_num(0, 0, 0)
    excess = (gap - tol * (1 + size)).nan_to_num(torch.inf)
    if excess.max() <= 0:
        return Finding(claim)
    index = tuple(map(int, np.unravel_index(int(excess.argmax()), excess.shape)))
    sign = ">" if ordered else "≠"
    return Finding(claim, example, f"{left[index]:.9g} {sign} {right[index]:.9g} at {list(index)}")


def first_failure(findings: Iterator[Finding]) -> Finding:
    """Return the first finding that fails, or else the last."""
    for finding in findings:
        if not finding.holds:
            break
    return finding
