"""One pass of the encoder: each frame against the decoder's own pictures of its sources."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from rbtorch._kernels.workers import for_each
from rbtorch.compress._predicted import hierarchy
from rbtorch.compress._predicted.chunk import PredictedChunk, fade_offsets, faded, first_prediction
from rbtorch.compress._predicted.fields import Array, cell_count
from rbtorch.compress._predicted.hierarchy import Link
from rbtorch.compress._predicted.lookahead import Plan
from rbtorch.compress._predicted.prediction import (
    THUMBNAIL_CELL,
    as_levels,
    as_picture,
    cell_means,
    predicted,
)
from rbtorch.compress._predicted.quantising import RD_LAMBDA, quantise
from rbtorch.compress._predicted.residual import (
    PLANES,
    QP_OFFSETS,
    SIZES,
    STEP_UNIT,
    Residual,
    add_residual,
)
from rbtorch.compress._predicted.smoothing import STRENGTHS, smoothing_change
from rbtorch.compress._terms import FADE_FRAMES

_BATCH_PIXELS = 1 << 21  # fewer, larger steps, since the workers share the interpreter
_FADE_ALLOWANCE = 1.5  # a block fades in unless that raises its error more: then it has moved
# Smoothing is worth the decoder's time if this share of the blocks is coded, in a frame that no
# other leans on. Each doubling of the frames that do halves it.
_LEAST_CODED = 0.6


class Coded(NamedTuple):
    chunk: PredictedChunk
    errors: Array  # each decoded frame's mean squared error, for a peak of 1
    last: Array  # the last decoded frame


def _thumbnail(target: Array, qp_offsets: Array, step: float) -> Residual:
    small = np.stack([cell_means(plane, THUMBNAIL_CELL) for plane in target]) * THUMBNAIL_CELL
    blocks = np.full(
        (1, *cell_count(small.shape[1:], SIZES[0])), round(qp_offsets.mean()) + 1, np.int8
    )
    return quantise([small], blocks.clip(max=QP_OFFSETS - 1), step)


def _smooth(
    picture: Array, target: Array, residual: Residual, step: float, temporal_layer: int
) -> list[int]:
    """Smooth each half in place, at the strength that brings it nearest to the target."""
    strengths = [0, 0]
    for half, planes in enumerate(PLANES):
        if (residual.half(half)[0].kinds > 0).mean() < _LEAST_CODED / 2**temporal_layer:
            continue
        change = smoothing_change(picture, residual, half, step, temporal_layer)
        energy = float(np.square(change).sum())
        along = float((change * (target[planes] - picture[planes])).sum())
        if (
            along > 0
            and along**2 * 2.0 ** residual.qp_offsets.max() > 4 * RD_LAMBDA * step**2 * energy
        ):
            strengths[half] = min(round(along / energy), STRENGTHS - 1)
            picture[planes] += change * np.float32(strengths[half])
    return strengths


def _squares(levels: Array, frame: Array) -> Array:
    """Each pixel's squared error, summed over the colours, for a peak of 1."""
    error = levels * np.float32(1 / np.iinfo(levels.dtype).max)
    error -= frame * np.float32(1 / np.iinfo(frame.dtype).max)
    return np.square(error, out=error).sum(0)


def _fade(
    opening: list[Array], previous: Array, frames: Array, top: int
) -> tuple[Array, list[Array]]:
    """Which blocks fade in, and the opening frames that result."""
    offsets = list(fade_offsets(opening[0], previous, len(frames)))
    everywhere = np.ones(cell_count(previous.shape[1:], SIZES[0]), bool)
    plain, eased = np.zeros((2, *everywhere.shape))
    for levels, offset, frame in zip(opening, offsets, frames):
        plain += cell_means(_squares(levels, frame), SIZES[0])
        eased += cell_means(_squares(faded(levels, offset, everywhere, top), frame), SIZES[0])
    fades = eased < _FADE_ALLOWANCE * plain
    return fades, [faded(*pair, fades, top) for pair in zip(opening, offsets)]


def code_chunk(frames: Array, plan: Plan, units: int, previous: Array | None, top: int) -> Coded:
    """``units`` is the step, in ``STEP_UNIT``; ``previous`` is the last chunk's last frame."""
    count, size, step = len(frames), (frames.shape[2], frames.shape[3]), units * STEP_UNIT
    strengths, errors = np.zeros((count, 2), np.int64), np.zeros(count)
    pictures: dict[int, Array] = {}
    residuals: dict[int, Residual] = {}
    ends: dict[int, Array] = {}

    def target(t: int) -> Array:
        return plan.targets[t] if t in plan.targets else as_picture(frames[t])

    thumbnail = _thumbnail(target(0), plan.qp_offsets[0], step)

    def prediction(link: Link) -> Array:
        if not link.sources:
            return first_prediction(thumbnail, step, size)
        sources = [pictures[source] for source in link.sources]
        return predicted(sources, plan.fields[link.frame], plan.motions[link.frame].blends)

    def code(links: list[Link]) -> None:
        indices = [link.frame for link in links]
        targets, guesses = [target(t) for t in indices], [prediction(link) for link in links]
        misses = (aim - guess for aim, guess in zip(targets, guesses))
        coded = quantise(misses, plan.qp_offsets[indices], step).frames()
        for link, aim, picture, residual in zip(links, targets, guesses, coded):
            t = link.frame
            add_residual(picture, residual, step)
            residuals[t] = residual
            strengths[t] = _smooth(picture, aim, residual, step, link.temporal_layer)
            levels = as_levels(picture, top)
            errors[t] = _squares(levels, frames[t]).mean(dtype=np.float64) / 3
            if link.temporal_layer or len(link.sources) < 2:
                pictures[t] = picture
            if t < FADE_FRAMES or t == count - 1:
                ends[t] = levels

    most = max(1, _BATCH_PIXELS // (size[0] * size[1]))
    for together in hierarchy.rounds(count, plan.span):
        batch = min(most, -(-len(together) // 2))
        for_each(code, [together[n : n + batch] for n in range(0, len(together), batch)])
    fades = np.zeros(plan.qp_offsets.shape[1:], bool)
    if previous is not None:
        fades, opening = _fade(
            [ends[t] for t in islice(sorted(ends), FADE_FRAMES)], previous, frames, top
        )
        for t, levels in enumerate(opening):
            errors[t] = _squares(levels, frames[t]).mean(dtype=np.float64) / 3
    residual = Residual.join([residuals[t] for t in range(count)])
    chunk = PredictedChunk(
        size, plan.span, units, plan.motions, thumbnail, residual, strengths, fades
    )
    return Coded(chunk, errors, ends[count - 1])
