"""The look-ahead pass: motion, and how much each block is referenced, before any is coded.

A reference frame's target is filtered towards the frames that it predicts, as by the update step
of lifting. It gets a finer step wherever its error would be passed on.
"""

from typing import NamedTuple

import numpy as np

from rbtorch._kernels.workers import for_each
from rbtorch.compress._predicted import fields, hierarchy
from rbtorch.compress._predicted.fields import BLEND_CELL, CELLS, Array, Motion
from rbtorch.compress._predicted.hierarchy import Link
from rbtorch.compress._predicted.prediction import (
    BLENDS,
    as_picture,
    cell_means,
    enlarged,
    predicted,
    warped,
)
from rbtorch.compress._predicted.quantising import RD_LAMBDA
from rbtorch.compress._predicted.residual import QP_OFFSETS, SIZES
from rbtorch.compress._predicted.search import find_motion

_USUAL_GROWTH = 1.25  # of a frame's weight with its temporal layer
_PASSED_ON = 0.2  # the variance, in units of λ, at which half of an error is coded away
_MOTION_LAMBDA = 1.1  # a vector also costs the bits that say where it is


class Plan(NamedTuple):
    span: int
    motions: dict[int, Motion]
    fields: dict[int, Array]
    qp_offsets: Array  # (frames, rows, columns)
    targets: dict[int, Array]  # of the frames that are not aimed at themselves


def _find_motion(
    frames: Array, span: int, rd_lambda: float
) -> tuple[dict[int, Motion], dict[int, Array]]:
    links = hierarchy.links(len(frames), span)
    motions: dict[int, Motion] = {}
    found: dict[int, Array] = {}

    def luma(t: int) -> Array:
        scale = 255 / np.iinfo(frames.dtype).max / 3**0.5
        return frames[t].sum(0, "f") * np.float32(scale)

    def search(link: Link) -> None:
        parent = link.parent
        guess = None if parent is None else fields.inherited(link, links[parent], found[parent])
        own_lambda = _MOTION_LAMBDA * rd_lambda / _USUAL_GROWTH**link.temporal_layer
        planes = [luma(t) for t in (link.frame, *link.sources)]
        motions[link.frame], found[link.frame] = find_motion(
            planes, guess, own_lambda, link.temporal_layer
        )

    for together in hierarchy.rounds(len(frames), span)[1:]:
        for_each(search, together)
    return motions, found


def _scattered(weights: Array, field: Array) -> Array:
    """Each blend cell's weight, moved to the cells that its motion points at."""
    (rows, columns), ratio = weights.shape, BLEND_CELL // CELLS[-1]
    middles = np.pad(field, ((0, 0), (0, ratio), (0, ratio)), "edge")[
        :, ratio // 2 :: ratio, ratio // 2 :: ratio
    ]
    shift = middles[:, :rows, :columns] / (fields.SUBPIXELS * BLEND_CELL)
    x = (np.arange(columns) + shift[0]).clip(0, columns - 1)
    y = (np.arange(rows)[:, None] + shift[1]).clip(0, rows - 1)
    total = np.zeros((rows + 1) * (columns + 1))
    for row, down in ((y // 1, 1 - y % 1), (y // 1 + 1, y % 1)):
        for column, across in ((x // 1, 1 - x % 1), (x // 1 + 1, x % 1)):
            places = (row * (columns + 1) + column).astype(np.int64).ravel()
            total += np.bincount(places, (weights * down * across).ravel(), len(total))
    return total.reshape(rows + 1, -1)[:rows, :columns].astype("f")


def plan_chunk(frames: Array, span: int, step: float) -> Plan:
    """``frames`` is integer RGB. ``step`` is about the one that the chunk will be coded with."""
    rd_lambda, size = RD_LAMBDA * step**2, frames.shape[2:]
    motions, found = _find_motion(frames, span, rd_lambda)
    weights = np.ones((len(frames), *fields.cell_count(size, BLEND_CELL)), "f")
    targets: dict[int, Array] = {}

    def target(t: int) -> Array:
        return targets[t].copy() if t in targets else as_picture(frames[t])

    def pass_on(link: Link) -> None:
        t, sources = link.frame, [target(source) for source in link.sources]
        error = target(t) - predicted(sources, found[t], motions[t].blends)
        variance = cell_means(np.square(error).sum(0), BLEND_CELL)
        passed = weights[t] / (1 + variance * weights[t] / (_PASSED_ON * rd_lambda))
        shares = np.moveaxis(BLENDS[len(sources)][motions[t].blends], -1, 0)
        for source, picture, share, field in zip(link.sources, sources, shares, found[t]):
            added = _scattered(passed * share, field)
            weights[source] += added
            pull = enlarged(added / weights[source], BLEND_CELL, size)
            picture += pull * warped(error, -field)
            targets[source] = picture

    for together in hierarchy.rounds(len(frames), span)[:0:-1]:
        for apart in (together[::2], together[1::2]):  # neighbours share a source
            for_each(pass_on, apart)
    blocks = np.array([cell_means(own, SIZES[0] // BLEND_CELL) for own in weights])
    qp_offsets = np.rint(np.log2(blocks)).clip(0, QP_OFFSETS - 1).astype(np.int8)
    return Plan(span, motions, found, qp_offsets, targets)
