"""Whether a page shows what its code prints."""

import math
import re

_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d+)?(?:e[-+]?\d+)?")


def same_output(shown, printed, share=2e-3):
    """The words must agree, and the numbers but for what another processor's rounding can do."""
    shown, printed = (re.sub(r"\d+ iterations?", "iterations", text) for text in (shown, printed))
    words = [_NUMBER.sub("#", text).split() for text in (shown, printed)]
    numbers = [[float(x.replace(",", "")) for x in _NUMBER.findall(t)] for t in (shown, printed)]
    pairs = zip(*numbers, strict=True)
    return words[0] == words[1] and all(
        math.isclose(*p, rel_tol=share, abs_tol=1e-7) for p in pairs
    )
