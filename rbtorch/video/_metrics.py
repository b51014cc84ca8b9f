"""Differentiable measures of how far a video is from a reference."""

import math
from typing import Literal

import torch
from torch import Tensor

Peak = Literal["full", "paper"]

_FRAME = (-3, -2, -1)


def psnr(
    reference: Tensor, video: Tensor, *, peak: Peak = "full", per_frame: bool = False
) -> Tensor:
    """Peak signal-to-noise ratio in dB, the mean over frames; infinite if a frame is exact.

    Args:
        reference: shape ``(*, T, 3, H, W)``, floating point in [0, 1] or uint8.
        video: the same shape; batch dimensions broadcast. It is not clamped.
        peak: ``"full"`` for 1, as most tools use; ``"paper"`` for the largest value of each
            reference frame.
        per_frame: return shape ``(*, T)``, not ``(*)``.

    Example:
        >>> grey = torch.full((2, 3, 8, 8), 0.5)
        >>> rb.video.psnr(grey, grey + 0.01).round()
        tensor(40.)
        >>> rb.video.psnr(grey, grey + 0.01, peak="paper", per_frame=True).round()
        tensor([34., 34.])
    """
    if peak not in ("full", "paper"):
        raise ValueError(f"peak must be 'full' or 'paper', got {peak!r}")
    reference, video = _pair(reference, video)
    error = (reference - video).square().mean(_FRAME)
    decibels = -10 * error.log10()
    if peak == "paper":
        top = reference.abs().amax(_FRAME)
        decibels = decibels + 20 * torch.where(error == 0, 1, top).log10()
    return decibels if per_frame else decibels.mean(-1)


def relative_error(reference: Tensor, video: Tensor, *, per_frame: bool = False) -> Tensor:
    """``‖reference − video‖ / ‖reference‖`` in the Frobenius norm, over the clip or each frame.

    The arguments are those of :func:`psnr`. Equal videos give 0, even if both are black.

    Example:
        >>> white = torch.ones(2, 3, 8, 8)
        >>> rb.video.relative_error(white, 0.75 * white)
        tensor(0.2500)
    """
    reference, video = _pair(reference, video)
    error, size = (_norm(values, per_frame) for values in (reference - video, reference))
    return error / torch.where(error == 0, 1, size)


def ssim(reference: Tensor, video: Tensor, *, per_frame: bool = False) -> Tensor:
    """Structural similarity (Wang et al. 2004), the mean over channels and frames.

    The window is the usual 11×11 Gaussian with σ = 1.5, kept inside the frame, and cut to fit a
    smaller one. The arguments are those of :func:`psnr`.

    Example:
        >>> frames = torch.rand(2, 3, 16, 16)
        >>> rb.video.ssim(frames, frames)
        tensor(1.)
    """
    x, y = torch.broadcast_tensors(*_pair(reference, video))
    scores = x.new_empty(x.shape[:-2]).flatten()
    # A plane at a time, because the local statistics take a dozen times its memory.
    for index, pair in enumerate(zip(x.flatten(0, -3), y.flatten(0, -3))):
        scores[index] = _plane_ssim(*pair)
    scores = scores.reshape(x.shape[:-2]).mean(-1)
    return scores if per_frame else scores.mean(-1)


def _plane_ssim(x: Tensor, y: Tensor) -> Tensor:
    # Centring keeps the variance of a bright, flat patch from drowning in rounding.
    u, v = x - 0.5, y - 0.5
    mean_u, mean_v, squares, product = map(_smooth, (u, v, u * u + v * v, u * v))
    variances = squares - (mean_u.square() + mean_v.square())
    covariance = product - mean_u * mean_v
    mean_x, mean_y = mean_u + 0.5, mean_v + 0.5
    luminance = (2 * mean_x * mean_y + 0.01**2) / (mean_x.square() + mean_y.square() + 0.01**2)
    return (luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean()


def _smooth(plane: Tensor) -> Tensor:
    """The Gaussian as sums of shifted views, which on a CPU is several times faster than conv2d."""
    for dim in (0, 1):
        taps = min(plane.shape[dim], 11)
        window = [math.exp(-((tap - (taps - 1) / 2) ** 2) / (2 * 1.5**2)) for tap in range(taps)]
        views = [plane.narrow(dim, tap, plane.shape[dim] - taps + 1) for tap in range(taps)]
        plane = torch.zeros_like(views[0])
        for view, weight in zip(views, window):
            plane.add_(view, alpha=weight / sum(window))
    return plane


def _norm(values: Tensor, per_frame: bool) -> Tensor:
    # Row by row: one long float32 sum inside vector_norm loses digits.
    rows = torch.linalg.vector_norm(values, dim=-1)
    return torch.linalg.vector_norm(rows, dim=(-2, -1) if per_frame else _FRAME)


def _pair(reference: Tensor, video: Tensor) -> tuple[Tensor, Tensor]:
    reference, video = _as_float("reference", reference), _as_float("video", video)
    batches = zip(reversed(reference.shape[:-4]), reversed(video.shape[:-4]))
    if reference.shape[-4:] != video.shape[-4:] or any(
        a != b and 1 not in (a, b) for a, b in batches
    ):
        raise ValueError(
            f"reference has shape {tuple(reference.shape)} but video has {tuple(video.shape)}"
        )
    if reference.device != video.device:
        raise ValueError(f"reference is on {reference.device} but video is on {video.device}")
    dtype = torch.promote_types(reference.dtype, video.dtype)
    return reference.to(dtype), video.to(dtype)


def _as_float(name: str, video: Tensor) -> Tensor:
    if not isinstance(video, Tensor):
        raise TypeError(f"{name} must be a tensor, got {type(video).__name__}")
    if video.ndim < 4 or video.shape[-3] != 3 or 0 in video.shape[-4:]:
        raise ValueError(f"{name} must have shape (*, T, 3, H, W), got {tuple(video.shape)}")
    if video.dtype == torch.uint8:
        return video.float() / 255
    if not video.is_floating_point():
        raise TypeError(f"{name} must be floating point or uint8, got {video.dtype}")
    return video.to(torch.promote_types(video.dtype, torch.float32))
