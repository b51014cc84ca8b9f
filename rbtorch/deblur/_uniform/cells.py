"""Restores one clip cell by cell, within the box of the pixels that count."""

from collections.abc import Iterator
from itertools import repeat

import torch
from torch import Tensor

from rbtorch._restoring.tiling import Tile, faded_tiles, whole
from rbtorch.deblur._estimation.weights import filled_in
from rbtorch.deblur._physics.grid import GridBlur
from rbtorch.deblur._physics.varying import Area
from rbtorch.deblur._uniform.robust import Robust, Solve
from rbtorch.motion._warp import resize

WHOLE = slice(None), slice(None)
_LARGEST_CELL, _SIDE, _MARGIN = 1 << 22, 1100, 32  # pixels


def _parts(video: Tensor, box: Area, blur: Tensor | GridBlur) -> Iterator[tuple[Tensor, Tile]]:
    """Each kernel, and what it blurs within the box. A large cell comes in tiles, for memory."""
    size = video.shape[2:]
    cells = blur._cells(video) if isinstance(blur, GridBlur) else [(blur, whole(size, video))]
    for kernel, cell in cells:
        spans = [(range(n)[inner], outer.start) for n, inner, outer in zip(size, box, cell.area)]
        tile = cell.part(*(slice(max(0, x.start - at), max(0, x.stop - at)) for x, at in spans))
        if tile.pixels and (kernel is blur or kernel.numel() > 1):
            margin = _MARGIN + max(kernel.shape[-2:])
            yield from zip(repeat(kernel), faded_tiles(tile, _LARGEST_CELL, _SIDE, margin))


def by_cells(
    solve: Solve,
    video: Tensor,
    frames: slice,
    box: Area,
    blur: Tensor | GridBlur,
    noise: Tensor,
    weights: Tensor | None,
    robust: Robust | None,
    judges: bool,
) -> tuple[Tensor, Tensor | None]:
    """The result, and if it ``judges``, the confidence at each pixel. A kernel is one cell."""
    result = video[frames].clone()
    kept = torch.ones_like(result[:, :1]) if judges else None
    for kernel, tile in _parts(video, box, blur):
        area = tile.area
        picture, known = video[..., *area], None if weights is None else weights[..., *area]
        if robust is None:
            filled = picture if known is None else filled_in(picture, kernel, noise, known == 0)
            restored, trust = solve(filled, kernel, noise, known), None
        else:
            restored, trust = robust.run(solve, picture, frames, kernel, noise, known, judges)
        tile.add_to(result, restored - picture[frames])
        if kept is not None and trust is not None:
            tile.add_to(kept, resize(trust - 1, picture.shape[2:]))
    return result, kept if kept is None else kept.clamp_(0, 1)
