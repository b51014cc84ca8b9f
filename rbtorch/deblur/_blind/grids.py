"""The frames that the blind filter works on, and the coarse grids of its maps."""

from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk
from rbtorch._kernels.devices import interpolate
from rbtorch._restoring.noise import medians
from rbtorch.deblur._blind.patches import PATCH
from rbtorch.deblur._physics.operators import smooth_fill

FLOW_CELL = 4  # pixels to each flow vector; a finer flow follows the blur's streaks instead
PATH_CELL, PATH_POINTS = 8, 16  # pixels to each path, and its points
REACH = 2  # frames either way that are fused with a frame
TREMOR_TIME = 0.65  # frames for which a hand's tremor keeps its speed
_BLOCK = 16  # the network's coarsest cell
_DARK = 0.01  # the ratio of darker values says nothing


def known_only(frames: Tensor, weights: Tensor | None) -> Tensor:
    """Pixels with no weight are replaced, since they may hold anything."""
    return frames if weights is None else smooth_fill(frames, (weights > 0).to(frames))


def padded_size(size: tuple[int, ...]) -> list[int]:
    return [max(PATCH, side + -side % _BLOCK) for side in size]


def padded(frames: Tensor, size: list[int] | None = None) -> Tensor:
    """With the last rows and columns repeated; by default, to a size that the network takes."""
    below, right = (
        a - b for a, b in zip(size or padded_size(frames.shape[-2:]), frames.shape[-2:])
    )
    planes = F.pad(frames.flatten(0, -3), (0, right, 0, below), "replicate")
    return planes.unflatten(0, frames.shape[:-2])


def cells(size: tuple[int, ...], cell: int) -> tuple[int, int]:
    height, width = (-(-side // cell) for side in size)
    return height, width


def on_grid(maps: Tensor, size: tuple[int, ...], cell: int) -> Tensor:
    """``maps`` cover frames of this ``size``. The result covers them padded, a value a cell."""
    if maps.shape[-2:] != (grid := cells(size, cell)):
        planes = interpolate(maps.flatten(0, -3)[None], grid, mode="bilinear", antialias=True)
        maps = planes[0].unflatten(0, maps.shape[:-2])
    return padded(maps, [side // cell for side in padded_size(size)])


def length(vectors: Tensor, dim: int = -3) -> Tensor:
    """Several times faster than ``norm`` over a short dimension, and with a gradient at zero."""
    return (vectors.square().sum(dim, keepdim=True) + 1e-20).sqrt()


def brightness_ratio(frame: Tensor, other: Tensor) -> Tensor:
    """What undoes flicker in ``other``, which is aligned: ``(*, 1, 1, 1)`` for ``(*, 1, H, W)``."""
    ours, theirs = (shrunk(x.detach(), _BLOCK) for x in (frame, other))
    ratios = (ours.clamp(min=0) + _DARK) / (theirs.clamp(min=0) + _DARK)
    return medians(ratios.flatten(-3))[..., None, None, None]


def with_neighbours(frame: int, count: int) -> list[int]:
    """The frame, the next and the previous; at an end of the clip, the frame stands in."""
    return [frame, min(frame + 1, count - 1), max(frame - 1, 0)]


def ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """0 up to the first end, 1 from the second. A threshold would flicker from frame to frame."""
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)
