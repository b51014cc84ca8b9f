"""Sampling pictures along a flow."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn import functional as F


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
    x, y = (torch.arange(n, dtype=flow.dtype, device=flow.device) + 0.5 for n in (width, height))
    grid = [(x + flow[:, 0]) * (2 / width) - 1, (y[:, None] + flow[:, 1]) * (2 / height) - 1]
    return F.grid_sample(images, torch.stack(grid, -1), mode, "border", align_corners=False)


def resize(maps: Tensor, size: tuple[int, ...]) -> Tensor:
    return F.interpolate(maps, size, mode="bilinear", align_corners=False)
