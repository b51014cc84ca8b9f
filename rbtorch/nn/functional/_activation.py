"""Activations."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._kernels.backend import has_transforms, is_tuned
from rbtorch._kernels.kernel import Kernel
from rbtorch.nn.functional._layout import as_complex, real_pairs
from rbtorch.tensor import RBTensor, paired, require_rb


def _sum_and_difference(first: Tensor, second: Tensor, halved: bool) -> tuple[Tensor, Tensor]:
    if not halved:
        return first + second, first - second
    mean = torch.lerp(first, second, 0.5)
    return mean, first - mean


class _Butterfly(Kernel):
    """Its own adjoint, so the backward pass takes two steps where autograd's takes five."""

    forward = staticmethod(_sum_and_difference)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.halved = inputs[2]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return *_Butterfly.apply(*grads, ctx.halved), None


def split_activation(input: RBTensor, activation: Callable[[Tensor], Tensor]) -> RBTensor:
    """Apply an elementwise real function to each of the components 1, i, j and k.

    This is what lets the halves of a network interact: linear layers keep them apart.

    Example:
        >>> x = rb.RBTensor.from_components(torch.tensor([1.0, -2.0, 3.0, -4.0]))
        >>> rb.nn.functional.split_activation(x, torch.abs).components()
        tensor([1., 2., 3., 4.])
    """
    require_rb("input", input)
    is_fast = is_tuned(input.c1) and not has_transforms()
    butterfly = _Butterfly.apply if is_fast else _sum_and_difference
    a, b = butterfly(real_pairs(input.c1), real_pairs(input.c2), True)
    first, second = butterfly(activation(a), activation(b), False)
    return paired(as_complex(first), as_complex(second))


def relu(input: RBTensor) -> RBTensor:
    """ReLU of each component."""
    return split_activation(input, F.relu_)


def gelu(input: RBTensor) -> RBTensor:
    """GELU of each component."""
    return split_activation(input, F.gelu)


def mod_relu(input: RBTensor, bias: Tensor | float) -> RBTensor:
    """Change each modulus to ``relu(modulus + bias)`` and keep the direction. Zero stays zero."""
    require_rb("input", input)
    first, second = real_pairs(input.c1), real_pairs(input.c2)
    # In units of each entry's size, no square overflows or vanishes.
    sizes = torch.maximum(first.detach().abs(), second.detach().abs())
    size = torch.maximum(sizes[..., :1], sizes[..., 1:])
    usable = size > torch.finfo(size.dtype).tiny
    size = torch.where(usable, size, 1)
    first, second = first / size, second / size
    squares = first.square() + second.square()
    modulus = torch.where(usable, (squares[..., :1] + squares[..., 1:]) / 2, 1).sqrt()
    offset = bias[..., None] if isinstance(bias, Tensor) else bias
    factor = F.relu(size + offset / modulus) * usable
    return paired(as_complex(first * factor), as_complex(second * factor))
