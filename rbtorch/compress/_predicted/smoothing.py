"""The filter that hides tile edges and ringing: shrinkage in shifted DCTs (Nosratinia 2001)."""

import numpy as np
import torch

from rbtorch.compress._predicted.prediction import enlarged
from rbtorch.compress._predicted.residual import PLANES, SIZES, Residual, block_steps
from rbtorch.compress._terms import Array, dct_matrix

STRENGTHS = 16  # a strength of 8 applies the whole change
_BLOCKS = 8, 16  # for luma and for chroma
# In eighths of a block. Luma has more of them in the few frames that many others lean on.
_SHIFTS, _MORE_SHIFTS, _HIGH = ([(2, 2), (6, 6)], [(4, 4)]), [(1, 5), (3, 1), (5, 7), (7, 3)], 3
_THRESHOLD = 0.3  # in steps


def _noise(plane: Array, thresholds: Array, block: int, shifts: list[tuple[int, int]]) -> Array:
    """The mean over the shifts of what shrinkage would remove."""
    height, width = plane.shape
    rows, columns = (-(-side // block) + 1 for side in plane.shape)
    below, right = rows * block - height, columns * block - width
    padded = torch.from_numpy(np.pad(plane, ((block, below), (block, right)), "edge"))
    basis, total = dct_matrix(block), torch.zeros_like(padded)
    for shift in shifts:
        top, left = (eighths * block // 8 for eighths in shift)
        window = slice(top, top + rows * block), slice(left, left + columns * block)
        owners = (
            ((np.arange(count) * block + start - block // 2) // SIZES[0]).clip(0, most - 1)
            for count, start, most in zip((rows, columns), (top, left), thresholds.shape)
        )
        scales = torch.from_numpy((1 / thresholds[np.ix_(*owners)]).repeat(block, 1))[:, None]
        down = basis @ padded[window].view(rows, block, -1)
        spectra = (down.view(-1, block) @ basis.T).view(down.shape)
        spectra /= (spectra * scales).square_().square_().add_(1)
        spectra[:, 0, ::block] = 0
        across = (spectra.view(-1, block) @ basis).view(down.shape)
        total[window] += (basis.T @ across).flatten(0, 1)
    return total[block : block + height, block : block + width].div_(len(shifts)).numpy()


def smoothing_change(
    picture: Array, residual: Residual, half: int, step: float, temporal_layer: int
) -> Array:
    """For one half of one frame, at a strength of one. It fades out away from coded blocks."""
    thresholds = _THRESHOLD * block_steps(residual.qp_offsets[0], step)
    is_coded = residual.half(half)[0].kinds[0] > 0
    # An empty block has no step of its own, so it takes the finest.
    thresholds = np.where(is_coded, thresholds, thresholds.min())
    share = enlarged(
        np.repeat(np.repeat(is_coded, 4, 0), 4, 1) / -8, SIZES[0] // 4, picture.shape[1:]
    )
    planes = picture[PLANES[half]]
    shifts = _MORE_SHIFTS if temporal_layer >= _HIGH and not half else _SHIFTS[half]
    return np.stack([_noise(p, thresholds, _BLOCKS[half], shifts) * share for p in planes])
