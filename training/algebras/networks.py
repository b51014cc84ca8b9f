"""One plain residual CNN in three algebras. Each maps RGB pictures to RGB pictures."""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

import rbtorch as rb


class QuaternionConv2d(nn.Module):
    """Hamilton's product, on channels in fours, as the usual one real convolution."""

    def __init__(self, inputs: int, outputs: int, kernel_size: int, padding: int) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(outputs, inputs, kernel_size, kernel_size, 4))
        self.bias = nn.Parameter(torch.zeros(4 * outputs))
        self.padding = padding

    def forward(self, x: Tensor) -> Tensor:
        r, i, j, k = self.weight.unbind(-1)
        rows = (r, -i, -j, -k), (i, r, -k, j), (j, k, r, -i), (k, -j, i, r)
        weight = torch.stack([torch.stack(row, 2) for row in rows], 1).flatten(2, 3).flatten(0, 1)
        return F.conv2d(x, weight, self.bias, padding=self.padding)


class Residual(nn.Sequential):
    def forward(self, pictures: Tensor) -> Tensor:
        centred = (pictures - 0.5).contiguous(memory_format=torch.channels_last)
        return pictures + super().forward(centred)


class ChannelPad(nn.Module):
    """Adds a real part of zero to RGB, or with -1 takes it away."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self.count = count

    def forward(self, x: Tensor) -> Tensor:
        return F.pad(x, (0, 0, 0, 0, self.count, 0)).contiguous(memory_format=torch.channels_last)


def _body(
    convolution: Callable[..., nn.Module], relu: type[nn.Module], ends: int, width: int, depth: int
) -> list[nn.Module]:
    layers = []
    for inputs, outputs in pairwise([ends, *[width] * (depth - 1), ends]):
        layer = convolution(inputs, outputs, 3, padding=1)
        # He's initialisation in every algebra: a component sums as many products as this.
        nn.init.normal_(layer.weight, std=(2 / layer.weight[0].numel()) ** 0.5)
        nn.init.zeros_(layer.bias)
        layers += [layer, relu()]
    nn.init.zeros_(layers[-2].weight)
    return layers[:-1]


def network(algebra: str, width: int, depth: int) -> nn.Module:
    """``width`` counts RB channels. A real network has as many parameters at twice that."""
    if algebra == "RB":
        body = _body(rb.nn.Conv2d, rb.nn.ReLU, 1, width, depth)
        return Residual(rb.nn.FromRGB(keepdim=True), *body, rb.nn.ToRGB(keepdim=True))
    if algebra == "quaternion":
        body = _body(QuaternionConv2d, nn.ReLU, 1, width, depth)
        return Residual(ChannelPad(1), *body, ChannelPad(-1))
    channels = {"real": 2, "wide real": 4}[algebra] * width
    return Residual(*_body(nn.Conv2d, nn.ReLU, 3, channels, depth))
