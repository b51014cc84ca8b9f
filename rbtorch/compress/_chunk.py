"""One chunk on its way through the encoder, a batch of tiles at a time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbtorch.compress._analysis import analyse
from rbtorch.compress._quantising import quantise
from rbtorch.compress._syntax import pack
from rbtorch.compress._synthesis import fade_in, synthesise
from rbtorch.compress._tiles import STEP_UNIT, Array, Grid, Tiles

_FADE_ALLOWANCE = 1.5  # a tile fades in unless that raises its error more: then it has moved


class Encoded(NamedTuple):
    payload: bytes
    errors: Array  # each decoded frame's mean squared error, for a peak of 1
    last: Tensor  # the last decoded frame


class Batch(NamedTuple):
    tiles: Tiles
    errors: Array  # its share of each frame's mean squared error
    bits: float  # an estimate
    last: Tensor  # its tiles of the last decoded frame


class Chunk:
    def __init__(
        self, frames: Tensor, tile: int, previous: Tensor | None, top: int, device: torch.device
    ) -> None:
        """``frames`` are integers that span their type; decoded pixels run from 0 to ``top``."""
        count, _, height, width = frames.shape
        self.grid = Grid(count, height, width, tile)
        self.batches = self.grid.batches()
        self._frames, self._top, self._device = frames.numpy(), top, device
        self._before = None if previous is None else self.grid.split(previous)

    def code(self, index: int, step: int) -> Batch:
        pixels, inside = self._cut(self.batches[index])
        tiles, bits = quantise(*analyse(pixels, step * STEP_UNIT), step)
        # Errors are measured on the decoder's own result, after its clamping and rounding.
        decoded = synthesise(tiles, self._top, self._device)
        squares = self._squared_errors(decoded, pixels, inside)
        if self._before is not None:
            opening = fade_in(decoded, self._before[self.batches[index]], self._top)
            faded = self._squared_errors(opening, pixels[:, : opening.shape[1]], inside)
            plain = squares[:, : opening.shape[1]]
            tiles.fades = faded.sum(1) < _FADE_ALLOWANCE * plain.sum(1)
            plain[tiles.fades] = faded[tiles.fades]
        errors = squares.sum(0, dtype=np.float64) / self._frames[0].size
        return Batch(tiles, errors, bits, decoded[:, -1].clone())

    def encode(self, batches: list[Batch]) -> Encoded:
        order = np.concatenate(self.batches).argsort()
        tiles = Tiles.join([batch.tiles for batch in batches]).select(order)
        errors = np.sum([batch.errors for batch in batches], axis=0)
        last = self.grid.join(torch.cat([batch.last for batch in batches])[order])
        return Encoded(pack(tiles, self.grid, len(batches)), errors, last)

    def _squared_errors(self, decoded: Tensor, pixels: Tensor, inside: Tensor) -> Array:
        difference = (decoded / self._top).sub_(pixels).mul_(inside)
        return difference.square_().sum((2, 3, 4)).cpu().numpy()

    def _cut(self, tiles: Array) -> tuple[Tensor, Tensor]:
        """Pixels ``(tiles, frames, 3, tile, tile)`` in [0, 1], and which lie inside the frame."""
        size = self.grid.tile
        pixels = np.empty((len(tiles), self.grid.frames, 3, size, size), np.float32)
        inside = np.zeros((len(tiles), 1, 1, size, size), np.float32)
        for slot, mask, row, column in zip(pixels, inside, *np.divmod(tiles, self.grid.columns)):
            top, left = row * size, column * size
            block = self._frames[..., top : top + size, left : left + size]
            height, width = block.shape[2:]
            slot[..., :height, :width], mask[..., :height, :width] = block, 1
            # Repeating the last row and column adds nothing to the rank.
            slot[..., height:, :width] = block[..., -1:, :]
            slot[..., width:] = slot[..., width - 1 : width]
        pixels /= np.iinfo(self._frames.dtype).max
        return torch.from_numpy(pixels).to(self._device), torch.from_numpy(inside).to(self._device)
