"""From tiles of pixels to the slices of their RB tensors."""

import numpy as np
import torch
from torch import Tensor

from rbtorch.color import from_rgb
from rbtorch.compress._tiles import Array, dct_matrix, spans, spectrum_scale
from rbtorch.transforms import to_spectrum


def analyse(pixels: Tensor, step: float) -> tuple[Array, Tensor]:
    """Choose each tile's group length, and transform it in space and along time.

    Args:
        pixels: ``(tiles, frames, 3, tile, tile)``, in [0, 1].
        step: about the quantiser's step, in 8-bit levels.

    Returns:
        The group lengths, and orthonormal coefficients ``(2, tiles, frames, tile, tile)`` in
        8-bit levels.
    """
    count, frames, _, size, _ = pixels.shape
    basis = dct_matrix(size, pixels.device)
    # The singular values do not change under this, and the singular vectors become sparse.
    planes = basis @ (pixels @ basis.mT)
    groups = _choose_groups(planes.sum(2).flatten(2) * (255 / 3**0.5 / step))
    slices = pixels.new_empty(2, count, frames, size, size, dtype=torch.complex64)
    for tiles, span, length in spans(groups, frames):
        tubes = from_rgb(planes[tiles, span].unflatten(1, (-1, length)), embedding="luma")
        spectrum = to_spectrum(tubes, transform="dct").movedim(-4, 0).flatten(2, 3)
        slices[:, tiles, span] = spectrum * (1 / spectrum_scale(length))
    return groups, slices


def _choose_groups(luma: Tensor) -> Array:
    """Still tiles want a long DCT and moving ones a short one; take the sparsest."""
    frames = luma.shape[1]
    # A third of the coefficients decides as well as all. The constant one is coded otherwise.
    luma = luma[..., 1::3].contiguous()
    groups = np.array([1 << power for power in range((frames - 1).bit_length() + 1)])[::-1]
    costs = []
    for group in groups.tolist():
        lengths = [min(group, frames - start) for start in range(0, frames, group)]
        blocks = {length: dct_matrix(length, luma.device) for length in set(lengths)}
        coefficients = torch.block_diag(*(blocks[length] for length in lengths)) @ luma
        # Roughly the bits of a coefficient: none near zero, then its logarithm.
        costs.append(coefficients.square_().mul_(8).add_(1).log_().sum((1, 2)))
    return groups[torch.stack(costs).argmin(0).cpu().numpy()]
