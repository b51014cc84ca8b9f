"""Motion fields, in integers so that every machine finds the same ones.

A field is ``(sources, 2, rows, columns)``: how far right and down each node of a mesh lies in each
source. It is a guess from the parent frame's field, plus a pyramid of sparse corrections.
"""

from typing import NamedTuple

import numpy as np

from rbtorch.compress._predicted.hierarchy import Link

Array = np.ndarray

SUBPIXELS = 32
CELLS = 128, 64, 32, 16, 8  # pixels between the nodes of each level
UNITS = 2, 4, 4, 8, 16  # of each level's corrections, in subpixels
LONGEST = 1024 * SUBPIXELS
BLEND_CELL = 16


class Motion(NamedTuple):
    """What is stored about one frame's prediction."""

    inherits: bool
    corrections: list[Array]  # for each level, as a field, in its units
    blends: Array  # for each blend cell, a row of ``prediction.BLENDS``


def cell_count(size: tuple[int, int], cell: int) -> tuple[int, int]:
    return -(-size[0] // cell), -(-size[1] // cell)


def node_count(size: tuple[int, int], cell: int) -> tuple[int, int]:
    rows, columns = cell_count(size, cell)
    return rows + 1, columns + 1


def no_motion(sources: int, size: tuple[int, int]) -> Motion:
    corrections = [np.zeros((sources, 2, *node_count(size, cell)), np.int32) for cell in CELLS]
    return Motion(False, corrections, np.zeros(cell_count(size, BLEND_CELL), np.int8))


def refined(nodes: Array, level: int, size: tuple[int, int]) -> Array:
    """Sums of whole units on the nodes of ``level``, interpolated to those of the next."""
    rows, columns = nodes.shape[-2:]
    finer = np.empty((*nodes.shape[:-2], 2 * rows - 1, 2 * columns - 1), nodes.dtype)
    finer[..., ::2, ::2] = nodes
    finer[..., 1::2, ::2] = (nodes[..., 1:, :] + nodes[..., :-1, :]) // 2
    finer[..., 1::2] = (finer[..., 2::2] + finer[..., :-1:2]) // 2
    rows, columns = node_count(size, CELLS[level + 1])
    return finer[..., :rows, :columns]


_EXACT = 4 ** (len(CELLS) - 1)  # times this, no halving above leaves a remainder


def corrected(guess: Array, corrections: list[Array], size: tuple[int, int]) -> Array:
    total = corrections[0].astype(np.int64) * (UNITS[0] * _EXACT)
    for level, correction in enumerate(corrections[1:], 1):
        total = refined(total, level - 1, size) + correction * np.int64(UNITS[level] * _EXACT)
    return (guess + _rounded(total, _EXACT)).clip(-LONGEST, LONGEST).astype(np.int32)


def _rounded(numerator: Array, denominator: int) -> Array:
    return (2 * numerator + denominator) // (2 * denominator)


def _sampled(field: Array, shift: Array) -> Array:
    """Bilinearly, at each node moved by ``shift`` subpixels, and kept within the mesh."""
    (rows, columns), pitch = field.shape[1:], CELLS[-1] * SUBPIXELS
    x = (np.arange(columns) * pitch + shift[0]).clip(0, (columns - 1) * pitch - 1)
    y = (np.arange(rows)[:, None] * pitch + shift[1]).clip(0, (rows - 1) * pitch - 1)
    (left, across), (top, down) = np.divmod(x, pitch), np.divmod(y, pitch)
    flat, corner = field.reshape(2, -1), top * columns + left
    upper, lower = (
        flat.take(at, 1) * (pitch - across) + flat.take(at + 1, 1) * across
        for at in (corner, corner + columns)
    )
    return _rounded(upper * (pitch - down) + lower * down, pitch**2)


def inherited(link: Link, parent: Link, field: Array) -> Array:
    """The parent's motion, taken as steady."""
    if len(link.sources) == 1:
        gap, before = link.frame - link.sources[0], parent.frame - parent.sources[0]
        return _rounded(field[:1].astype(np.int64) * gap, before)
    other = sum(link.sources) - parent.frame
    whole, gap = field[parent.sources.index(other)].astype(np.int64), abs(other - parent.frame)
    if whole.any():  # find the track that passes through each node of this frame
        whole = _sampled(whole, _rounded(-whole * abs(link.frame - parent.frame), gap))
    sign = 1 if other > parent.frame else -1
    return np.stack([_rounded(whole * sign * (t - link.frame), gap) for t in link.sources])


def field_of(
    link: Link, motion: Motion, links: list[Link], known: dict[int, Array], size: tuple[int, int]
) -> Array:
    guess: Array = np.zeros((), np.int64)
    if motion.inherits and link.parent is not None:
        guess = inherited(link, links[link.parent], known[link.parent])
    return corrected(guess, motion.corrections, size)
