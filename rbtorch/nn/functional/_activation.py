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

_LEAST_ENTRIES = 1 << 12
_LEAST_SQUARE, _LEAST_BIAS = 1e-20, 1e-9


def _sum_and_difference(first: Tensor, second: Tensor, halved: bool) -> tuple[Tensor, Tensor]:
    if not halved:
        return first + second, first - second
    mean = torch.lerp(first, second, 0.5)
    return mean, first - mean


def _butterfly(first: Tensor, second: Tensor, to_components: bool, halved: bool) -> list[Tensor]:
    """From complex halves to real pairs of components, or back."""
    if to_components:
        return [*_sum_and_difference(real_pairs(first), real_pairs(second), halved)]
    return [as_complex(pairs) for pairs in _sum_and_difference(first, second, halved)]


class _Butterfly(Kernel):
    """Its own adjoint. Autograd's would take five steps, and lose the channels-last order."""

    @staticmethod
    def forward(*args: Any) -> tuple[Tensor, ...]:
        return tuple(x.detach() for x in _butterfly(*args))  # a view could not be changed in place

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.to_components, ctx.halved = inputs[2:]

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return *_butterfly(grads[0], grads[1], not ctx.to_components, ctx.halved), None, None


class _ReLU(Kernel):
    """Its backward pass reuses its temporaries, since new memory costs more than the arithmetic."""

    @staticmethod
    def forward(first: Tensor, second: Tensor) -> tuple[Tensor, ...]:
        kept = [pairs.relu_() for pairs in _butterfly(first, second, True, True)]
        return *_Butterfly.forward(*kept, False, False), *kept

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[2:])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*output[2:])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor, ...]:
        kept, gate = ctx.saved_tensors, torch.ops.aten.threshold_backward
        halves = [as_complex(torch.zeros_like(kept[0])) if g is None else g for g in grads[:2]]
        first, second = map(real_pairs, halves)
        a, b = gate(first + second, kept[0], 0), gate(first - second, kept[1], 0)
        return as_complex(a.lerp_(b, 0.5)), as_complex(b.neg_().add_(a))


def _is_fast(input: RBTensor) -> bool:
    require_rb("input", input)
    return is_tuned(input.c1) and not has_transforms()


def split_activation(input: RBTensor, activation: Callable[[Tensor], Tensor]) -> RBTensor:
    """Apply an elementwise real function to each of the components 1, i, j and k.

    This is what lets the halves of a network interact: linear layers keep them apart.

    Example:
        >>> x = rb.RBTensor.from_components(torch.tensor([1.0, -2.0, 3.0, -4.0]))
        >>> rb.nn.functional.split_activation(x, torch.abs).components()
        tensor([1., 2., 3., 4.])
    """
    butterfly = _Butterfly.apply if _is_fast(input) else _butterfly
    a, b = butterfly(input.c1, input.c2, True, True)
    return paired(*butterfly(activation(a), activation(b), False, False))


def relu(input: RBTensor) -> RBTensor:
    """ReLU of each component."""
    if _is_fast(input):
        return paired(*_ReLU.apply(input.c1, input.c2)[:2])
    return split_activation(input, F.relu)


def leaky_relu(input: RBTensor, negative_slope: float = 0.01) -> RBTensor:
    """Leaky ReLU of each component."""
    # Its argument is a temporary. In place, torch has no gradient for a negative slope.
    return split_activation(input, lambda x: F.leaky_relu(x, negative_slope, negative_slope > 0))


def gelu(input: RBTensor, approximate: str = "none") -> RBTensor:
    """GELU of each component."""
    return split_activation(input, lambda x: F.gelu(x, approximate=approximate))


def silu(input: RBTensor) -> RBTensor:
    """SiLU of each component."""
    return split_activation(input, F.silu)


def _mod_relu(first: Tensor, second: Tensor, bias: Tensor | float) -> tuple[Tensor, Tensor]:
    first, second = real_pairs(first), real_pairs(second)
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
    return as_complex(first * factor), as_complex(second * factor)


def _dots(first: Tensor, second: Tensor, other_first: Tensor, other_second: Tensor) -> Tensor:
    """Twice the inner product of each entry's components."""
    pairs = real_pairs(first) * real_pairs(other_first)
    return torch.add(*pairs.addcmul_(real_pairs(second), real_pairs(other_second)).unbind(-1))


class _ModReLU(Kernel):
    """For ``inverse``, one over each modulus, which the caller has found to be in range."""

    @staticmethod
    def forward(first: Tensor, second: Tensor, bias: Tensor, inverse: Tensor) -> tuple[Tensor, ...]:
        factor = (inverse * bias).add_(1).relu_().to(first.dtype)
        return first * factor, second * factor, factor

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(output[2])
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*inputs, output[2])

    @staticmethod
    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        *halves, bias, inverse, factor = ctx.saved_tensors
        given = [torch.zeros_like(factor) if grad is None else grad for grad in grads[:2]]
        if torch.is_grad_enabled():  # a second derivative is wanted
            return *torch.func.vjp(_mod_relu, *halves, bias)[1](tuple(given)), None
        along = torch.ops.aten.threshold_backward(_dots(*given, *halves), factor.real, 0)
        of_bias = along.mul_(inverse).sum_to_size(bias.shape).clone()
        slope = along.mul_(inverse).mul_(inverse).mul_(bias / -2).to(factor.dtype)
        return *((g * factor).addcmul_(x, slope) for g, x in zip(given, halves)), of_bias, None


def _inverse_moduli(input: RBTensor, bias: Tensor) -> Tensor | None:
    """None if a square leaves the range where it matters. A negative bias zeroes small entries."""
    halves = input.c1.detach(), input.c2.detach()
    squares = _dots(*halves, *halves)
    # In memory order, since a reduction is slow across it.
    ordered = squares.permute(sorted(range(squares.ndim), key=squares.stride, reverse=True))
    least, most = ordered.aminmax()
    if not (most < 1 / _LEAST_SQUARE and (least > _LEAST_SQUARE or bias.max() < -_LEAST_BIAS)):
        return None
    return squares.mul_(0.5).clamp_(min=_LEAST_SQUARE / 2).rsqrt_()


def mod_relu(input: RBTensor, bias: Tensor | float) -> RBTensor:
    """Change each modulus to ``relu(modulus + bias)`` and keep the direction. Zero stays zero."""
    if _is_fast(input) and input.numel() >= _LEAST_ENTRIES:
        offset = torch.as_tensor(bias, dtype=input.dtype.to_real(), device=input.device)
        fits = torch.broadcast_shapes(offset.shape, input.shape) == input.shape
        if fits and (inverse := _inverse_moduli(input, offset.detach())) is not None:
            return paired(*_ModReLU.apply(input.c1, input.c2, offset, inverse)[:2])
    return paired(*_mod_relu(input.c1, input.c2, bias))
