"""Pyramidal Lucas-Kanade flow, in torch alone. Saved uniform filters were trained on it."""

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk, window_means
from rbtorch.motion._warp import resize, warp

_SMALLEST_LEVEL = 8
_DAMPING = 2e-5  # squared slope under which a region counts as flat, and keeps the coarser flow


def _smoothed(maps: Tensor) -> Tensor:
    for _ in range(2):
        maps = window_means(F.pad(maps, (1, 1, 1, 1), "replicate"), 3)
    return maps


def _product(matrices: Tensor, vectors: Tensor) -> Tensor:
    """At each pixel; a matrix is four channels, by rows."""
    return matrices[:, ::2] * vectors[:, :1] + matrices[:, 1::2] * vectors[:, 1:]


def lucas_kanade(reference: Tensor, other: Tensor) -> Tensor:
    """For ``(N, 1, H, W)`` images: where each pixel of ``reference`` lies in ``other``."""
    size = reference.shape[-2:]
    if min(size) < 2 * _SMALLEST_LEVEL:
        flow = reference.new_zeros(len(reference), 2, *size)
    else:
        flow = 2 * resize(lucas_kanade(shrunk(reference, 2), shrunk(other, 2)), size)
    padded = F.pad(reference, (1, 1, 1, 1), "replicate")
    dx = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2
    dy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2

    def windowed(*maps: Tensor) -> tuple[Tensor, ...]:
        return _smoothed(shrunk(torch.cat(maps, 1), 2)).unbind(1)

    xx, xy, yy = windowed(dx * dx + _DAMPING, dx * dy, dy * dy + _DAMPING)
    # What enters the frame at its border has no match, and would drag the flow.
    trusted = torch.zeros_like(reference[0])
    trusted[:, 1:-1, 1:-1] = 1
    for _ in range(3):
        # Solving for the whole flow of each window, not for a step, keeps the flow smooth.
        u, v = flow.chunk(2, 1)
        shift = (reference - warp(other, flow)) * trusted + dx * u + dy * v
        bx, by = windowed(dx * shift + _DAMPING * u, dy * shift + _DAMPING * v)
        solved = torch.stack([yy * bx - xy * by, xx * by - xy * bx], 1)
        flow = resize(solved / (xx * yy - xy * xy).clamp(min=_DAMPING**2)[:, None], size)
    return flow


class FlowRefiner:
    """Refines flows of ``reference`` ``(N, 1, H, W)`` that are right to about a pixel.

    They have a vector for each ``cell`` of pixels, which makes a step cost little more than a warp.
    """

    def __init__(self, reference: Tensor, cell: int) -> None:
        self.reference, self.cell = reference, cell
        padded = F.pad(reference, (1, 1, 1, 1), "replicate")
        dx = (padded[..., 1:-1, 2:] - padded[..., 1:-1, :-2]) / 2
        dy = (padded[..., 2:, 1:-1] - padded[..., :-2, 1:-1]) / 2
        self.slopes = torch.cat([dx, dy], 1)
        xx, xy, yy = shrunk(torch.cat([dx * dx, dx * dy, dy * dy], 1), cell).unbind(1)
        self.own = torch.stack([xx + _DAMPING, xy, xy, yy + _DAMPING], 1)
        xx, xy, _, yy = _smoothed(self.own).unbind(1)
        determinant = (xx * yy - xy * xy).clamp(min=_DAMPING**2)
        self.inverse = torch.stack([yy, -xy, -xy, xx], 1) / determinant[:, None]

    def moved(self, other: Tensor, flow: Tensor) -> Tensor:
        return warp(other, resize(flow, other.shape[2:]))

    def __call__(self, other: Tensor, flow: Tensor, steps: int = 1) -> Tensor:
        for _ in range(steps):
            pull = shrunk(self.slopes * (self.reference - self.moved(other, flow)), self.cell)
            flow = _product(self.inverse, _smoothed(pull + _product(self.own, flow)))
        return flow
