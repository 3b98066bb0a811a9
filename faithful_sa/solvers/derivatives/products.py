"""Products with the Jacobian of an equation that stores no matrix."""

from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation


def derivative(equation: Equation, x: Tensor, *, transposed: bool) -> Callable[[Tensor], Tensor]:
    """The product with F′(x), or with its transpose, from autograd."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        image = equation.apply(x)[0]
        if not image.requires_grad:
            return torch.zeros_like
        seed = torch.zeros_like(image, requires_grad=True)
        # u ↦ Jᵀu is linear, so its own backward pass is the product with J.
        output, source = (image, x) if transposed else (pull(image, x, seed, graph=True), seed)
    return lambda d: pull(output, source, d)


def pull(output: Tensor, source: Tensor, d: Tensor | None = None, *, graph: bool = False) -> Tensor:
    """dᵀ · ∂output/∂source, which is 0 where autograd knows of no link."""
    if not output.requires_grad:
        return torch.zeros_like(source)
    return torch.autograd.grad(
        output, source, d, retain_graph=True, create_graph=graph, materialize_grads=True
    )[0]


def any_derivative(equation: Equation, x: Tensor) -> Callable[[Tensor], Tensor]:
    """The product with F′(x), by differences if F leaves torch, where autograd cannot follow."""
    with suppress(RuntimeError):
        product = derivative(equation, x, transposed=False)
        if product(torch.ones_like(x)).any():
            return product
    image = equation.apply(x)[0]
    step = torch.finfo(x.dtype).eps ** 0.5 * (1 + x.abs().max())

    def difference(d: Tensor) -> Tensor:
        size = d.abs().max().clamp(min=1e-30)
        return (equation.apply(x + step / size * d)[0] - image) * (size / step)

    return difference
