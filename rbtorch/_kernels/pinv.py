"""The Moore-Penrose inverse and minimum-norm least squares.

Matrices whose full rank can be proved go through QR. The others go through the SVD.
"""

from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels.autograd import Kernel, anywhere, refuse_nested_forward_mode, save
from rbtorch._kernels.matmul import matmul, product
from rbtorch._kernels.svd import thin_svd
from rbtorch._kernels.tolerance import largest, reciprocal
from rbtorch._kernels.workers import map_matrices


def frobenius(a: Tensor) -> Tensor:
    """The norm of each matrix. Real pairs are much faster to reduce than complex numbers."""
    plain = a.conj() if a.is_conj() else a
    rows = torch.linalg.vector_norm(torch.view_as_real(plain), dim=(-2, -1))
    return torch.linalg.vector_norm(rows, dim=-1)


def _by_qr(a: Tensor, b: Tensor | None = None) -> list[Tensor]:
    """``A† B`` if ``A`` has full rank, and upper bounds on the norms of ``A`` and ``A†``."""
    m, n = a.shape[-2:]
    reflectors, scales = torch.geqrf(a if m >= n else a.mH)
    r = reflectors[:, : min(m, n)].triu()
    identity = torch.eye(min(m, n), dtype=a.dtype, device=a.device)
    r_inverse = torch.linalg.solve_triangular(r, identity, upper=True)
    if b is not None and m >= n:
        rotated = torch.ormqr(reflectors, scales, b, transpose=True)[:, :n]
        x = torch.linalg.solve_triangular(r, rotated, upper=True)
    else:
        q = torch.linalg.householder_product(reflectors, scales)
        if b is not None:
            x = product(q, torch.linalg.solve_triangular(r.mH, b, upper=False))
        else:
            x = product(r_inverse, q.mH) if m >= n else product(q, r_inverse.mH)
    return [x, frobenius(r), frobenius(r_inverse)]


def _from_svd(u: Tensor, s: Tensor, vh: Tensor, cutoff: Tensor, b: Tensor | None) -> Tensor:
    scaled = vh.mH * reciprocal(s, cutoff)[..., None, :]
    return matmul(scaled, u.mH if b is None else matmul(u.mH, b))


def _spectral_lower_bound(a: Tensor) -> list[Tensor]:
    """One step of the power method, from the sum of the columns."""
    start = a.sum(-1, keepdim=True)
    return [frobenius((start / frobenius(start)[:, None, None]).mH @ a).nan_to_num(0, 0)]


def _solve(a: Tensor, b: Tensor | None, rtol: float) -> Tensor:
    if a.is_meta or not a.numel() or (b is not None and not b.numel()):
        u, s, vh = map_matrices(thin_svd, a)
        return _from_svd(u, s, vh, rtol * largest(s), b)
    x, norms, inverse_norms = map_matrices(_by_qr, *([a] if b is None else [a, b]))
    margin = rtol * largest(norms[..., None])[..., 0] * inverse_norms
    doubtful = ~((margin > 0) & (margin < 1))  # overflow and underflow prove nothing
    if anywhere(doubtful):
        # The cut-off needs the largest singular value, so take in every block that may hold it.
        bound = largest(map_matrices(_spectral_lower_bound, a)[0][..., None])[..., 0]
        doubtful |= (norms >= 0.99 * bound) & doubtful.any((-2, -1), keepdim=True)
        u, s, vh = map_matrices(thin_svd, a[doubtful])
        tops = torch.zeros_like(norms).masked_scatter(doubtful, s[:, 0])[..., None]
        cutoff = rtol * largest(tops).expand_as(tops)[doubtful]
        x[doubtful] = _from_svd(u, s, vh, cutoff, None if b is None else b[doubtful])
    return x


class PseudoInverse(Kernel):
    """Derivatives of Golub and Pereyra, which hold wherever the rank is constant."""

    @staticmethod
    def forward(a: Tensor, rtol: float) -> Tensor:
        return _solve(a, None, rtol)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, float], output: Tensor) -> None:
        save(ctx, inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        a, x = ctx.saved_tensors
        return _pinv_change(a.mH, x.mH, grad), None

    @staticmethod
    def jvp(ctx: Any, da: Tensor, _: None) -> Tensor:  # type: ignore[override]
        refuse_nested_forward_mode("pinv")
        return _pinv_change(*ctx.saved_tensors, da)


def _pinv_change(a: Tensor, x: Tensor, da: Tensor) -> Tensor:
    """``-X dA X + X X^H dA^H (I - A X) + (I - X A) dA^H X^H X``, never forming a long square."""
    if a.shape[-2] < a.shape[-1]:
        return _pinv_change(a.mH, x.mH, da.mH).mH
    inner = matmul(x, da)
    column_side = matmul(x, matmul(x.mH, da.mH - matmul(matmul(da.mH, a), x)))
    row_side = inner.mH - matmul(matmul(x, a), inner.mH)
    return column_side + matmul(row_side - inner, x)


def pinv(a: Tensor, rtol: float) -> Tensor:
    return PseudoInverse.apply(a, rtol)


class LeastSquares(Kernel):
    @staticmethod
    def forward(a: Tensor, b: Tensor, rtol: float) -> Tensor:
        return _solve(a, b, rtol)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor, float], output: Tensor) -> None:
        a, b, ctx.rtol = inputs
        save(ctx, a, b, output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, Tensor, None]:
        a, b, x = ctx.saved_tensors
        inverse = pinv(a, ctx.rtol)
        grad_b = matmul(inverse.mH, grad)
        if not ctx.needs_input_grad[0]:
            return None, grad_b, None
        residual, unseen = b - matmul(a, x), grad - matmul(a.mH, grad_b)
        grad_a = matmul(residual, matmul(inverse, grad_b).mH) - matmul(grad_b, x.mH)
        return grad_a + matmul(matmul(inverse.mH, x), unseen.mH), grad_b, None

    @staticmethod
    def jvp(ctx: Any, da: Tensor, db: Tensor, _: None) -> Tensor:  # type: ignore[override]
        refuse_nested_forward_mode("lstsq")
        a, b, _x = ctx.saved_tensors
        inverse = pinv(a, ctx.rtol)
        return matmul(_pinv_change(a, inverse, da), b) + matmul(inverse, db)


def lstsq(a: Tensor, b: Tensor, rtol: float) -> Tensor:
    """``A† B``, with broadcasting."""
    batch = torch.broadcast_shapes(a.shape[:-2], b.shape[:-2])
    if batch.numel() != a.shape[:-2].numel():
        return matmul(pinv(a, rtol), b)  # factor each matrix once, not once for each B
    return LeastSquares.apply(a.expand(*batch, -1, -1), b.expand(*batch, -1, -1), rtol)
