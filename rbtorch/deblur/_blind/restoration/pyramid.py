"""A patch holds only a streak well under its own size, so longer ones are removed at half size."""

import torch
from torch import Tensor

from rbtorch._common.pooling import shrunk
from rbtorch._kernels.devices import interpolate
from rbtorch.deblur._blind.analysis.paths import nearby_streak
from rbtorch.deblur._blind.grids import (
    FLOW_CELL,
    PATH_CELL,
    padded,
    ramp,
)
from rbtorch.deblur._blind.patches import PATCH
from rbtorch.deblur._blind.restoration.candidates import FrameBlur, Views, views_of
from rbtorch.deblur._blind.restoration.combiner import Combiner
from rbtorch.deblur._blind.restoration.ringing import deringing
from rbtorch.motion._warp import resize

# Ranges over which the half size takes over: by a streak's pixels, by the patches that such streaks
# cover, and, for the whole frame, by the share of it that they cover.
_LONG, _FEW_PATCHES, _MOST_OF_FRAME = (16, 32), (1, 2), (0.5, 0.7)


def halved_blur(blur: FrameBlur, size: torch.Size) -> FrameBlur:
    """For frames of half the size, padded to ``size``."""

    def halved(field: Tensor, cell: int) -> Tensor:
        small = shrunk(field.flatten(0, -3), 2) / 2
        return padded(small, [side // cell for side in size]).unflatten(0, field.shape[:-2])

    return blur._replace(
        paths=halved(blur.paths, PATH_CELL),
        flows=halved(blur.flows, FLOW_CELL),
        errors=halved(blur.errors, FLOW_CELL),
        revision=blur.revision / 2,
        defocus=blur.defocus / 2,
        noise=blur.noise / 2,
    )


def half_size_share(paths: Tensor) -> Tensor:
    """It goes to all zeros or all ones early, since one size is then not computed."""
    share = ramp(nearby_streak(paths), _LONG)
    share = share * ramp(share.sum() * (PATH_CELL / PATCH) ** 2, _FEW_PATCHES)
    return 1 - (1 - share) * (1 - ramp(share.mean(), _MOST_OF_FRAME))


def _blended(combiner: Combiner, frames: Tensor, blur: FrameBlur) -> Tensor:
    share, change = half_size_share(blur.paths[0]), torch.zeros_like(frames[:1])
    if (share < 1).any():
        change = combiner(Views(*(view[None] for view in views_of(frames, blur))))
    if share.any():
        small, (height, width) = padded(shrunk(frames, 2)), frames.shape[-2:]
        coarse = _blended(combiner, small, halved_blur(blur, small.shape[-2:]))
        coarse = coarse[..., : height // 2, : width // 2]
        coarse = interpolate(coarse, scale_factor=2, mode="bicubic")
        change = change.lerp(coarse, resize(share, change.shape[-2:]))
    return change


def motion_change(combiner: Combiner, frames: Tensor, blur: FrameBlur) -> Tensor:
    """``(1, 3, H, W)``, to the first of ``frames``. The others are the next and the previous."""
    height, width = frames.shape[-2:]
    frames = padded(frames)
    change = _blended(combiner, frames, blur)
    return (change + deringing(frames[:1], change, blur))[..., :height, :width]
