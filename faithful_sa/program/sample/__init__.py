"""The oracles of a declared model. Each draws a `Stage`'s expectation in place of summing it.

    (T̂ w)(p) = weight · max over a of q(x′, ξ′, a; w)       unbiased: the draw is outside the max
    (Ŝ v)(x) = max over a of q(x, ξ, a; Ê v)                biased upward

`pooled.py` decodes all of v once a step, and `pointwise.py` chooses at the drawn states alone.
Under recursive preferences both iterate on another scale, around the `reference.py`.
"""
