"""The contents of an .rbv file as RB tensors."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from rbtorch._common.files import StrPath
from rbtorch._common.frames import range_stop
from rbtorch._kernels.kernel import without_autocast
from rbtorch.color import Embedding, from_rgb, to_rgb
from rbtorch.compress._predicted.chunk import PredictedChunk, render
from rbtorch.compress._reading import TiledChunk, probe, stored_chunks
from rbtorch.compress._terms import slice_factors, top_level
from rbtorch.compress._tubes.synthesis import slice_means
from rbtorch.compress._tubes.tiles import STEP_UNIT, Grid, Tiles, spans, spectrum_scale
from rbtorch.linalg import matmul, svd
from rbtorch.linalg._decompositions import svd_from_slices
from rbtorch.tensor import RBTensor
from rbtorch.transforms import Transform

_CPU = torch.device("cpu")
_TILE, _FRAMES = 16, 8  # of tiles that are factored anew


@dataclass(frozen=True, eq=False)
class Factors:
    """The Ht-SVDs of ``n`` tiles over the same ``T`` frames.

    A file made with ``rank`` has one tile, the whole frame. One made with ``psnr`` or ``ratio``
    stores the factors of what motion does not predict, so its decoded tiles are factored anew.
    In a version 1 file, the first term of every slice is the tile's mean, and the vectors, being
    rounded, are only nearly orthogonal.

    Attributes:
        U: shape ``(n, T, h, r)``.
        S: f-diagonal, of shape ``(n, T, r, r)``. Slices of lower rank are padded with zeros.
        Vh: shape ``(n, T, r, w)``.
        start: the index of the first frame.
        corners: ``(n, 2)``: each tile's top row and left column. It may overhang the frame.
        embedding: the one to give :func:`rbtorch.to_rgb`.
        transform: the one to give :func:`rbtorch.linalg.matmul`.
    """

    U: RBTensor
    S: RBTensor
    Vh: RBTensor
    start: int
    corners: Tensor
    embedding: Embedding
    transform: Transform

    def to_rgb(self) -> Tensor:
        """The product of the factors as pixels ``(n, T, 3, h, w)``.

        The decoder goes on to clamp and round them, and to fade in the start of each later chunk.
        """
        scaled = matmul(self.U, self.S, transform=self.transform)
        return to_rgb(matmul(scaled, self.Vh, transform=self.transform), embedding=self.embedding)

    def __repr__(self) -> str:
        return f"Factors(U={tuple(self.U.shape)}, Vh={tuple(self.Vh.shape)}, start={self.start})"


def read_factors(path: StrPath, *, start: int = 0, count: int | None = None) -> Iterator[Factors]:
    """The factors of the chunks that hold a range of frames; they cover each pixel once.

    Example:
        >>> _ = rb.compress.write("noise.rbv", torch.rand(6, 3, 8, 12), rank=2)
        >>> list(rb.compress.read_factors("noise.rbv"))
        [Factors(U=(1, 6, 8, 2), Vh=(1, 6, 2, 12), start=0)]
    """
    for first, chunk in stored_chunks(path, start, range_stop(start, count), lead=0, salvage=False):
        if isinstance(chunk, PredictedChunk):
            yield from _of_decoded(chunk, first, top_level(probe(path).bit_depth))
        elif isinstance(chunk, TiledChunk):
            yield from _of_tiles(chunk, first)
        else:
            u, s, vh = (factor[None] for factor in chunk)
            corner = torch.zeros(1, 2, dtype=torch.int64, device=_CPU)
            yield Factors(*svd_from_slices(u, s, vh, "dft"), first, corner, "paper", "dft")


def _of_decoded(chunk: PredictedChunk, first: int, top: int) -> Iterator[Factors]:
    frames = render(chunk, None, top)
    while group := list(islice(frames, _FRAMES)):
        grid = Grid(len(group), *chunk.size, _TILE)
        overhang = [(0, 0), *((0, -side % _TILE) for side in chunk.size)]
        whole = grid._replace(height=grid.rows * _TILE, width=grid.columns * _TILE)
        padded = (torch.from_numpy(np.pad(frame, overhang, "edge")) for frame in group)
        tiles = torch.stack([whole.split(frame.float() / top) for frame in padded], 1)
        for batch in grid.batches():
            factors = svd(from_rgb(tiles[batch], embedding="luma"), False, transform="dct")
            yield Factors(*factors, first, _corners(grid, batch), "luma", "dct")
        first += len(group)


def _corners(grid: Grid, tiles: np.ndarray) -> Tensor:
    return grid.tile * torch.from_numpy(np.stack(np.divmod(tiles, grid.columns), -1))


def _of_tiles(chunk: TiledChunk, first: int) -> Iterator[Factors]:
    grid = chunk.grid
    for batch in grid.batches():
        tiles = chunk.tiles.select(batch)
        corners = _corners(grid, batch)
        with without_autocast(_CPU):
            left, right = _dense(tiles, grid.tile)
        for chosen, span, length in spans(tiles.groups, grid.frames):
            for frame in range(span.start, span.stop, length):
                u, vh = (vectors[chosen, :, frame : frame + length] for vectors in (left, right))
                s = vh.norm(dim=-1)
                rank = 1 + int(s[..., 1:].count_nonzero(-1).max())
                u, s, vh = u[..., :rank, :].mT, s[..., :rank], vh[..., :rank, :]
                vh = vh / s.clamp(min=1e-30)[..., None]
                factors = svd_from_slices(u, s * spectrum_scale(length), vh, "dct")
                yield Factors(*factors, first + frame, corners[chosen], "luma", "dct")


def _dense(tiles: Tiles, size: int) -> tuple[Tensor, Tensor]:
    """Left and right vectors ``(tiles, 2, frames, terms, size)``, the right ones in levels."""
    count, frames = tiles.means.shape[:2]
    terms = 1 + max(half.ranks.max() for half in tiles.halves)
    shape = (2, 2, count * frames, terms, size)
    left, right = torch.zeros(shape, dtype=torch.complex64, device=_CPU)
    left[:, :, 0] = size**-0.5
    right[:, :, 0] = slice_means(tiles, _CPU).flatten(1)[..., None] * size**-0.5
    for index, half in enumerate(tiles.halves):
        live, *found = slice_factors(half, _CPU)
        for dense, vectors in zip((left, right), found):
            dense[index, live, 1 : 1 + vectors.shape[1]] = vectors.to(dense.dtype)
    right *= torch.from_numpy(np.repeat(tiles.steps * STEP_UNIT, frames)).float()[:, None, None]
    return left.unflatten(1, (count, -1)).movedim(0, 1), right.unflatten(1, (count, -1)).movedim(
        0, 1
    )
