"""One chunk on its way through the encoder, a batch of tiles at a time."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbtorch.compress._analysis import analyse
from rbtorch.compress._quantising import quantise
from rbtorch.compress._syntax import pack
from rbtorch.compress._synthesis import synthesise
from rbtorch.compress._tiles import STEP_UNIT, Array, Grid, Tiles


class Encoded(NamedTuple):
    payload: bytes
    errors: Array  # each decoded frame's mean squared error, for a peak of 1


class Batch(NamedTuple):
    tiles: Tiles
    errors: Array  # its share of each frame's mean squared error
    bits: float  # an estimate


class Chunk:
    def __init__(self, frames: Tensor, tile: int, top: int, device: torch.device) -> None:
        """``frames`` are integers that span their type; decoded pixels run from 0 to ``top``."""
        count, _, height, width = frames.shape
        self.grid = Grid(count, height, width, tile)
        self.batches = self.grid.batches()
        self._frames, self._top, self._device = frames.numpy(), top, device

    def code(self, index: int, step: int) -> Batch:
        pixels, inside = self._cut(self.batches[index])
        tiles, bits = quantise(*analyse(pixels, step * STEP_UNIT), step)
        # Measured on the decoder's own result, after its clamping and rounding.
        difference = synthesise(tiles, self._top, self._device).div_(self._top).sub_(pixels)
        squares = difference.mul_(inside).square_().sum((2, 3, 4)).cpu().numpy()
        errors = squares.sum(0, dtype=np.float64) / self._frames[0].size
        return Batch(tiles, errors, bits)

    def encode(self, batches: list[Batch]) -> Encoded:
        order = np.concatenate(self.batches).argsort()
        tiles = Tiles.join([batch.tiles for batch in batches]).select(order)
        errors = np.sum([batch.errors for batch in batches], axis=0)
        return Encoded(pack(tiles, self.grid, len(batches)), errors)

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
