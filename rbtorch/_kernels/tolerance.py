"""Sizes: norms that hold at any scale, what counts as zero, and what counts as a tie."""

import math

import torch
from torch import Tensor

from rbtorch._kernels.backend import is_tuned, values

_LONGEST_PLAIN_SUM = 4096  # vector_norm adds one by one, and so loses digits in longer sums


def safe_norm(x: Tensor, dims: tuple[int, ...]) -> Tensor:
    """Of real ``x``. No square overflows or vanishes, and the gradient at zero is zero."""
    if x.numel() == 0:
        return x.sum(dims)
    size = x.detach().abs().amax(dims, keepdim=True)
    size = torch.where((size > 0) & size.isfinite(), size, 1)
    squares = (x / size).square().sum(dims)  # sum adds pairwise
    return torch.where(squares == 0, 1, squares).sqrt() * (squares != 0) * size.squeeze(dims)


def _unscaled_norm(a: Tensor) -> Tensor:
    """Real pairs are much faster to reduce than complex numbers."""
    plain = a.conj() if a.is_conj() else a
    rows = torch.view_as_real(plain.mT if plain.stride(-2) == 1 else plain)
    return torch.linalg.vector_norm(torch.linalg.vector_norm(rows, dim=(-2, -1)), dim=-1)


def norm_ceiling(a: Tensor) -> Tensor:
    """``frobenius`` in one pass, also for zeros: too large only where squares leave the range."""
    return _unscaled_norm(a) + math.sqrt(2 * a.shape[-2:].numel() * torch.finfo(a.dtype).tiny)


def frobenius(a: Tensor) -> Tensor:
    """The norm of each matrix."""
    if is_tuned(a) and a.numel() and max(a.shape[-2:]) <= _LONGEST_PLAIN_SUM:
        norms = _unscaled_norm(a)
        least, most = (bound.item() for bound in values(norms).detach().aminmax())
        limits = torch.finfo(a.dtype)
        if limits.tiny**0.5 / limits.eps < least and most < limits.max**0.5:
            return norms
    return safe_norm(torch.view_as_real(a.resolve_conj()), (-3, -2, -1))


def total_norm(norms: Tensor) -> Tensor:
    """Of each batch item, from the norms ``(*, p, q)`` of its blocks."""
    return safe_norm(norms, (-2, -1))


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


def unit_scale(a: Tensor) -> Tensor:
    """A positive constant ``(*, 1, 1, 1, 1)`` of about each batch item's size."""
    size = largest(frobenius(a.detach())[..., None])[..., None]
    return torch.where(size > torch.finfo(size.dtype).tiny, size, 1)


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
