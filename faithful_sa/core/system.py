"""A factorised fixed-point problem: S = D∘E on V, and T = E∘D on W.

If w̄ is a fixed point of T, then v̄ = D w̄ is one of S (Theorem 3.1 of the paper).
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from faithful_sa.core.axes import Axis
from faithful_sa.core.equation import Equation
from faithful_sa.core.frames import result_frame
from faithful_sa.core.inputs import Array, as_count, as_real, as_tensor, operand, unchecked_tensor
from faithful_sa.core.oracle import ExactOracle, Oracle
from faithful_sa.core.outline import Outline
from faithful_sa.core.results import Estimate, Solution


class System:
    """A fixed-point problem, given by an encoder E: V → W and a decoder D: W → V.

    `Program` and the built-in models are `System`s too. They have the methods below, and the
    attributes `start`, `modulus` and `decoder_modulus`. Their operators accept leading batch
    dimensions, and their methods that return decisions take either w or a result.

    Args:
        encode, decode: the two functions, which take and return tensors. A subclass may override
            the methods of the same names instead.
        start: an initial guess for w.
        modulus: a β < 1 such that ‖Tw − Tw′‖ ≤ β‖w − w′‖ in the sup norm, if you know one. With it,
            `solve` bounds the error of v. Without it, only the residual is known.
        decoder_modulus: an L such that ‖Dw − Dw′‖ ≤ L‖w − w′‖. It is 1 for a max, a min or a
            logsumexp.

    >>> import faithful_sa as fsa
    >>> system = fsa.System(encode=lambda v: 1 + 0.5 * v, decode=abs, start=[0.0], modulus=0.5)
    >>> round(fsa.solve(system).v.item(), 6)
    2.0
    """

    def __init__(
        self,
        *,
        encode: Callable[[Tensor], Array] | None = None,
        decode: Callable[[Tensor], Array] | None = None,
        start: Array,
        modulus: float | None = None,
        decoder_modulus: float = 1.0,
    ) -> None:
        self._functions = {}
        for name, function in (("encode", encode), ("decode", decode)):
            if callable(function):
                self._functions[name] = function
            elif getattr(type(self), name) is getattr(System, name):
                raise ValueError(f"{name} must be a function of one tensor, not {function!r}.")
        self.start = as_tensor(start, "start").detach()
        self.start_axes: tuple[Axis, ...] = ()  # a model with labels has one for each axis of w
        self.modulus = None if modulus is None else as_real(modulus, "modulus", 0, 1, "[)")
        self.decoder_modulus = as_real(decoder_modulus, "decoder_modulus", 0, ends="[)")

    def encode(self, v: Array) -> Tensor:
        """Apply the encoder, and return Ev."""
        return self._call("encode", operand(v, (), "v"))

    def decode(self, w: Array) -> Tensor:
        """Apply the decoder, and return Dw."""
        return self._call("decode", operand(w, self.start.shape, "w"))

    def T(self, w: Array) -> Tensor:
        """Return Tw = E(Dw)."""
        return self.encode(self.decode(w))

    def S(self, v: Array) -> Tensor:
        """Return Sv = D(Ev)."""
        return self.decode(self.encode(v))

    def oracle(self, *, batch: int = 1, stratified: bool = False) -> Oracle:
        """Return an oracle for `approximate`. For a plain `System` it is T, without any noise.

        Args:
            batch: the number of draws that one step averages, for each entry of w.
            stratified: whether to spread the draws of a batch evenly over their distribution. They
                remain unbiased.
        """
        if self.modulus is None:
            raise ValueError(
                "Stochastic solvers tune themselves from modulus. Give it to System, "
                "or use a deterministic solver."
            )
        as_count(batch, "batch")  # and otherwise unused, since nothing is drawn
        return ExactOracle(self.T, self.decode, start=self.start, beta=self.modulus)

    def table(self, result: Solution | Estimate) -> Any:
        """Return a DataFrame with a row for each entry of v, indexed by the model's labels.

        Its columns are `v`, then `lower` and `upper` if there is a confidence interval, and then
        the decisions.
        """
        return result_frame(self.outline(), result, self._w_of)

    def _given_w(self, w: Array) -> Array:
        """Return w itself, or the w that a result stands for."""
        return self._w_of(w) if isinstance(w, Solution | Estimate) else w

    def _w_of(self, result: Solution | Estimate) -> Tensor:
        """Return the w that a result stands for. An oracle may iterate on something else."""
        own = isinstance(result, Solution) or type(self).oracle is System.oracle
        return result.w if own else self.encode(result.v)

    def _call(self, name: str, x: Tensor) -> Tensor:
        # The copy keeps a function that works in place from faking a fixed point.
        result = self._functions[name](x.clone())
        if not isinstance(result, Tensor):
            result = unchecked_tensor(result, f"the result of {name}")
        return result.to(x)

    def as_equation(self) -> Equation:
        """Return what deterministic solvers iterate. A model overrides this to say more."""
        horizon = None if self.modulus is None else 1 / (1 - self.modulus)
        verify = self._check_moduli if self._functions else None
        equation = Equation.of(self._shaped_T, horizon)
        return replace(equation, gain=self.decoder_modulus, verify=verify, eager=verify is not None)

    def outline(self) -> Outline:
        """Return its axes and decisions, for tables and for printing. A model overrides this."""
        known = "no modulus" if self.modulus is None else f"modulus {self.modulus:.10g}"
        return Outline(facts=(f"w of shape {tuple(self.start.shape)}", known))

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self.outline()}"

    def _shaped_T(self, w: Tensor) -> Tensor:
        image = self.T(w)
        if image.shape != w.shape:
            raise ValueError(
                f"encode(decode(w)) has shape {tuple(image.shape)}, but start has shape "
                f"{tuple(w.shape)}. Give a start of the shape that encode returns."
            )
        return image

    def _check_moduli(self, w: Tensor) -> None:
        """Refuse moduli that fail right beside the solution: the error bound would be false."""
        if self.modulus is None:
            return
        precision = torch.finfo(w.dtype).eps
        step = precision**0.25 * (1 + w.abs().max().item())
        signs = 1 - 2 * (torch.arange(w.numel(), device=w.device).reshape(w.shape) % 2)
        claims = (
            ("modulus", self.T, self.modulus),
            ("decoder_modulus", self.decode, self.decoder_modulus),
        )
        for name, function, claimed in claims:
            here = function(w)
            for move in (step, -step, step * signs.to(w)):
                seen = (function(w + move) - here).abs().max().item() / step
                if seen > claimed + precision**0.5 * (1 + here.abs().max().item() / step):
                    raise ValueError(
                        f"{name} is {claimed:g}, but near the solution the map stretches a "
                        f"distance by {seen:.6g}. Give a true bound, or leave modulus out."
                    )
