"""Sizes: what counts as zero, and what counts as a tie."""

import math

import torch
from torch import Tensor


def frobenius(a: Tensor) -> Tensor:
    """The norm of each matrix. Real pairs are much faster to reduce than complex numbers."""
    plain = a.conj() if a.is_conj() else a
    rows = plain.mT if plain.stride(-2) == 1 else plain
    return torch.linalg.vector_norm(
        torch.linalg.vector_norm(torch.view_as_real(rows), dim=(-2, -1)), dim=-1
    )


def rank_rtol(a: Tensor, rtol: float | None = None) -> float:
    """The rank cut-off as a fraction of the largest singular value of all the blocks.

    A cut-off for each block would invert blocks that hold only rounding noise, and torch's
    ``eps * max(m, n)`` drops true singular values of real footage in single precision.
    """
    if rtol is not None:
        return rtol
    return torch.finfo(a.dtype).eps * max(8, math.sqrt(max(a.shape[-2:])))


def largest(s: Tensor) -> Tensor:
    """The largest of magnitudes ``(*, p, q, r)`` in each batch item, as ``(*, 1, 1, 1)``."""
    return s.detach().amax((-3, -2, -1), keepdim=True)


def above_cutoff(s: Tensor, rtol: float) -> Tensor:
    return s > rtol * largest(s)


def tie_width(s: Tensor, rtol: float) -> Tensor:
    """The rounding error of each block's values: from its own decomposition and from the rest."""
    own = s.detach().amax(-1, keepdim=True)
    return rtol * own + torch.finfo(s.dtype).eps * largest(s)


def reciprocal(x: Tensor, floor: Tensor) -> Tensor:
    """``1 / x``, and zero (with a zero derivative) where ``|x|`` is at most ``floor``."""
    usable = x.abs() > floor.clamp(min=torch.finfo(floor.dtype).tiny)
    return usable / torch.where(usable, x, 1)
