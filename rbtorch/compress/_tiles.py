"""A chunk of video as the quantised, truncated Ht-SVDs of its tiles."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

Array = np.ndarray

STEP_UNIT = 1 / 16  # steps are whole multiples of this many 8-bit levels
MAX_STEP = 1 << 22
LONGEST_GROUP = 64
FADE_FRAMES = 8
# The values that the largest entry of a left vector may take: about √2 apart.
PEAKS = np.array([1, 2] + [base << shift for shift in range(13) for base in (3, 4)])
_BATCH_PIXELS = 1 << 20


class Grid(NamedTuple):
    """How a chunk is cut into square tiles, numbered row by row."""

    frames: int
    height: int
    width: int
    tile: int

    @property
    def rows(self) -> int:
        return -(-self.height // self.tile)

    @property
    def columns(self) -> int:
        return -(-self.width // self.tile)

    def batches(self) -> list[Array]:
        """The tiles in sets of bounded size, each spread evenly over the picture."""
        tiles = self.rows * self.columns
        count = math.ceil(tiles * self.frames * self.tile**2 / _BATCH_PIXELS)
        while math.gcd(count, self.columns) > 1:  # or a set would be a vertical stripe
            count += 1
        return [np.arange(first, tiles, count) for first in range(min(count, tiles))]

    def split(self, frame: Tensor) -> Tensor:
        """A frame ``(3, H, W)`` as ``(tiles, 3, tile, tile)``, padded with zeros."""
        padded = pad(frame, (0, -self.width % self.tile, 0, -self.height % self.tile))
        blocks = padded.reshape(3, self.rows, self.tile, self.columns, self.tile)
        return blocks.permute(1, 3, 0, 2, 4).flatten(0, 1)

    def join(self, tiles: Tensor) -> Tensor:
        """The inverse of ``split``, in memory of its own."""
        blocks = tiles.unflatten(0, (self.rows, self.columns)).permute(2, 0, 3, 1, 4)
        padded = blocks.clone(memory_format=torch.contiguous_format).flatten(3).flatten(1, 2)
        return padded[:, : self.height, : self.width]


class Half(NamedTuple):
    """The rank-one terms of ``c1`` or of ``c2``, ordered by tile, slice and importance.

    A term is ``step * outer(left / ‖left‖, right)`` in the tile's spatial DCT basis.
    """

    ranks: Array  # (tiles, frames)
    left: Array  # (terms, tile, parts); parts is 1 for real luma and 2 for complex chroma
    right: Array

    def select(self, tiles: Array) -> "Half":
        counts = self.ranks.sum(1)
        terms = (counts.cumsum() - counts)[tiles].repeat(counts[tiles]) + ramps(counts[tiles])
        return Half(self.ranks[tiles], self.left[terms], self.right[terms])


@dataclass
class Tiles:
    """Everything stored about some tiles; each array has one row a tile."""

    steps: Array  # the quantiser's step, in STEP_UNIT
    groups: Array  # the length of the DCT along time
    fades: Array  # whether the tile fades in from the previous chunk
    means: Array  # (tiles, frames, 3): each slice's constant coefficient, kept out of the SVD
    halves: tuple[Half, ...]

    def select(self, tiles: Array) -> "Tiles":
        halves = tuple(half.select(tiles) for half in self.halves)
        return Tiles(
            self.steps[tiles], self.groups[tiles], self.fades[tiles], self.means[tiles], halves
        )

    @staticmethod
    def join(parts: Sequence["Tiles"]) -> "Tiles":
        halves = zip(*(part.halves for part in parts))
        return Tiles(
            np.concatenate([part.steps for part in parts]),
            np.concatenate([part.groups for part in parts]),
            np.concatenate([part.fades for part in parts]),
            np.concatenate([part.means for part in parts]),
            tuple(Half(*map(np.concatenate, zip(*pieces))) for pieces in halves),
        )


def ramps(counts: Array) -> Array:
    """``arange(count)`` for each count, joined."""
    return np.arange(counts.sum()) - (counts.cumsum() - counts).repeat(counts)


def spans(groups: Array, frames: int) -> Iterator[tuple[Tensor, slice, int]]:
    """Tiles, frames and a tube length that divides them. A last group may be shorter."""
    for group in np.unique(groups).tolist():
        tiles, whole = torch.from_numpy(np.flatnonzero(groups == group)), frames // group * group
        if whole:
            yield tiles, slice(0, whole), group
        if whole < frames:
            yield tiles, slice(whole, frames), frames - whole


def spectrum_scale(length: int) -> float:
    """Turns orthonormal coefficients in 8-bit levels into those of ``to_spectrum``."""
    return math.sqrt(2 * length) / 255


def dct_matrix(size: int, device: torch.device) -> Tensor:
    """The orthonormal DCT-II, one basis vector a row."""
    k = torch.arange(size, dtype=torch.float64, device="cpu")
    weights = ((1 + k.clamp(max=1)) / size).sqrt()
    matrix = weights[:, None] * torch.cos(torch.outer(k, k + 0.5) * (math.pi / size))
    return matrix.to(device, torch.float32)


def as_vectors(parts: Tensor) -> Tensor:
    """``(..., 1)`` as real numbers and ``(..., 2)`` as complex ones."""
    return parts[..., 0] if parts.shape[-1] == 1 else torch.complex(*parts.unbind(-1))


def as_parts(vectors: Tensor) -> Tensor:
    if vectors.is_complex():
        return torch.view_as_real(vectors.resolve_conj())
    return vectors[..., None]


def top_level(bit_depth: int) -> int:
    """Decoded pixels are rounded to whole numbers from 0 to this."""
    return 255 if bit_depth <= 8 else 65535
