"""Sampling pictures along a flow."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._kernels.devices import grid_sample


def require_floats(**tensors: object) -> None:
    for name, tensor in tensors.items():
        if not isinstance(tensor, Tensor) or not tensor.is_floating_point():
            found = tensor.dtype if isinstance(tensor, Tensor) else type(tensor).__name__
            raise TypeError(f"{name} must be a floating-point tensor, got {found}")


def warp(
    images: Tensor, flow: Tensor, mode: Literal["bilinear", "bicubic", "nearest"] = "bilinear"
) -> Tensor:
    """Sample ``images`` ``(N, C, H, W)`` at each pixel plus its ``flow`` ``(N, 2, H, W)``.

    Beyond the frame, the border repeats. Gradients reach both arguments.

    Example:
        >>> one_right = torch.tensor([1.0, 0.0]).reshape(1, 2, 1, 1).expand(1, 2, 1, 4)
        >>> rb.motion.warp(torch.arange(4.0).reshape(1, 1, 1, 4), one_right).flatten()
        tensor([1., 2., 3., 3.])
    """
    require_floats(images=images, flow=flow)
    if images.ndim != 4 or flow.shape != (len(images), 2, *images.shape[2:]):
        found = f"{tuple(images.shape)} and {tuple(flow.shape)}"
        raise ValueError(f"images and flow must be (N, C, H, W) and (N, 2, H, W), got {found}")
    height, width = images.shape[-2:]
    # Half precision cannot tell the pixels of a large frame apart.
    exact = torch.promote_types(torch.promote_types(images.dtype, flow.dtype), torch.float32)
    flow = flow.to(exact)
    x, y = (torch.arange(n, dtype=flow.dtype, device=flow.device) + 0.5 for n in (width, height))
    places = torch.stack([x.expand(height, -1), y[:, None].expand(-1, width)])
    grid = (places + flow).mul_(flow.new_tensor([2 / width, 2 / height])[:, None, None]).sub_(1)
    # Left as two planes, since interleaving them takes longer than the sampling.
    moved = grid_sample(images.to(exact), grid.movedim(1, -1), mode, "border", False)
    return moved.to(images.dtype)


def warp_adjoint(images: Tensor, flow: Tensor) -> Tensor:
    """The transpose of a bilinear :func:`warp`: spreads each pixel over the four that it read."""
    height, width = images.shape[-2:]
    flow = flow.to(torch.promote_types(flow.dtype, torch.float32))
    x = (torch.arange(width).to(flow) + flow[:, :1]).clamp(0, width - 1)
    y = (torch.arange(height).to(flow)[:, None] + flow[:, 1:]).clamp(0, height - 1)
    left, top = x.detach().floor(), y.detach().floor()
    total = flow.new_zeros(*images.shape[:2], height * width)
    for row, down in ((top, top + 1 - y), (top + 1, y - top)):
        for column, across in ((left, left + 1 - x), (left + 1, x - left)):
            places = row.clamp(max=height - 1).long() * width + column.clamp(max=width - 1).long()
            shares = (images * (down * across)).flatten(2).to(total.dtype)
            total = total.scatter_add(2, places.flatten(2).expand_as(shares), shares)
    return total.reshape(images.shape).to(images.dtype)


def resize(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(maps, size, mode="bilinear", align_corners=False)
