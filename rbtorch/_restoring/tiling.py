"""Overlapping tiles, which keep a model's working memory the same at any frame size."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import torch
from torch import Tensor

_TILE_ENTRIES, _LARGEST_SIDE = 1 << 21, 900
_LARGE_WINDOW = 1 << 26  # values; where the window itself takes this much, the tiles make room
_FADED_ALIGNMENT, _FADE = 32, 32  # pixels


def _cuts(length: int, most: int, alignment: int) -> list[tuple[int, int]]:
    count = math.ceil(length / most)
    starts = [length * index // count // alignment * alignment for index in range(count)]
    return [*pairwise([*starts, length])]


def _spans(length: int, most: int, margin: int, alignment: int) -> list[tuple[slice, slice, slice]]:
    """Tiles along one side: what to read, which part of it to keep, and where that goes."""
    margin += -margin % alignment
    spans = []
    for start, stop in _cuts(length, most + 2 * margin, alignment):
        low = max(0, start - margin)
        spans.append(
            (slice(low, stop + margin), slice(start - low, stop - low), slice(start, stop))
        )
    return spans


def map_tiles(
    function: Callable[[Tensor], Tensor],
    video: Tensor,
    frames: slice,
    margins: tuple[int, int],
    *,
    alignment: int = 4,
    side: int | None = None,
) -> Tensor:
    """``function(video)[frames]``, if no pixel depends on any further away than ``margins``.

    Tiles start at multiples of ``alignment``, so that a model's coarser grids fall alike in all.
    They have about ``side`` pixels each way, by default fewer for more frames.
    """
    entries = _TILE_ENTRIES // (4 if video.numel() > _LARGE_WINDOW else 1)
    side = max(alignment, side or min(math.isqrt(entries // len(video)), _LARGEST_SIDE))
    rows, columns = (
        _spans(n, side, margin, alignment) for n, margin in zip(video.shape[-2:], margins)
    )
    if len(rows) == len(columns) == 1:
        return function(video)[frames]
    result = None
    for read_y, keep_y, write_y in rows:
        for read_x, keep_x, write_x in columns:
            tile = function(video[..., read_y, read_x])
            if result is None:  # it may have fewer channels
                result = video.new_empty(*tile[frames].shape[:2], *video.shape[2:])
            result[..., write_y, write_x] = tile[frames, :, keep_y, keep_x]
    assert result is not None
    return result


class Tile(NamedTuple):
    """An area of a frame, and its share of each of its rows and columns."""

    area: tuple[slice, slice]
    down: Tensor
    across: Tensor

    @property
    def pixels(self) -> int:
        return len(self.down) * len(self.across)

    def share(self) -> Tensor:
        return self.down[:, None] * self.across

    def part(self, rows: slice, columns: slice) -> "Tile":
        """These are counted from the tile's own corner."""
        ys, xs = (range(x.start, x.stop)[cut] for x, cut in zip(self.area, (rows, columns)))
        area = slice(ys.start, ys.stop), slice(xs.start, xs.stop)
        return Tile(area, self.down[rows], self.across[columns])

    def cells(self, cell: int) -> tuple[slice, slice]:
        """The area, on a grid with ``cell`` pixels to each value."""
        rows, columns = (slice(x.start // cell, -(-x.stop // cell)) for x in self.area)
        return rows, columns

    def add_to(self, total: Tensor, part: Tensor, cell: int = 1) -> None:
        """``part`` starts where the tile does. What lies beyond ``total`` is dropped."""
        place = total[..., *self.cells(cell)]
        height, width = place.shape[-2:]
        share = self.down[::cell][:height, None] * self.across[::cell][:width]
        place += share * part[..., :height, :width]


def whole(size: Sequence[int], like: Tensor) -> Tile:
    height, width = size
    return Tile((slice(0, height), slice(0, width)), like.new_ones(height), like.new_ones(width))


def faded_tiles(tile: Tile, largest: int, side: int, margin: int) -> list[Tile]:
    """Parts that fade into each other, for work whose choices depend on all that it sees.

    A tile of up to ``largest`` pixels stays whole. Parts have at most ``side`` and the margins.
    """

    def spans(shares: Tensor) -> Iterator[tuple[slice, Tensor]]:
        for start, stop in _cuts(length := len(shares), side, _FADED_ALIGNMENT):
            span = slice(max(0, start - margin), min(length, stop + margin))
            places = torch.arange(span.start, span.stop).to(shares) + 0.5
            rise, fall = (((places - cut) / _FADE + 0.5).clamp(0, 1) for cut in (start, stop))
            yield span, shares[span] * ((rise if start else 1) - fall * (stop < length))

    if tile.pixels <= largest:
        return [tile]
    return [
        Tile(tile.part(rows, columns).area, down, across)
        for (rows, down), (columns, across) in product(spans(tile.down), spans(tile.across))
    ]
