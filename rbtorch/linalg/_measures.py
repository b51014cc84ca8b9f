"""Norms and ranks."""

from typing import Literal

import torch
from torch import Tensor

from rbtorch._common.checks import require_choice
from rbtorch._kernels.tolerance import above_cutoff, frobenius, safe_norm
from rbtorch.linalg._arguments import cutoff_fraction, operation
from rbtorch.linalg._decompositions import svdvals
from rbtorch.tensor import RBTensor
from rbtorch.transforms import (
    Transform,
    resolve_for,
)


@operation
def norm(
    A: RBTensor, ord: Literal["fro", "nuc", "spectral", 2] = "fro", *, transform: Transform = "dft"
) -> Tensor:
    """A norm of each batch item, of shape ``(*)``. The gradient at zero is zero.

    Args:
        A: shape ``(*, n3, n1, n2)``.
        ord: ``"fro"`` is the root of the sum of all squared components. ``"spectral"`` (or 2) is
            the largest of :func:`svdvals`. ``"nuc"`` is their sum over ``2 n3``: the dual of the
            spectral norm, and the norm whose proximal map is :func:`svt`.

    Example:
        >>> identity = rb.eye(4, tubes=3)
        >>> [round(rb.linalg.norm(identity, o).item(), 4) for o in ("fro", "nuc", "spectral")]
        [2.0, 4.0, 1.0]
    """
    gain = resolve_for(transform, A).gain(A.shape[-3])
    require_choice("ord", "spectral" if ord == 2 else ord, ("fro", "nuc", "spectral"))
    if ord == "fro":
        frames = torch.cat([frobenius(A.c1), frobenius(A.c2)], -1)
        return safe_norm(frames, (-1,)) * 0.5**0.5
    s = svdvals(A, transform=transform)
    return s.sum((-3, -2, -1)) / (2 * gain) if ord == "nuc" else s[..., 0].amax((-2, -1))


@operation
def slice_ranks(A: RBTensor, *, rtol: float | None = None, transform: Transform = "dft") -> Tensor:
    """The rank of each transformed RB slice, of shape ``(*, n3)``.

    An RB singular value is non-zero if either of its halves is.
    """
    s = svdvals(A, transform=transform)
    return above_cutoff(s, cutoff_fraction(A.c1, rtol)).sum(-1).amax(-2)


@operation
def tubal_rank(A: RBTensor, *, rtol: float | None = None, transform: Transform = "dft") -> Tensor:
    """The Ht-tubal rank, of shape ``(*)``: the largest of :func:`slice_ranks`.

    Example:
        >>> rb.linalg.tubal_rank(rb.randn(4, 6, 2) @ rb.randn(4, 2, 5))
        tensor(2)
    """
    return slice_ranks(A, rtol=rtol, transform=transform).amax(-1)
