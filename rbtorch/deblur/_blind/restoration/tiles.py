"""A large frame is restored in tiles, each with the places that it shows in the other frames."""

import torch
from torch import Tensor

from rbtorch._restoring.tiling import Tile, faded_tiles, whole
from rbtorch.deblur._blind.grids import FLOW_CELL, PATH_CELL, padded, padded_size
from rbtorch.deblur._blind.restoration.candidates import FrameBlur

_LARGEST_WHOLE, _SIDE, _MARGIN = 1920 * 1088, 512, 64  # pixels


def tiles_of(frame: Tensor) -> list[Tile]:
    """They cover the frame as the networks pad it."""
    return faded_tiles(whole(padded_size(frame.shape[-2:]), frame), _LARGEST_WHOLE, _SIDE, _MARGIN)


def followed(tile: Tile, flow: Tensor) -> tuple[Tile, Tensor]:
    """The tile in the frame to which ``flow`` ``(2, H / 4, W / 4)`` leads, and the flow to that."""
    own = flow[:, *tile.cells(FLOW_CELL)]
    moves = (own.detach().mean((1, 2)).flip(0) / PATH_CELL).round().long().tolist()
    down, across = (
        min(max(PATH_CELL * move, -span.start), FLOW_CELL * cells - span.stop)
        for move, span, cells in zip(moves, tile.area, flow.shape[1:])
    )
    rows, columns = (slice(x.start + n, x.stop + n) for x, n in zip(tile.area, (down, across)))
    return tile._replace(area=(rows, columns)), own - own.new_tensor([across, down])[:, None, None]


def in_tile(tile: Tile, frames: list[Tensor], blur: FrameBlur) -> tuple[Tensor, FrameBlur]:
    """``frames`` ``(C, H, W)`` are the frame, the next and the previous."""
    others, flows = zip(*(followed(tile, flow) for flow in blur.flows))
    places, size = [tile, *others], [span.stop - span.start for span in tile.area]
    parts = torch.stack([padded(x[:, *place.area], size) for x, place in zip(frames, places)])
    height, width = frames[0][:, *tile.area].shape[1:]
    return parts[..., :height, :width], blur._replace(
        paths=torch.stack([x[..., *at.cells(PATH_CELL)] for x, at in zip(blur.paths, places)]),
        flows=torch.stack(flows),
        errors=blur.errors[..., *tile.cells(FLOW_CELL)],
    )
