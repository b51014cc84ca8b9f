"""RB weights stored as real parameters."""

import torch
from torch import Tensor, nn
from torch.types import Device

from rbtorch.tensor import RBTensor


def real_parameter(*shape: int, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
    """A complex ``dtype`` stands for the real one of its precision."""
    return nn.Parameter(torch.empty(shape, device=device, dtype=dtype and dtype.to_real()))


def rb_parameter(*shape: int, device: Device, dtype: torch.dtype | None) -> nn.Parameter:
    return real_parameter(*shape, 4, device=device, dtype=dtype)


def as_rb(parameter: Tensor) -> RBTensor:
    return RBTensor.from_components(parameter)


def optional_rb(parameter: Tensor | None) -> RBTensor | None:
    return None if parameter is None else as_rb(parameter)


def initialise(weight: Tensor, fan_in: int, bias: Tensor | None = None) -> None:
    """Keep the variance: each component of an RB product is a sum of four real products."""
    nn.init.normal_(weight, std=(4 * fan_in) ** -0.5)
    if bias is not None:
        nn.init.zeros_(bias)
