"""For the ablation: the prior's U-Net with real convolutions, and as many parameters."""

import torch
from torch import Tensor, nn
from torch.nn.functional import leaky_relu, pad, pixel_shuffle, pixel_unshuffle

import rbtorch as rb


def _activate(x: Tensor) -> Tensor:
    return leaky_relu(x, 0.1)


def _conv(inputs: int, outputs: int, size: int = 3) -> nn.Conv2d:
    layer = nn.Conv2d(inputs, outputs, size, padding=size // 2, bias=False)
    nn.init.kaiming_normal_(layer.weight, nonlinearity="linear")  # as the RB layers start
    return layer


class RealPrior(nn.Module):
    """Takes and returns RB tensors, as the RB prior does; inside, their halves are real planes."""

    def __init__(self, width: int = 30, inner: int = 46) -> None:
        super().__init__()
        self.head = _conv(48, width)
        self.encode = _conv(width, width)
        self.down = _conv(4 * width, inner, 1)
        self.middle = nn.ModuleList(_conv(inner, inner) for _ in range(3))
        self.up = _conv(inner, 4 * width, 1)
        self.decode = _conv(width, width)
        self.tail = _conv(width, 12)
        self.direct = _conv(48, 12)
        for last in (self.tail, self.direct):
            nn.init.zeros_(last.weight)

    def _correct(self, planes: Tensor) -> Tensor:
        folded = pixel_unshuffle(planes, 2).contiguous(memory_format=torch.channels_last)
        fine = self.head(folded)
        fine = fine + self.encode(_activate(fine))
        coarse = self.down(pixel_unshuffle(fine, 2))
        for layer in self.middle:
            coarse = coarse + layer(_activate(coarse))
        fine = fine + pixel_shuffle(self.up(_activate(coarse)), 2)
        return pixel_shuffle(
            self.tail(_activate(self.decode(_activate(fine)))) + self.direct(folded), 2
        )

    def forward(self, views: rb.RBTensor) -> rb.RBTensor:
        height, width = views.shape[-2:]
        planes = torch.cat([views.c1.real, views.c2.real, views.c2.imag], 1)
        planes = self._correct(pad(planes, (0, -width % 4, 0, -height % 4)))
        luma, first, second = planes[..., :height, :width].split(1, 1)
        return rb.RBTensor(luma, torch.complex(first, second))
