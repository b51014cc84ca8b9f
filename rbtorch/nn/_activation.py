"""Activations and normalisation."""

import torch
from torch import nn
from torch.types import Device

from rbtorch._checks import require_count, require_non_negative
from rbtorch.nn import functional
from rbtorch.nn._parameters import optional_rb, rb_parameter, real_parameter
from rbtorch.tensor import RBTensor


class ReLU(nn.Module):
    """ReLU of each of the components 1, i, j and k."""

    def forward(self, input: RBTensor) -> RBTensor:
        return functional.relu(input)


class GELU(nn.Module):
    """GELU of each of the components 1, i, j and k."""

    def forward(self, input: RBTensor) -> RBTensor:
        return functional.gelu(input)


class ModReLU(nn.Module):
    """ReLU of the modulus plus a learned ``bias``; the direction, and so the hue, is kept."""

    def __init__(
        self, init: float = -0.1, *, device: Device = None, dtype: torch.dtype | None = None
    ) -> None:
        super().__init__()
        self.init = init
        self.bias = real_parameter(device=device, dtype=dtype)
        self.reset_parameters()

    def reset_parameters(self) -> None:
        nn.init.constant_(self.bias, self.init)

    def forward(self, input: RBTensor) -> RBTensor:
        return functional.mod_relu(input, self.bias)

    def extra_repr(self) -> str:
        return f"init={self.init}"


class GroupNorm(nn.Module):
    """:class:`torch.nn.GroupNorm` on ``(N, C, *)``, with one scale for all four components.

    Example:
        >>> output = rb.nn.GroupNorm(2, 4)(5 * rb.randn(3, 4, 8, 8))
        >>> round(output.components().square().mean().item(), 3)
        1.0
    """

    def __init__(
        self,
        num_groups: int,
        num_channels: int,
        eps: float = 1e-5,
        affine: bool = True,
        *,
        device: Device = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__()
        require_count("num_groups", num_groups, least=1)
        require_count("num_channels", num_channels, least=1)
        require_non_negative("eps", eps)
        if num_channels % num_groups:
            raise ValueError(f"num_channels must be divisible by {num_groups}, got {num_channels}")
        self.num_groups, self.num_channels, self.eps = num_groups, num_channels, eps
        self.weight = rb_parameter(num_channels, device=device, dtype=dtype) if affine else None
        self.bias = rb_parameter(num_channels, device=device, dtype=dtype) if affine else None
        self.reset_parameters()

    def reset_parameters(self) -> None:
        if self.weight is not None and self.bias is not None:
            nn.init.zeros_(self.bias)
            nn.init.zeros_(self.weight)
            nn.init.ones_(self.weight[:, 0])

    def forward(self, input: RBTensor) -> RBTensor:
        weight, bias = optional_rb(self.weight), optional_rb(self.bias)
        return functional.group_norm(input, self.num_groups, weight, bias, self.eps)

    def extra_repr(self) -> str:
        affine = self.weight is not None
        return f"{self.num_groups}, {self.num_channels}, eps={self.eps}, affine={affine}"
