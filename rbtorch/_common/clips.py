"""What the applications share in taking clips: a check, and overlapping windows."""

import math
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, starmap
from typing import TypeVar

import torch
from torch import Tensor

from rbtorch.color import as_float_video

_Chunk = TypeVar("_Chunk")


def require_picture_values(name: str, video: Tensor) -> None:
    mean = 0.0 if video.is_meta else video.detach().mean().item()
    if not math.isfinite(mean):
        raise ValueError(f"{name} must be finite, but it holds NaN or Inf")
    if mean > 2:
        raise ValueError(f"{name} must be on the scale [0, 1], but its mean is {mean:.3g}")


def _as_floats(name: str, video: Tensor, grey: bool) -> Tensor:
    if grey and isinstance(video, Tensor) and video.shape[-3:-2] == (1,):
        return as_float_video(name, video.expand(*video.shape[:-3], 3, -1, -1))[..., :1, :, :]
    return as_float_video(name, video)


def as_clip(name: str, video: Tensor, *, grey: bool = False) -> Tensor:
    """Check for a finite, non-empty ``(T, 3, H, W)``; ``grey`` allows one channel too."""
    video = _as_floats(name, video, grey)
    if video.ndim != 4 or not video.numel():
        raise ValueError(f"{name} must have shape (T, 3, H, W), got {tuple(video.shape)}")
    require_picture_values(name, video)
    return video


def as_clips(video: Tensor, *, grey: bool = False) -> Tensor:
    video = _as_floats("video", video, grey)
    if video.ndim < 4 or not video.numel():
        raise ValueError(f"video must have shape (*, T, 3, H, W), got {tuple(video.shape)}")
    return video


def mirrored(x: Tensor, dim: int, start: int, stop: int) -> Tensor:
    """Positions ``start`` to ``stop`` along ``dim``, reflected at the ends as often as needed."""
    size = x.shape[dim]
    order = torch.arange(start, stop, device=x.device) % (2 * size)
    return x.index_select(dim, torch.minimum(order, 2 * size - 1 - order))


def peek(chunks: Iterator[_Chunk]) -> tuple[_Chunk | None, Iterator[_Chunk]]:
    """The first chunk, if any, and an iterator that still yields it."""
    if (first := next(chunks, None)) is None:
        return None, chunks
    return first, chain(iter([first]), chunks)  # a spent iterator lets go of its list


def windows(
    chunks: Iterable[Tensor],
    size: int,
    context: int,
    *,
    least: int = 0,
    lead: int = 0,
    read_only: bool = False,
) -> Iterator[tuple[Tensor, slice]]:
    """Runs of ``size`` frames with ``context`` more on either side, and where the run lies.

    The windows do not depend on the chunks' lengths. A last run under ``least`` frames is joined
    to the one before it. The first ``lead`` frames are only context. If the caller takes the
    windows as ``read_only``, the frames that the next one shares are not held twice.
    """
    pending: list[Tensor] = []
    done = lead  # how many of the pending frames are only context
    for chunk in chunks:
        pending.extend(chunk.unbind())
        del chunk
        while len(pending) >= done + size + max(context, least):
            # In a list, so that no name here keeps the window alive while the next one fills.
            window, run = [torch.stack(pending[: done + size + context])], slice(done, done + size)
            if read_only:
                pending[: len(window[0])] = window[0].unbind()
            done = min(context, run.stop)
            pending = pending[run.stop - done :]
            yield window.pop(), run
    if len(pending) > done:
        window, pending = [torch.stack(pending) if len(pending) > 1 else pending[0][None]], []
        yield window.pop(), slice(done, None)


def map_windows(
    function: Callable[[Tensor], Tensor], chunks: Iterable[Tensor], size: int, context: int
) -> Iterator[Tensor]:
    def apply(window: Tensor, run: slice) -> Tensor:
        return function(window)[run].clone()  # a view would keep the context's memory

    return starmap(apply, windows(chunks, size, context))
