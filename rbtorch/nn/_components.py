"""Between RB tensors and real ones, component by component."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch.tensor import RBTensor, require_rb


def componentwise(function: Callable[[Tensor], Tensor], input: RBTensor) -> RBTensor:
    require_rb("input", input)
    results = [function(part) for part in input.components().unbind(-1)]
    return RBTensor.from_components(torch.stack(results, -1))


class Componentwise(nn.Module):
    """Applies a real module to each of the components 1, i, j and k, in four calls.

    Example:
        >>> rb.nn.Componentwise(torch.nn.MaxPool1d(2))(rb.randn(5, 3, 8)).shape
        torch.Size([5, 3, 4])
    """

    def __init__(self, module: Callable[..., Tensor]) -> None:
        super().__init__()
        self.module = module

    def forward(self, input: RBTensor, *args: Any, **kwargs: Any) -> RBTensor:
        return componentwise(lambda part: self.module(part, *args, **kwargs), input)


class _Channels(nn.Module):
    def __init__(self, dim: int = 1) -> None:
        super().__init__()
        self.dim = dim

    def extra_repr(self) -> str:
        return f"dim={self.dim}"


class FromComponents(_Channels):
    """Turns ``4 C`` real channels into ``C`` RB ones; each run of four is 1, i, j and k.

    Args:
        dim: the channels' dimension. Use -1 around a :class:`Linear` layer.

    Example:
        >>> rb.nn.FromComponents()(torch.rand(5, 12, 8, 8)).shape
        torch.Size([5, 3, 8, 8])
    """

    def forward(self, input: Tensor) -> RBTensor:
        if not isinstance(input, Tensor):
            raise TypeError(f"input must be a real torch tensor, got {type(input).__name__}")
        if input.shape[self.dim] % 4:
            raise ValueError(
                f"input must have a multiple of 4 channels in dimension {self.dim}, "
                f"got {tuple(input.shape)}"
            )
        components = input.movedim(self.dim, -1).unflatten(-1, (input.shape[self.dim] // 4, 4))
        return RBTensor.from_components(components).movedim(-1, self.dim)


class ToComponents(_Channels):
    """Inverts :class:`FromComponents`, as before a real classifier head."""

    def forward(self, input: RBTensor) -> Tensor:
        require_rb("input", input)
        return input.movedim(self.dim, -1).components().flatten(-2).movedim(-1, self.dim)
