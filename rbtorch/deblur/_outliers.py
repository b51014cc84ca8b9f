"""Pixels that a blur cannot have made: captions, logos and clipped highlights.

Deconvolution spreads such a pixel's error over the whole picture. So they are found, replaced by
what the blur of the surrounding scene would most likely be, and put back afterwards.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch.deblur._scene_blur import fast_length, roughness, transfer_function
from rbtorch.motion._warp import resize

_USUAL_SLOPE, _STEEP_SLOPE = 0.05, 0.25  # of a scene, from one pixel to the next
_LEAST_MISFIT, _DEVIATIONS, _PEAK_SHARE = 0.025, 6.5, 0.35
_LEAST_PEAK = 0.12  # a codec's errors at a strong edge stay under this
_WHITE = 0.99
_LARGEST_LOGO = 0.1  # as a share of the frame
_MEDIAN_TO_DEVIATION = 1.48  # of the absolute values of Gaussian noise
_ROUNDS, _FILL_STEPS = 4, 16
_SURROUND = 12  # unknown pixels that keep opposite borders apart


def dilated(mask: Tensor, reach: int) -> Tensor:
    for dim in (-1, -2):
        size, padding = mask.shape[dim], (0, 0) * (-dim - 1) + (reach, reach)
        padded = F.pad(mask, padding)
        for shift in range(2 * reach + 1):
            mask = mask | padded.narrow(dim, shift, size)
    return mask


def _closed(outline: Tensor, reach: int) -> Tensor:
    """``(1, H, W)`` with its gaps and holes filled: of a solid logo, only the edge misfits."""
    import cv2

    free = F.pad(~dilated(outline, reach)[0], (1, 1, 1, 1), value=True)
    _, labels = cv2.connectedComponents(free.byte().cpu().numpy(), connectivity=4)
    regions = torch.from_numpy(labels).long()
    is_open = regions.flatten().bincount() > _LARGEST_LOGO * regions.numel()
    is_open[0], is_open[regions[0, 0]] = False, True  # the outline; what touches the boundary
    return outline | ~dilated(is_open[regions], reach)[None, 1:-1, 1:-1].to(outline.device)


def smooth_fill(frames: Tensor, known: Tensor) -> Tensor:
    """Where ``known`` ``(T, 1, H, W)`` is below one, blend in ever coarser means of the rest."""
    if max(frames.shape[-2:]) == 1:
        return frames
    sums, weights = (F.avg_pool2d(x, 2, ceil_mode=True) for x in (frames * known, known))
    coarse = smooth_fill(sums / weights.clamp(min=1e-6), (4 * weights).clamp(max=1))
    return torch.lerp(resize(coarse, frames.shape[-2:]), frames, known)


class _Model:
    """Blurred frames as a Gaussian field: a scene with white slopes, blurred, plus noise."""

    def __init__(self, kernel: Tensor, shape: torch.Size, noise: float) -> None:
        self.shape, self.reaches = shape, [taps // 2 + 4 for taps in kernel.shape[-2:]]
        self.size = height, width = tuple(
            fast_length(side + taps + _SURROUND) for side, taps in zip(shape, kernel.shape[-2:])
        )
        half = ..., slice(width // 2 + 1)
        blur = transfer_function(kernel, (height, width))[half].abs().square()
        slopes = roughness((height, width), kernel)[half] * noise**2
        # The share of each frequency that can only be noise.
        self.usual, self.steep = (
            slopes / (slopes + blur * slope**2 + 1e-20) for slope in (_USUAL_SLOPE, _STEEP_SLOPE)
        )

    def padded(self, x: Tensor) -> Tensor:
        return F.pad(x, (0, self.size[1] - self.shape[1], 0, self.size[0] - self.shape[0]))

    def cropped(self, x: Tensor) -> Tensor:
        return x[..., : self.shape[0], : self.shape[1]]

    def filtered(self, x: Tensor, gains: Tensor) -> Tensor:
        return torch.fft.irfft2(torch.fft.rfft2(x) * gains, self.size)

    def fill(self, frame: Tensor, outliers: Tensor, steps: int) -> Tensor:
        """The conditional mean of the outliers and the surround, by conjugate gradients."""
        unknown = ~self.padded(~outliers)
        x = smooth_fill(self.padded(frame)[None], (~unknown)[None].to(frame))[0]
        if not steps:
            return x
        direction = residual = -self.filtered(x, self.usual) * unknown
        energy = residual.square().sum((1, 2), keepdim=True)
        for _ in range(steps):
            image = self.filtered(direction, self.usual) * unknown
            step = energy / ((direction * image).sum((1, 2), keepdim=True) + 1e-20)
            x, residual = x + step * direction, residual - step * image
            previous, energy = energy, residual.square().sum((1, 2), keepdim=True)
            direction = residual + energy / (previous + 1e-20) * direction
        return x

    def _misfit(self, frame: Tensor, outliers: Tensor, steps: int) -> Tensor:
        """Each pixel's, in its worst colour or in luma, over the most that noise explains.

        It counts only near a high peak, or near the outliers found so far.
        """
        colours = self.cropped(self.filtered(self.fill(frame, outliers, steps), self.steep))
        planes = torch.cat([colours, colours.mean(0, keepdim=True)]).abs()
        deviations = _MEDIAN_TO_DEVIATION * planes[:, ::5, ::5].flatten(1).median(1).values
        limits = (_DEVIATIONS * deviations).clamp(min=_LEAST_MISFIT)
        is_clipped = frame.amax(0, keepdim=True) > _WHITE  # and so twice as suspect
        seeds = outliers | (planes.amax(0, keepdim=True) > _LEAST_PEAK)
        is_near = dilated(seeds, max(self.reaches))
        return (planes / limits[:, None, None]).amax(0, keepdim=True) * (1 + is_clipped) * is_near

    def find(self, frame: Tensor) -> Tensor:
        """The worst misfits go first, since each spreads lesser ones around it."""
        outliers = torch.zeros_like(frame[:1], dtype=torch.bool)
        # Away from the boundary a rough fill will do, and most frames need no more.
        rows, columns = (slice(reach, -reach) for reach in self.reaches)
        if not (self._misfit(frame, outliers, 0)[:, rows, columns] > 1).any():
            return outliers
        for _ in range(_ROUNDS):
            misfit = self._misfit(frame, outliers, _FILL_STEPS)
            if not (misfit > 1).any():
                break
            peaks = F.max_pool2d(F.max_pool2d(misfit, 8, ceil_mode=True), 3, 1, 1)
            limit = (_PEAK_SHARE * resize(peaks[None], self.shape)[0]).clamp(min=1)
            outliers = _closed(outliers | dilated(misfit > limit, 2), max(self.reaches) // 2)
        return outliers


def without_outliers(video: Tensor, kernel: Tensor, noise: float) -> tuple[Tensor, Tensor | None]:
    """``(T, 3, H, W)`` with its outliers filled in, and their mask ``(T, 1, H, W)`` if any."""
    if kernel.shape[-2:].numel() == 1 or video.is_meta:
        return video, None
    model = _Model(kernel.detach(), video.shape[-2:], noise)
    masks = torch.stack([model.find(frame) for frame in video.detach()])
    if not masks.any():
        return video, None
    filled = [
        model.cropped(model.fill(frame, mask, _FILL_STEPS)) if mask.any() else frame
        for frame, mask in zip(video, masks)
    ]
    return torch.stack(filled), masks
