"""RB convolutions."""

import math
from typing import ClassVar

import torch
from torch import nn
from torch.types import Device

from rbtorch._checks import require_choice, require_count
from rbtorch.nn import functional
from rbtorch.nn._parameters import as_rb, initialise, optional_rb, rb_parameter
from rbtorch.nn.functional import Sizes
from rbtorch.tensor import RBTensor


class _Convolution(nn.Module):
    _dims: ClassVar[int]

    def __init__(
        self,
        in_channels: int,
        out_channels: int,
        kernel_size: Sizes,
        stride: Sizes = 1,
        padding: Sizes | str = 0,
        dilation: Sizes = 1,
        groups: int = 1,
        bias: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_count("groups", groups, least=1)
        for name, channels in (("in_channels", in_channels), ("out_channels", out_channels)):
            require_count(name, channels, least=1)
            if channels % groups:
                raise ValueError(f"{name} must be divisible by groups={groups}, got {channels}")
        if isinstance(padding, str):
            require_choice("padding", padding, ("same", "valid"))
        size = (kernel_size,) * self._dims if isinstance(kernel_size, int) else tuple(kernel_size)
        if len(size) != self._dims or min(size) < 1:
            raise ValueError(f"kernel_size must be 1 or {self._dims} positive sizes, got {size}")
        self.in_channels, self.out_channels, self.kernel_size = in_channels, out_channels, size
        self.stride, self.padding, self.dilation, self.groups = stride, padding, dilation, groups
        shape = out_channels, in_channels // groups, *size
        self.weight = rb_parameter(*shape, device=device, dtype=dtype)
        self.bias = rb_parameter(out_channels, device=device, dtype=dtype) if bias else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        initialise(self.weight, math.prod(self.weight.shape[1:-1]), self.bias)

    def forward(self, input: RBTensor) -> RBTensor:
        convolve = functional.conv2d if self._dims == 2 else functional.conv3d
        weight, bias = as_rb(self.weight), optional_rb(self.bias)
        return convolve(input, weight, bias, self.stride, self.padding, self.dilation, self.groups)

    def extra_repr(self) -> str:
        return (
            f"{self.in_channels}, {self.out_channels}, kernel_size={self.kernel_size}, "
            f"stride={self.stride}, padding={self.padding!r}, dilation={self.dilation}, "
            f"groups={self.groups}, bias={self.bias is not None}"
        )


class Conv2d(_Convolution):
    """:class:`torch.nn.Conv2d` on ``(N, C, H, W)`` RB tensors.

    It has a quarter of the weights of the real layer on ``4 C`` channels, and half its
    multiplications.

    Example:
        >>> rb.nn.Conv2d(1, 8, 3, padding=1)(rb.randn(2, 1, 16, 16)).shape
        torch.Size([2, 8, 16, 16])
    """

    _dims = 2


class Conv3d(_Convolution):
    """:class:`torch.nn.Conv3d` on ``(N, C, T, H, W)`` RB tensors; see :class:`Conv2d`."""

    _dims = 3
