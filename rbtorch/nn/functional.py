"""The layers as functions. Weights are RB tensors.

The functional forms of :class:`LowRank`, :class:`SingularValueThreshold` and
:class:`PseudoInverse` are in :mod:`rbtorch.linalg`.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch import linalg
from rbtorch._checks import require_choice
from rbtorch.creation import eye
from rbtorch.tensor import RBTensor, require_rb
from rbtorch.transforms import Transform

__all__ = [
    "conv2d",
    "conv3d",
    "gelu",
    "group_norm",
    "ht_linear",
    "least_squares_filter",
    "linear",
    "mod_relu",
    "nuclear_norm_loss",
    "relu",
    "split_activation",
]

Sizes = int | Sequence[int]
Reduction = Literal["mean", "sum", "none"]


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """There is no complex bfloat16, so real products that feed RB tensors must stay wide."""
    return nullcontext() if device.type == "meta" else torch.autocast(device.type, enabled=False)


def _require_input(input: RBTensor, weight: RBTensor, dim: int, size: int, what: str) -> None:
    require_rb("input", input)
    if input.ndim < -dim or input.shape[dim] != size:
        hint = "; FromRGB(keepdim=True) gives images a channel" if what == "channels" else ""
        raise ValueError(
            f"input must have {size} {what} in dimension {dim}, got {tuple(input.shape)}{hint}"
        )
    if input.dtype != weight.dtype:
        raise TypeError(f"input is {input.dtype} but the weight is {weight.dtype}; use .to()")


def linear(input: RBTensor, weight: RBTensor, bias: RBTensor | None = None) -> RBTensor:
    """As :func:`torch.nn.functional.linear`, with RB products; ``weight`` is ``(out, in)``."""
    require_rb("weight", weight)
    _require_input(input, weight, -1, weight.shape[-1], "features")
    output = RBTensor(F.linear(input.c1, weight.c1), F.linear(input.c2, weight.c2))
    return output if bias is None else output + bias


def ht_linear(
    input: RBTensor, weight: RBTensor, bias: RBTensor | None = None, *, transform: Transform = "dft"
) -> RBTensor:
    """``input @ weight + bias``, for ``weight`` ``(n3, in, out)`` and ``bias`` ``(n3, 1, out)``."""
    require_rb("weight", weight)
    _require_input(input, weight, -1, weight.shape[-2], "features")
    _require_input(input, weight, -3, weight.shape[-3], "frames")
    output = linalg.matmul(input, weight, transform=transform)
    return output if bias is None else output + bias


def _complex_convolution(x: Tensor, weight: Tensor, bias: Tensor | None, **options: Any) -> Tensor:
    """A real convolution on interleaved channels. Channels-last input is never copied."""
    if x.ndim < weight.ndim:
        return _complex_convolution(x[None], weight, bias, **options)[0]
    real, imag = weight.real, weight.imag
    rows = torch.stack([real, -imag], 2), torch.stack([imag, real], 2)
    real_weight = torch.stack(rows, 1).flatten(2, 3).flatten(0, 1)
    real_bias = None if bias is None else torch.stack([bias.real, bias.imag], 1).flatten()
    pairs = torch.view_as_real(x.resolve_conj().movedim(1, -1)).flatten(-2).contiguous()
    convolve = F.conv2d if weight.ndim == 4 else F.conv3d
    y = convolve(pairs.movedim(-1, 1), real_weight, real_bias, **options)
    return torch.view_as_complex(y.movedim(1, -1).contiguous().unflatten(-1, (-1, 2))).movedim(
        -1, 1
    )


def _convolution(
    dims: int, input: RBTensor, weight: RBTensor, bias: RBTensor | None, **options: Any
) -> RBTensor:
    require_rb("weight", weight)
    if weight.ndim != dims + 2:
        raise ValueError(f"weight must have {dims + 2} dimensions, got {tuple(weight.shape)}")
    _require_input(input, weight, -dims - 1, weight.shape[1] * options["groups"], "channels")
    if input.ndim > dims + 2:
        raise ValueError(f"input must have at most one batch dimension, got {tuple(input.shape)}")
    first, second = (None, None) if bias is None else (bias.c1, bias.c2)
    with without_autocast(input.device):
        return RBTensor(
            _complex_convolution(input.c1, weight.c1, first, **options),
            _complex_convolution(input.c2, weight.c2, second, **options),
        )


def conv2d(
    input: RBTensor,
    weight: RBTensor,
    bias: RBTensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> RBTensor:
    """As :func:`torch.nn.functional.conv2d`, with RB products.

    The halves are convolved apart: 8 real multiplications for each RB product, not 16.
    """
    return _convolution(
        2, input, weight, bias, stride=stride, padding=padding, dilation=dilation, groups=groups
    )


def conv3d(
    input: RBTensor,
    weight: RBTensor,
    bias: RBTensor | None = None,
    stride: Sizes = 1,
    padding: Sizes | str = 0,
    dilation: Sizes = 1,
    groups: int = 1,
) -> RBTensor:
    """As :func:`torch.nn.functional.conv3d`, with RB products."""
    return _convolution(
        3, input, weight, bias, stride=stride, padding=padding, dilation=dilation, groups=groups
    )


def split_activation(input: RBTensor, activation: Callable[[Tensor], Tensor]) -> RBTensor:
    """Apply an elementwise real function to each of the components 1, i, j and k.

    This is what lets the halves of a network interact: linear layers keep them apart.

    Example:
        >>> x = rb.RBTensor.from_components(torch.tensor([1.0, -2.0, 3.0, -4.0]))
        >>> rb.nn.functional.split_activation(x, torch.abs).components()
        tensor([1., 2., 3., 4.])
    """
    require_rb("input", input)
    first, second = (torch.view_as_real(c.resolve_conj()) for c in (input.c1, input.c2))
    mean = torch.lerp(first, second, 0.5)
    b, a = activation(first - mean), activation(mean)
    return RBTensor(_as_complex(a + b), _as_complex(a - b))


def _as_complex(pairs: Tensor) -> Tensor:
    # Compiled graphs choose their own strides, which view_as_complex may refuse.
    if torch.compiler.is_compiling() or pairs.stride(-1) != 1:
        return torch.complex(*pairs.unbind(-1))
    return torch.view_as_complex(pairs)


def relu(input: RBTensor) -> RBTensor:
    """ReLU of each component."""
    return split_activation(input, F.relu)


def gelu(input: RBTensor) -> RBTensor:
    """GELU of each component."""
    return split_activation(input, F.gelu)


def _squared_modulus(x: RBTensor) -> Tensor:
    """Several times faster than ``x.abs()``, which guards against overflow."""
    return (x.c1.real.square() + x.c1.imag.square() + x.c2.real.square() + x.c2.imag.square()) / 2


def mod_relu(input: RBTensor, bias: Tensor | float) -> RBTensor:
    """Change each modulus to ``relu(modulus + bias)`` and keep the direction. Zero stays zero."""
    require_rb("input", input)
    squared = _squared_modulus(input)
    usable = (
        squared > torch.finfo(squared.dtype).tiny ** 0.5
    )  # the gradient divides by its 3/2 power
    return input * (F.relu(1 + bias * torch.where(usable, squared, 1).rsqrt()) * usable)


def group_norm(
    input: RBTensor,
    num_groups: int,
    weight: RBTensor | None = None,
    bias: RBTensor | None = None,
    eps: float = 1e-5,
) -> RBTensor:
    """Give each group of channels of ``(N, C, *)`` a zero RB mean and components of unit variance.

    ``weight`` and ``bias`` have shape ``(C,)``.
    """
    require_rb("input", input)
    if input.ndim < 2 or input.shape[1] % num_groups:
        raise ValueError(
            f"input must have shape (N, C, *) with C divisible by {num_groups}, "
            f"got {tuple(input.shape)}"
        )
    groups = input.unflatten(1, (num_groups, input.shape[1] // num_groups)).flatten(2)
    centred = groups - groups.mean(-1, keepdim=True)
    first, second = (
        torch.view_as_real(c).square().mean((-2, -1)) for c in (centred.c1, centred.c2)
    )
    scale = torch.rsqrt((first + second) / 4 + eps).repeat_interleave(
        input.shape[1] // num_groups, 1
    )
    factor = RBTensor(scale, scale)
    if weight is not None:
        _require_input(input, weight, 1 - input.ndim, len(weight), "features")
        factor = factor * weight
    channel = (input.shape[1],) + (1,) * (input.ndim - 2)
    output = centred.reshape(input.shape) * factor.reshape(len(input), *channel)
    return output if bias is None else output + bias.reshape(channel)


def least_squares_filter(
    input: RBTensor, target: RBTensor, *, ridge: float | Tensor = 0.0, transform: Transform = "dft"
) -> RBTensor:
    """The filter of Algorithm 3: the ``F`` that minimises ``‖F input − target‖² + ridge ‖F − I‖²``.

    With ``ridge=0.0`` it is the paper's ``target @ pinv(input)``, which erases what ``input`` does
    not span. Any other ridge, a tensor of zero included, passes that through. It is differentiable.

    Args:
        input: the blurred clip, of shape ``(*, n3, n1, n2)``.
        target: the sharp clip, of the same shape.
    """
    require_rb("input", input)
    require_rb("target", target)
    if input.shape[-3:] != target.shape[-3:]:
        found = f"{tuple(input.shape)} and {tuple(target.shape)}"
        raise ValueError(f"input and target must have the same frames and size, got {found}")
    if not isinstance(ridge, Tensor) and ridge == 0:
        return linalg.lstsq(input, target, left=False, transform=transform).solution
    change = linalg.lstsq(input, target - input, left=False, ridge=ridge, transform=transform)[0]
    tubes, n = change.shape[-3:-1]
    return change + eye(n, tubes=tubes, transform=transform, dtype=input.dtype, device=input.device)


def nuclear_norm_loss(
    input: RBTensor, *, reduction: Reduction = "mean", transform: Transform = "dft"
) -> Tensor:
    """The nuclear norm of each batch item, which draws ``input`` toward a low tubal rank."""
    require_choice("reduction", reduction, ("mean", "sum", "none"))
    norms = linalg.norm(input, "nuc", transform=transform)
    return norms if reduction == "none" else norms.mean() if reduction == "mean" else norms.sum()
