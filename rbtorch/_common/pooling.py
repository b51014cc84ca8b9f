"""Means over cells and windows. Sums of slices vectorise, and the CPU's ``avg_pool2d`` does not."""

from torch import Tensor
from torch.nn import functional as F


def shrunk(maps: Tensor, cell: int) -> Tensor:
    """The mean of each cell of ``(C, H, W)`` or ``(N, C, H, W)``. The last cells may be partial."""
    while not any(n % 2 for n in (cell, *maps.shape[-2:])):
        upper, lower = maps.unflatten(-2, (-1, 2)).unbind(-2)
        left, right = (upper + lower).unflatten(-1, (-1, 2)).unbind(-1)
        maps, cell = (left + right) * 0.25, cell // 2
    return F.avg_pool2d(maps, cell, ceil_mode=True) if cell > 1 else maps


def window_means(maps: Tensor, side: int) -> Tensor:
    """The mean of each square that lies wholly inside ``(*, H, W)``."""
    for dim in (-2, -1):
        first, *others = (maps.narrow(dim, n, maps.shape[dim] - side + 1) for n in range(side))
        maps = sum(others, first)
    return maps / side**2
