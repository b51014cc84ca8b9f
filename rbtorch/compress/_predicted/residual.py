"""What prediction leaves over, as the truncated SVDs of tiles of three sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from rbtorch.compress._terms import Array, Half, as_parts, slice_factors

SIZES = 32, 16, 8  # a tile is empty, or split into four of the next size, or has a rank
EMPTY, SPLIT, RANK_ZERO = 0, 1, 2
PLANES = slice(0, 1), slice(1, 3)  # of the real half, luma, and of the complex one, chroma
STEP_UNIT = 1 / 256  # a chunk's step is a whole multiple of this many 8-bit levels
MAX_STEP = 1 << 28
QP_OFFSETS = 10  # a block's step is the chunk's over √2 to the power of its QP offset

_LEAST_STEP = 1 / 8  # keeps every coefficient within the entropy coder's integers
_CPU = torch.device("cpu")


class Layer(NamedTuple):
    """One half's tiles of one size. Those with a rank are listed frame by frame and row by row."""

    kinds: Array  # (frames, rows, columns): EMPTY, SPLIT, or RANK_ZERO plus the rank
    means: Array  # (tiles, parts): the constant coefficient, kept out of the SVD
    left: Array  # (terms, size, parts), as in Half
    right: Array

    @property
    def terms(self) -> Half:
        ranks = self.kinds[self.kinds >= RANK_ZERO].astype(np.int64) - RANK_ZERO
        return Half(ranks, self.left, self.right)

    def frames(self) -> list["Layer"]:
        tiles = (self.kinds >= RANK_ZERO).sum((1, 2)).cumsum()[:-1]
        terms = (self.kinds - RANK_ZERO).clip(min=0).sum((1, 2)).cumsum()[:-1]
        parts = np.split(self.means, tiles), np.split(self.left, terms), np.split(self.right, terms)
        return [Layer(*fields) for fields in zip(self.kinds[:, None], *parts)]


class Residual(NamedTuple):
    """Of several frames."""

    qp_offsets: Array  # (frames, rows, columns) of the blocks; zero where both halves are empty
    layers: list[Layer]  # luma's from large to small, then chroma's

    def frames(self) -> list["Residual"]:
        each = zip(*(layer.frames() for layer in self.layers))
        return [
            Residual(offsets, list(own)) for offsets, own in zip(self.qp_offsets[:, None], each)
        ]

    @staticmethod
    def join(parts: Sequence["Residual"]) -> "Residual":
        layers = zip(*(part.layers for part in parts))
        return Residual(
            np.concatenate([part.qp_offsets for part in parts]),
            [Layer(*map(np.concatenate, zip(*same))) for same in layers],
        )

    def half(self, index: int) -> list[Layer]:
        return self.layers[index * len(SIZES) : (index + 1) * len(SIZES)]


def block_steps(qp_offsets: Array, step: float) -> Array:
    return np.maximum(step * 0.5 ** (qp_offsets / 2), _LEAST_STEP).astype("f")


def add_residual(picture: Array, residual: Residual, step: float) -> None:
    """Of one frame, in place."""
    (height, width), steps = picture.shape[1:], block_steps(residual.qp_offsets[0], step)
    for index, planes in enumerate(PLANES):
        layers = residual.half(index)
        if not layers[0].kinds.any():
            continue
        parts = layers[0].means.shape[1]
        canvas = np.zeros((parts, *(SIZES[0] * n for n in steps.shape)), "f")
        for layer, size in zip(layers, SIZES):
            rows, columns = np.nonzero(layer.kinds[0] >= RANK_ZERO)
            if not len(rows):
                continue
            tiles = np.empty((len(rows), size, size, parts), "f")
            tiles[:] = layer.means[:, None, None] / np.float32(size)
            if len(layer.left):
                live, left, right = slice_factors(layer.terms, _CPU)
                tiles[live.numpy()] += as_parts(left.mT @ right).numpy()
            tiles *= steps[rows * size // SIZES[0], columns * size // SIZES[0], None, None, None]
            blocks = canvas.reshape(parts, -1, size, layer.kinds.shape[2], size)
            blocks[:, rows, :, columns] = tiles.transpose(0, 3, 1, 2)
        picture[planes] += canvas[:, :height, :width]
