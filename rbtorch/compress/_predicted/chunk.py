"""Everything that a predicted chunk stores, and how it becomes pictures."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbtorch._kernels.workers import for_each
from rbtorch.compress._predicted import hierarchy
from rbtorch.compress._predicted.fields import Array, Motion, cell_count, field_of
from rbtorch.compress._predicted.hierarchy import Link
from rbtorch.compress._predicted.prediction import (
    THUMBNAIL_CELL,
    as_levels,
    from_thumbnail,
    predicted,
)
from rbtorch.compress._predicted.residual import PLANES, SIZES, STEP_UNIT, Residual, add_residual
from rbtorch.compress._predicted.smoothing import smoothing_change
from rbtorch.compress._terms import FADE_FRAMES
from rbtorch.motion._dense_inverse_search import opencv_on_torchs_threads


class PredictedChunk(NamedTuple):
    size: tuple[int, int]
    span: int  # the distance between keys
    step: int  # in STEP_UNIT
    motions: dict[int, Motion]  # of every frame but the first
    thumbnail: Residual
    residual: Residual
    strengths: Array  # (frames, 2): of the smoothing of each half
    fades: Array  # (rows, columns): whether a block fades in from the previous chunk


def first_prediction(thumbnail: Residual, step: float, size: tuple[int, int]) -> Array:
    small = np.zeros((3, *cell_count(size, THUMBNAIL_CELL)), "f")
    add_residual(small, thumbnail, step)
    return from_thumbnail(small, size)


def fade_offsets(first: Array, previous: Array, frames: int) -> Iterator[Array]:
    """What eases each of the opening frames in from the previous chunk's last frame.

    In a still scene the coding error would otherwise change at a stroke, and be seen. A chunk's
    last frame is never faded, so a chunk depends on no more than the one before it.
    """
    count, jump = min(FADE_FRAMES, frames - 1), previous.astype(np.int32) - first
    return ((2 * weight * jump + count + 1) // (2 * count + 2) for weight in range(count, 0, -1))


def faded(levels: Array, offset: Array, fades: Array, top: int) -> Array:
    height, width = levels.shape[1:]
    mask = fades.repeat(SIZES[0], 0).repeat(SIZES[0], 1)[:height, :width]
    return (levels + offset * mask).clip(0, top).astype(levels.dtype)


def _unfaded(chunk: PredictedChunk, top: int) -> Iterator[Array]:
    residuals, step = chunk.residual.frames(), chunk.step * STEP_UNIT
    links = hierarchy.links(len(residuals), chunk.span)
    pictures: dict[int, Array] = {}
    found: dict[int, Array] = {}
    levels: dict[int, Array] = {}

    def decode_frame(link: Link) -> None:
        t = link.frame
        if link.sources:
            field = field_of(link, chunk.motions[t], links, found, chunk.size)
            sources = [pictures[source] for source in link.sources]
            picture, found[t] = predicted(sources, field, chunk.motions[t].blends), field
        else:
            picture = first_prediction(chunk.thumbnail, step, chunk.size)
        add_residual(picture, residuals[t], step)
        for half in np.flatnonzero(chunk.strengths[t]).tolist():
            change = smoothing_change(picture, residuals[t], half, step, link.temporal_layer)
            picture[PLANES[half]] += change * np.float32(chunk.strengths[t, half])
        levels[t] = as_levels(picture, top)
        if link.temporal_layer or len(link.sources) < 2:
            pictures[t] = picture

    for group in hierarchy.groups(len(residuals), chunk.span):
        with opencv_on_torchs_threads():
            for together in group:
                for_each(decode_frame, together)
        for t in sorted(pictures)[:-1]:
            del pictures[t]
        yield from (levels.pop(t) for t in sorted(levels))


def decode(chunk: PredictedChunk, previous: Array | None, top: int) -> Iterator[Array]:
    """The frames ``(3, H, W)`` as integers from 0 to ``top``."""
    offsets: Iterator[Array] = iter(())
    for t, levels in enumerate(_unfaded(chunk, top)):
        if t == 0 and previous is not None and chunk.fades.any():
            offsets = fade_offsets(levels, previous, len(chunk.strengths))
        offset = next(offsets, None)
        yield levels if offset is None else faded(levels, offset, chunk.fades, top)


def render(
    chunk: PredictedChunk, previous: Tensor | None, top: int, device: torch.device
) -> Iterator[Tensor]:
    """Decoded on the CPU, and then moved."""
    frames = decode(chunk, None if previous is None else previous.cpu().numpy(), top)
    return (torch.from_numpy(frame).to(device) for frame in frames)
