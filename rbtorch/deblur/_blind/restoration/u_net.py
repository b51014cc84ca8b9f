"""The RB U-Net of both passes. It works at half size, in units of the local contrast."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch import nn as rb_nn
from rbtorch._common.pooling import shrunk, window_means
from rbtorch.deblur._uniform.prior import activate, unfold
from rbtorch.motion._warp import resize
from rbtorch.tensor import RBTensor

_LEAST_CONTRAST = 0.01


def to_rb(planes: list[Tensor]) -> RBTensor:
    components = torch.cat([plane.movedim(1, -1) for plane in planes], -1).unflatten(-1, (-1, 4))
    return RBTensor.from_components(components).movedim(-1, 1)


def _local_mean(planes: Tensor, cell: int, size: torch.Size) -> Tensor:
    coarse = F.pad(shrunk(planes, cell), (1, 1, 1, 1), "replicate")
    return resize(window_means(coarse, 3), size)


def detail(frame: Tensor) -> Tensor:
    return frame - _local_mean(frame, 4, frame.shape[-2:])


def local_contrast(frame: Tensor, change: Tensor) -> Tensor:
    """At half size. In units of it, faint and strong edges look alike."""
    energy = detail(frame).square().sum(1, keepdim=True) + change.square()
    half = torch.Size(side // 2 for side in frame.shape[-2:])
    return (_local_mean(energy, 16, half) + _LEAST_CONTRAST**2).sqrt()


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = (rb_nn.Conv2d(width, width, 3, padding=1) for _ in range(2))
        nn.init.zeros_(self.second.weight)

    def forward(self, x: RBTensor) -> RBTensor:
        return x + self.second(activate(self.first(x)))


class UNet(nn.Module):
    """Channels are counted in RB numbers. ``coarse_inputs`` join at the second level."""

    def __init__(
        self, inputs: int, widths: tuple[int, ...], outputs: int, coarse_inputs: int
    ) -> None:
        super().__init__()
        self.head = rb_nn.Conv2d(inputs, widths[0], 1)
        self.coarse_head = rb_nn.Conv2d(coarse_inputs, widths[1], 1)
        self.encoders, self.decoders = (nn.ModuleList(map(_Block, widths)) for _ in range(2))
        self.downs = nn.ModuleList(rb_nn.Conv2d(a, b, 2, 2) for a, b in pairwise(widths))
        self.ups = nn.ModuleList(rb_nn.Conv2d(b, 4 * a, 1) for a, b in pairwise(widths))
        self.tail = rb_nn.Conv2d(widths[0], outputs, 1)
        self.silence()

    def silence(self) -> None:
        """Make every change zero, from where training can go on."""
        for parameter in self.tail.parameters():
            nn.init.zeros_(parameter)

    def outputs(self, x: RBTensor, coarse: list[Tensor]) -> Tensor:
        """Real planes, from what ``head`` made of the inputs."""
        skips = [self.encoders[0](x)]
        for level, down in enumerate(self.downs, 1):
            x = down(activate(skips[-1]))
            if level == 1:
                x = x + self.coarse_head(to_rb(coarse))
            skips.append(self.encoders[level](x))
        x = self.decoders[-1](skips.pop())
        for level in reversed(range(len(self.ups))):
            x = self.decoders[level](skips.pop() + unfold(self.ups[level](activate(x))))
        return self.tail(x).movedim(1, -1).components().flatten(-2).movedim(-1, 1).contiguous()
