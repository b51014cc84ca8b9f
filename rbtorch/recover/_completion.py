"""Filling in missing pixels."""

from collections.abc import Iterable, Iterator
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch import linalg
from rbtorch._common.checks import require_count, require_positive
from rbtorch._common.clips import as_clips, require_picture_values
from rbtorch.color import from_rgb, to_rgb
from rbtorch.linalg._arguments import broadcasts_to
from rbtorch.recover._chunks import batched_windows, counted, joined

_TILE, _FRAMES, _CONTEXT = 16, 20, 3
_FIRST_LEVEL, _COOLING_STEPS = 12.0, 36  # the threshold starts this many times higher, and falls
_CHROMA_LEVEL, _MOMENTUM = 1.5, 0.5
_SHIFTS = 0.7548777, 0.5698403  # multiples of these spread the tile grid's offsets evenly
_BAND_ENTRIES = 1 << 19


class CompletionResult(NamedTuple):
    """The filled clip, whether it converged, and the most iterations that a chunk took."""

    video: Tensor
    converged: bool
    iterations: int


def _known_values(video: Tensor, mask: Tensor) -> Tensor:
    """The clip with NaN for what is missing, so that nothing can read what was there."""
    video = as_clips(video).detach()
    if not isinstance(mask, Tensor):
        raise TypeError(f"mask must be a torch tensor, got {type(mask).__name__}")
    fits = mask.shape[-2:] == video.shape[-2:] and broadcasts_to(mask.shape, video.shape)
    if not fits or mask.ndim == 3:  # which could be frames or channels
        raise ValueError(
            f"mask must have shape (H, W), (*, T, 1, H, W) or (*, T, 3, H, W) to match the video's "
            f"{tuple(video.shape)}, got {tuple(mask.shape)}"
        )
    if mask.dtype != torch.bool and not ((mask == 0) | (mask == 1)).all():
        raise ValueError("mask must be boolean, or hold only 0 for missing and 1 for known")
    mask = mask.to(video.device, torch.bool)
    if mask.any():
        require_picture_values("video, where the mask keeps it,", video[mask.expand_as(video)])
    return torch.where(mask, video, torch.nan)


def _interpolated(values: Tensor, weights: Tensor, fallback: Tensor) -> Tensor:
    """Fills the gaps of ``(N, 3, H, W)`` from ever coarser averages of what is known."""
    coarse = fallback
    if max(values.shape[-2:]) > 1:
        sums, counts = (F.avg_pool2d(x, 2, ceil_mode=True) for x in (values, weights))
        coarse = F.interpolate(
            _interpolated(sums, counts, fallback), values.shape[-2:], mode="bilinear"
        )
    trust = 0.05 if max(values.shape[-2:]) > 1 else 1e-12
    return (values + trust * coarse) / (weights + trust)


def _first_guess(clips: Tensor) -> Tensor:
    def with_neighbours(x: Tensor) -> Tensor:
        padded = F.pad(x, (0, 0, 0, 0, 0, 0, 1, 1))
        return x + 0.5 * (padded[:, :-2] + padded[:, 2:])

    values, weights = map(with_neighbours, (clips.nan_to_num(), (~clips.isnan()).to(clips.dtype)))
    # A frame or a channel of which nothing is known starts as the mean of its clip.
    means = clips.nanmean((1, 3, 4), keepdim=True)
    means = torch.where(means.isnan(), clips.nanmean((1, 2, 3, 4), keepdim=True), means)
    fallback = means.expand(-1, clips.shape[1], -1, -1, -1)
    return _interpolated(*(x.flatten(0, 1) for x in (values, weights, fallback))).view_as(clips)


def _shrink_tiles(band: Tensor, level: float, tube_dim: int) -> Tensor:
    """Weighted thresholding of each tile of ``(N, T, 3, H, W)``, with tubes along one side.

    A slice is then frames by columns, whose rank is low wherever little moves.
    """
    tiles = from_rgb(band, embedding="luma").unflatten(-1, (-1, _TILE)).unflatten(-3, (-1, _TILE))
    tiles = tiles.permute(0, 2, 4, 1, 3, 5).movedim(tube_dim, -3)
    n3, n1, n2 = tiles.shape[-3:]
    # The largest singular value that white noise of this level would give.
    edge = level * (2 * n3) ** 0.5 * (n1**0.5 + n2**0.5) * band.new_tensor([1, _CHROMA_LEVEL])
    edge = edge[:, None, None]
    tiles = linalg.svt(tiles, lambda s: edge * (edge / torch.maximum(s, edge)), transform="dct")
    planes = tiles.movedim(-3, tube_dim).permute(0, 3, 1, 4, 2, 5).flatten(-2).flatten(-3, -2)
    return to_rgb(planes, embedding="luma")


def _denoised(clips: Tensor, level: float, iteration: int) -> Tensor:
    """The tile grid moves and turns at every iteration, so that it leaves no blocks."""
    height, width = clips.shape[-2:]
    top, left = (int(iteration * shift % 1 * _TILE) for shift in _SHIFTS)
    padding = left, -(width + left) % _TILE, top, -(height + top) % _TILE
    padded = F.pad(clips.flatten(0, 1), padding, "replicate").unflatten(0, clips.shape[:2])
    rows = _TILE * max(1, _BAND_ENTRIES // (_TILE * padded[:, :, 0, 0].numel()))
    for band in padded.split(rows, -2):
        band.copy_(_shrink_tiles(band, level, -1 - iteration % 2))
    return padded[..., top : top + height, left : left + width]


def _bridge_lost_frames(clips: Tensor, missing: Tensor) -> None:
    """Low rank says nothing of a frame with no known value, so fade between its neighbours."""
    for clip, lost in zip(clips, missing.flatten(2).all(2).tolist()):
        known = [t for t, is_lost in enumerate(lost) if not is_lost]
        clip[: known[0]], clip[known[-1] + 1 :] = clip[known[0]], clip[known[-1]]
        for before, after in pairwise(known):
            for t in range(before + 1, after):
                clip[t] = torch.lerp(clip[before], clip[after], (t - before) / (after - before))


def _complete_window(
    window: Tensor, threshold: float, tol: float, max_iterations: int, progress: bool
) -> CompletionResult:
    clips = window.reshape(-1, *window.shape[-4:])
    missing = clips.isnan()
    if missing.flatten(1).all(1).any():
        raise ValueError(f"the mask keeps nothing of {clips.shape[1]} frames in a row")
    if not missing.any():
        return CompletionResult(window, True, 0)
    previous = guess = torch.where(missing, _first_guess(clips), clips)
    # Each clip stops for itself, so that its result does not depend on the rest of the batch.
    active = torch.ones(len(clips), dtype=torch.bool, device=clips.device)
    for iteration in counted(max_iterations, "complete", progress):
        level = threshold * _FIRST_LEVEL ** max(0, 1 - (iteration - 1) / _COOLING_STEPS)
        denoised = _denoised(torch.lerp(guess, previous, -_MOMENTUM), level, iteration)
        if iteration > _COOLING_STEPS:  # shorter steps average over the grid's positions
            denoised = torch.lerp(guess, denoised, 4 / (4 + iteration - _COOLING_STEPS))
        update = missing & active[:, None, None, None, None]
        previous, guess = guess, torch.where(update, denoised, guess)
        change = (guess - previous).square().flatten(1).sum(1) / missing.flatten(1).sum(1)
        if iteration > _COOLING_STEPS:
            active &= change > tol**2
        if not active.any():
            break
    filled = torch.where(missing, guess.clamp(0, 1), clips)
    _bridge_lost_frames(filled, missing)
    return CompletionResult(filled.reshape(window.shape), not active.any(), iteration)


def complete_stream(
    chunks: Iterable[tuple[Tensor, Tensor]],
    *,
    threshold: float = 0.006,
    tol: float = 0.001,
    max_iterations: int = 100,
    progress: bool = False,
) -> Iterator[CompletionResult]:
    """:func:`complete` for a clip that comes as ``(video, mask)`` chunks, in constant memory."""
    require_positive("threshold", threshold)
    require_positive("tol", tol)
    require_count("max_iterations", max_iterations, least=1)
    known = (_known_values(video, mask) for video, mask in chunks)
    for window, run in batched_windows(known, _FRAMES, _CONTEXT):
        result = _complete_window(window, threshold, tol, max_iterations, progress)
        yield result._replace(video=result.video[run])


def complete(
    video: Tensor,
    mask: Tensor,
    *,
    threshold: float = 0.006,
    tol: float = 0.001,
    max_iterations: int = 100,
    progress: bool = False,
) -> CompletionResult:
    """Fill in the missing values of ``video``, by weighted thresholding of small tiles.

    Known values are kept exactly. Missing ones, NaN included, are never read. It suits scattered
    gaps and scratches. A region wider than a 16-pixel tile that is missing in every frame is only
    smoothed over.

    Args:
        video: shape ``(*, T, 3, H, W)``.
        mask: true where a value is known: ``(*, T, 1, H, W)`` for pixels, ``(*, T, 3, H, W)``
            for channels, or ``(H, W)`` for every frame.
        threshold: the level of detail, on the scale [0, 1], that counts as noise at the end.
        tol: it has converged when an iteration moves the filled values by less than this (RMS).

    Example:
        >>> clip = rb.video.read(rb.video.sample("bikes"), count=6).frames[..., :48, :48]
        >>> mask = torch.rand(6, 1, 48, 48) < 0.5
        >>> bool(rb.video.psnr(clip, rb.recover.complete(clip * mask, mask).video) > 35)
        True
    """
    results = complete_stream(
        [(video, mask)],
        threshold=threshold,
        tol=tol,
        max_iterations=max_iterations,
        progress=progress,
    )
    return joined(results)
