"""A sharp clip and its blurred partner: checks, and the split into fitted and held-back frames."""

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d

from rbtorch._common.clips import as_clip
from rbtorch.deblur._bars import picture_area
from rbtorch.deblur._filter import Filter, run_window
from rbtorch.deblur._noise import estimate_noise
from rbtorch.video import psnr

SMALLEST_SIDE = 24
_MOST_HELD_BACK = 8
_LEAST_TEXTURE = (0.25 / 255) ** 2


def texture(video: Tensor) -> Tensor:
    """The mean squared slope of each frame's brightness, at half size."""

    def of_frame(frame: Tensor) -> Tensor:
        luma = avg_pool2d(frame.mean(0, keepdim=True), 2)
        return (luma.diff(dim=-1).square().mean() + luma.diff(dim=-2).square().mean()) / 2

    return torch.stack([of_frame(frame) for frame in video])


def matching_pair(sharp: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor]:
    sharp, blurred = as_clip("sharp", sharp).detach(), as_clip("blurred", blurred).detach()
    sizes = [f"{clip.shape[-1]}×{clip.shape[-2]}" for clip in (sharp, blurred)]
    if sizes[0] != sizes[1]:
        raise ValueError(f"the pair differs in size: sharp is {sizes[0]}, blurred is {sizes[1]}")
    if len(sharp) != len(blurred):
        raise ValueError(
            f"the pair differs in length: sharp has {len(sharp)} frames, blurred {len(blurred)}"
        )
    if min(sharp.shape[-2:]) < SMALLEST_SIDE:
        raise ValueError(f"the pair needs sides of {SMALLEST_SIDE} pixels or more, got {sizes[0]}")
    return sharp, blurred.to(sharp)


def informative_pair(sharp: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor]:
    """A matching pair from which a blur can be learned."""
    sharp, blurred = matching_pair(sharp, blurred)
    # Averaging twelve values and taking a difference leaves a sixth of the noise's variance.
    clear, soft = (texture(c).mean().item() - estimate_noise(c) ** 2 / 6 for c in (sharp, blurred))
    if max(clear, soft) < _LEAST_TEXTURE:
        raise ValueError("the pair has no texture, so it shows nothing of the blur")
    if soft > 1.1 * clear + _LEAST_TEXTURE:
        raise ValueError(
            "the sharp clip is blurrier than the blurred one; is the pair swapped? "
            "The sharp clip comes first"
        )
    return sharp, blurred


def held_back_count(frames: int) -> int:
    """The last fifth of a pair, and one to eight frames, is kept out of fitting and training."""
    return 0 if frames == 1 else min(max(1, frames // 5), _MOST_HELD_BACK)


def score(model: Filter, sharp: Tensor, blurred: Tensor) -> float:
    """The PSNR of the last ``len(sharp)`` frames; any before them in ``blurred`` are context."""
    if len(blurred) == len(sharp):
        return psnr(sharp, model.restore(blurred)).item()
    return psnr(
        sharp, run_window(model, model.restore_window, blurred, slice(-len(sharp), None))
    ).item()


def with_context(model: Filter, blurred: Tensor, frames: int) -> Tensor:
    """The last ``frames`` frames, after those that ``model`` needs to see their motion."""
    return blurred[-frames - model.context :]


def without_bars(sharp: Tensor, blurred: Tensor) -> tuple[Tensor, Tensor]:
    for which in range(2):  # either may have them
        rows, columns = picture_area((sharp, blurred)[which])
        if min(sharp[..., rows, columns].shape[-2:]) >= SMALLEST_SIDE:
            sharp, blurred = sharp[..., rows, columns], blurred[..., rows, columns]
    return sharp, blurred


def centre(video: Tensor, height: int, width: int) -> Tensor:
    top, left = (max(0, (n - most) // 2) for n, most in zip(video.shape[-2:], (height, width)))
    return video[..., top : top + height, left : left + width]
