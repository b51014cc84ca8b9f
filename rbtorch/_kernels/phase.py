"""The phase convention of singular vectors and eigenvectors."""

import torch
from torch import Tensor

# Not 1, and no simple ratio: structured inputs often have two entries of equal or doubled size,
# and the choice between them must not flip under a small change.
_PIVOT_FRACTION = 0.73


def column_phases(vectors: Tensor) -> Tensor:
    """The phase of each column's first entry that has 0.73 of its largest modulus or more."""
    detached = vectors.detach()
    squares = detached.real.square() + detached.imag.square()
    large = squares >= _PIVOT_FRACTION**2 * squares.amax(-2, keepdim=True)
    pivot = vectors.gather(-2, large.max(-2, keepdim=True).indices)
    return pivot / torch.abs(pivot)
