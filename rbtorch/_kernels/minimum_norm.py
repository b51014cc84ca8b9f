"""``A† B`` by QR. Only a triangular factor that may be rank deficient goes through the SVD."""

import math

import torch
from torch import Tensor

from rbtorch._kernels import lapack
from rbtorch._kernels.backend import empty
from rbtorch._kernels.matmul import matmul, product
from rbtorch._kernels.redundancy import Core, copy_to_twins, cut, paste
from rbtorch._kernels.tolerance import frobenius, largest, norm_ceiling, reciprocal
from rbtorch._kernels.workers import has_large_frames, map_matrices

_SMALL = 64
_DELICATE = 3e4  # a condition number
_PROBES, _POWER_STEPS = 4, 16


def _inverse_norm_bound(t: Tensor, upper: bool, enough: Tensor) -> Tensor:
    """An upper bound on ``1 / σ_min`` of triangular matrices; NaN or Inf if they are singular.

    It is tightened only until it is under ``enough``.
    """
    n = t.shape[-1]
    if n <= _SMALL:
        identity = torch.eye(n, dtype=t.dtype, device=t.device)
        return frobenius(torch.linalg.solve_triangular(t, identity, upper=upper))
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, _PROBES, dtype=t.dtype, device="cpu", generator=generator).to(t.device)
    # The growth is at least σ_min^-steps times the probes' length along the weakest direction,
    # and four Gaussian probes fall under 0.25 with a probability below 1e-6.
    log_growth = t.real.new_full((len(t),), math.log(4))
    for steps in range(1, _POWER_STEPS + 1):
        x = torch.linalg.solve_triangular(t, x, upper=upper, left=steps % 2 == 1).mH
        size = frobenius(x)
        x, log_growth = x / size[:, None, None], log_growth + size.log()
        if ((bound := (log_growth / steps).exp()) < enough).all():
            break
    return bound


def _spectral_norm_floor(a: Tensor) -> list[Tensor]:
    """One step of the power method, from the sum of the columns."""
    start = a.sum(-1, keepdim=True)
    return [frobenius((start / frobenius(start)[:, None, None]).mH @ a).nan_to_num(0, 0)]


def _solve_triangular(t: Tensor, c: Tensor, upper: bool, rtol: float) -> tuple[Tensor, Tensor]:
    """``X = T† C`` and the norm of each ``T X - C``."""

    def solve(t: Tensor, c: Tensor, enough: Tensor) -> list[Tensor]:
        x = torch.linalg.solve_triangular(t, c, upper=upper)
        return [x, _inverse_norm_bound(t, upper, enough)]

    norms = frobenius(t)
    enough = 1 / (rtol * largest(norms[..., None])[..., 0]).expand_as(norms)
    x, bounds = map_matrices(solve, t, c, enough)
    doubtful = ~((norms > 0) & (bounds > 0) & (bounds < enough))  # underflow proves nothing
    misfits = torch.zeros_like(norms)
    if not doubtful.any():
        return x, misfits
    floor = largest(map_matrices(_spectral_norm_floor, t)[0][..., None])[..., 0]
    if (is_negligible := norms <= rtol * floor).any():
        x[is_negligible], misfits[is_negligible] = 0, frobenius(c[is_negligible])
        doubtful &= ~is_negligible
    if not doubtful.any():
        return x, misfits
    # The cut-off needs the largest singular value, so take in every block that may hold it.
    doubtful |= (norms >= 0.99 * floor) & doubtful.any((-2, -1), keepdim=True)
    u, s, vh = map_matrices(lapack.svd, t[doubtful])
    tops = torch.zeros_like(norms).masked_scatter(doubtful, s[:, 0])[..., None]
    cutoffs = rtol * largest(tops).expand_as(tops)[doubtful]
    inverses = reciprocal(s, cutoffs)
    # The SVD's own error swamps its small values. So a block of full rank keeps its
    # substitution, and one that keeps small values is decomposed again in double precision.
    is_cut = inverses[:, -1] == 0
    is_delicate = is_cut & (inverses.amax(1) * s[:, 0] > _DELICATE)
    is_delicate &= t.is_cpu and t.dtype == torch.complex64
    if (is_plain := is_cut & ~is_delicate).any():
        at = doubtful.masked_scatter(doubtful, is_plain)
        factors = (factor[is_plain] for factor in (u, inverses, vh))
        x[at], misfits[at] = map_matrices(_apply_svd, c[at], *factors)
    if is_delicate.any():
        at = doubtful.masked_scatter(doubtful, is_delicate)
        x[at], misfits[at] = map_matrices(_solve_in_double, t[at], c[at], cutoffs[is_delicate])
    return x, misfits


def _apply_svd(c: Tensor, u: Tensor, inverses: Tensor, vh: Tensor) -> list[Tensor]:
    coordinates = product(u.mH, c)
    dropped = coordinates * (inverses == 0)[:, :, None]
    return [product(vh.mH * inverses[:, None, :], coordinates), frobenius(dropped)]


def _solve_in_double(t: Tensor, c: Tensor, cutoffs: Tensor) -> list[Tensor]:
    u, s, vh = lapack.svd(t.to(torch.complex128))
    x, misfits = _apply_svd(c.to(u.dtype), u, reciprocal(s, cutoffs.to(s.dtype)), vh)
    return [x.to(t.dtype), misfits.to(cutoffs.dtype)]


def _rotate(a: Tensor, b: Tensor) -> list[Tensor]:
    """``R``, ``Q^H B`` and the norm of the rest of ``B``, without forming ``Q``."""
    n = a.shape[-1]
    reflectors, scales = lapack.geqrf(a)
    rotated = torch.ormqr(reflectors, scales, b, transpose=True)
    return [reflectors[:, :n].mT.tril().mT, rotated[:, :n], frobenius(rotated[:, n:])]


def _solution(a: Tensor, b: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
    if a.shape[-2] >= a.shape[-1]:
        r, rotated, outside = map_matrices(_rotate, a, b)
        x, dropped = _solve_triangular(r, rotated, True, rtol)
        return x, torch.hypot(outside, dropped)
    # Transposes, not adjoints: they cost nothing, and LAPACK wants column-major order anyway.
    q, r = map_matrices(lapack.qr, a.mT)
    x, dropped = _solve_triangular(r.mT, b, False, rtol)
    return matmul(q.conj(), x), dropped


def _inverse(a: Tensor, rtol: float) -> Tensor:
    if a.shape[-2] < a.shape[-1]:
        return _inverse(a.mT, rtol).mT.detach()
    q, r = map_matrices(lapack.qr, a)
    return _solve_triangular(r, q.mH, True, rtol)[0]


def _is_under_the_cutoff(a: Tensor, rtol: float) -> Tensor:
    """True only for slices of which no singular value can count, as most of a still clip's."""
    floor = largest(map_matrices(_spectral_norm_floor, a[..., :1, :, :])[0][..., None])[..., 0]
    # One row is cheap to measure, and mostly settles it.
    is_under = norm_ceiling(a[..., a.shape[-2] // 2, None, :]) < rtol * floor
    return norm_ceiling(a) < rtol * floor if is_under.any() else is_under


def _core(a: Tensor, rtol: float, *others: Tensor) -> Core | None:
    if a.ndim < 4 or not has_large_frames(a):
        return None
    return Core.find(a, _is_under_the_cutoff(a, rtol), *others)


def minimum_norm_solution(a: Tensor, b: Tensor, rtol: float) -> tuple[Tensor, Tensor]:
    """``X = A† B`` and the norm of each ``A X - B``. Not differentiable."""
    shape = (*a.shape[:-2], a.shape[-1], b.shape[-1])
    if not a.numel():
        return a.new_empty(shape), frobenius(b)
    if (core := _core(a, rtol, b)) is None:
        return _solution(a, b, rtol)
    x, misfits = empty(shape, a.dtype, a.device).zero_(), frobenius(b)
    unreached = frobenius(b[..., ~core.rows, :])
    for slices in core.slices():
        parts = cut(a, slices, core.rows, core.columns), cut(b, slices, core.rows, None)
        solved, inside = _solution(*parts, rtol)
        paste(x, solved, slices, core.columns, None)
        misfits.view(-1)[slices] = torch.hypot(inside[0], unreached.view(-1)[slices])
    copy_to_twins(core.twins, a.ndim - 2, x, misfits)
    return x, misfits


def pseudo_inverse(a: Tensor, rtol: float) -> Tensor:
    """``A†``. Not differentiable."""
    if not a.numel():
        return torch.empty_like(a.mT)
    if (core := _core(a, rtol)) is None:
        return _inverse(a, rtol)
    x = empty(a.mT.shape, a.dtype, a.device).zero_()
    for slices in core.slices():
        solved = _inverse(cut(a, slices, core.rows, core.columns), rtol)
        paste(x, solved, slices, core.columns, core.rows)
    copy_to_twins(core.twins, a.ndim - 2, x)
    return x
