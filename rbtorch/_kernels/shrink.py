"""Shrinking singular values, differentiated as one map and not through ``U`` and ``V``.

For a wide matrix the map is ``U g(s) U^H A`` with gains ``g = max(0, 1 - threshold / s)``.
Thresholds of zero and infinity give truncation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels.backend import is_captured, is_tracked, is_tuned
from rbtorch._kernels.gram import is_few
from rbtorch._kernels.kernel import Kernel, refuse_nested_forward_mode, save, without_autocast
from rbtorch._kernels.leading import shrink_leading
from rbtorch._kernels.matmul import matmul, product
from rbtorch._kernels.redundancy import map_slices
from rbtorch._kernels.svd import LARGE_SIDE, cut_stacks, left_of_chunk, left_svd, svdvals
from rbtorch._kernels.tolerance import largest, rank_rtol, reciprocal, tie_width
from rbtorch._kernels.workers import has_large_frames, map_matrices

_NAME = "low_rank, svt and truncate"


def _gains(s: Tensor, thresholds: Tensor) -> Tensor:
    # Compared, not clamped: LAPACK can return -0.0, which would give an infinite gain.
    return torch.where(s > thresholds, 1 - thresholds / s, thresholds == 0)


def _divided_differences(s: Tensor, thresholds: Tensor, gains: Tensor, width: Tensor) -> Tensor:
    """``(g_i - g_j) / (s_i² - s_j²)`` without cancellation; ties with unequal fates give zero."""
    kept = gains > 0
    t, floored = torch.where(kept, thresholds, 0), torch.maximum(s, width)
    gap = reciprocal(s[..., :, None] - s[..., None, :], width[..., None])
    s_i, s_j, t_i, t_j = floored[..., :, None], floored[..., None, :], t[..., None], t[..., None, :]
    among_kept = ((t_i + t_j) / (s_i + s_j) + (t_j - t_i) * gap) / (2 * s_i * s_j)
    elsewhere = (gains[..., :, None] - gains[..., None, :]) * gap / (s_i + s_j)
    return torch.where(kept[..., :, None] & kept[..., None, :], among_kept, elsewhere)


def _derivative_of_chunk(
    a: Tensor, u: Tensor, da: Tensor, s: Tensor, thresholds: Tensor, sizes: Tensor, *dt: Tensor
) -> tuple[Tensor, Tensor]:
    gains, (scale, width) = _gains(s, thresholds), sizes.split(1, -1)
    s, thresholds = s / scale, thresholds / scale  # keeps the cubes below in range
    back = u.mH.resolve_conj()
    rows, change = _scaled(product(back, a), 1 / scale), product(back, da)
    overlap = product(change, rows.mH)
    mixing = overlap.mH.contiguous().add_(overlap)
    mixing.mul_(_divided_differences(s, thresholds, gains, width))
    slopes = -reciprocal(s, width) * (gains > 0)
    if dt:
        mixing = mixing + torch.diag_embed(slopes * dt[0])
    result = product(u, product(mixing, rows).add_(_scaled(change, gains)))
    return result, slopes * overlap.diagonal(dim1=-2, dim2=-1).real


def _derivative(
    a: Tensor, u: Tensor, s: Tensor, thresholds: Tensor, da: Tensor, dt: Tensor | None
) -> tuple[Tensor, ...]:
    """The change of the result and, as the map is self-adjoint, both gradients."""
    scale = torch.where(largest(s) > 0, largest(s), 1)
    width = tie_width(s / scale, rank_rtol(a)).clamp(min=torch.finfo(s.dtype).eps)
    sizes = torch.cat([scale.expand_as(width), width], -1)
    stacks = a, u, da, s, thresholds, sizes, *([] if dt is None else [dt])
    return map_matrices(_derivative_of_chunk, *stacks)


def _scaled(rows: Tensor, factors: Tensor) -> Tensor:
    """May overwrite ``rows``. Real pairs are faster than a product with complex numbers."""
    rows = rows.resolve_conj().contiguous()
    torch.view_as_real(rows).flatten(-2).mul_(factors[..., None])
    return rows


def _shrunk(a: Tensor, u: Tensor, s: Tensor, thresholds: Tensor) -> list[Tensor]:
    gains = _gains(s, thresholds)
    if gains.is_cpu and not is_few(a):  # leave out the dropped columns
        used = gains.any(0).nonzero()
        count = int(used[-1]) + 1 if len(used) else 1
        u, gains = u[..., :count], gains[..., :count]
    return [product(u, _scaled(product(u.mH, a), gains))]


class _Derivative(Kernel):
    name = _NAME
    schema = (
        "shrink_derivative(Tensor a, Tensor u, Tensor s, Tensor thresholds, Tensor da, Tensor? dt)"
        " -> (Tensor, Tensor)"
    )
    forward = staticmethod(_derivative)

    @staticmethod
    def shapes(a: Tensor, u: Tensor, s: Tensor, *_: Any) -> tuple[Tensor, ...]:
        return a.new_empty(a.shape), s.new_empty(s.shape)

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Any:
        return cls.backward(ctx)


class Shrink(Kernel):
    name, schema = _NAME, "shrink(Tensor a, Tensor u, Tensor s, Tensor thresholds) -> Tensor"

    @staticmethod
    def shapes(a: Tensor, *_: Tensor) -> Tensor:
        return a.new_empty(a.shape)

    @staticmethod
    def forward(a: Tensor, u: Tensor, s: Tensor, thresholds: Tensor) -> Tensor:
        return map_matrices(_shrunk, a, u, s, thresholds)[0]

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        save(ctx, *inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, Tensor]:
        grad_a, grad_t = _Derivative.apply(*ctx.saved_tensors, grad, None)
        return grad_a, None, None, grad_t

    @staticmethod
    def jvp(ctx: Any, da: Tensor, _: Any, __: Any, dt: Tensor) -> Tensor:
        refuse_nested_forward_mode(_NAME)
        return _Derivative.apply(*ctx.saved_tensors, da, dt)[0]


def shrink(a: Tensor, thresholds: Callable[[Tensor], Tensor]) -> Tensor:
    """Lower the singular values ``s`` by ``thresholds(s)``, stopping at zero."""
    if a.shape[-2] > a.shape[-1]:
        return shrink(a.mT, thresholds).mT
    u, s = left_svd(a)
    return Shrink.apply(a, u, s, thresholds(svdvals(a, known=s)).expand_as(s))


def keep(a: Tensor, choose: Callable[[Tensor], Tensor]) -> Tensor:
    """Keep the singular values ``s`` where ``choose(s)`` is true."""
    if a.shape[-2] > a.shape[-1]:
        return keep(a.mT, choose).mT
    u, s = left_svd(a)
    return Shrink.apply(a, u, s, torch.where(choose(s), torch.zeros_like(s), torch.inf))


def _first_only(s: Tensor, k: int) -> Tensor:
    """The thresholds that keep ``k`` values."""
    return torch.zeros_like(s).masked_fill(
        torch.arange(s.shape[-1], device=s.device) >= k, torch.inf
    )


def _cut(a: Tensor, k: int, thresholds: Tensor | None) -> Tensor:
    """After ``k`` values, or else by one threshold ``(*, 1, 1)`` for each batch item."""
    if a.shape[-2] > a.shape[-1]:
        return _cut(a.mT, k, thresholds).mT

    # Quoted, because torch 2.6 cannot compile the evaluation of a union.
    def of_values(s: Tensor, own: "Tensor | None") -> Tensor:
        return _first_only(s, k) if own is None else own[..., None].expand_as(s)

    # A derivative needs the dropped values too.
    if not is_tuned(a) or is_tracked(a, thresholds) or not a.numel():
        u, s = left_svd(a, k, thresholds)
        return Shrink.apply(a, u, s, of_values(s, thresholds))
    if has_large_frames(a) and a.shape[-2] >= LARGE_SIDE:
        if thresholds is None and k:
            return shrink_leading(a, k, a.real.new_zeros(()))
        if thresholds is not None and thresholds.all():
            return shrink_leading(a, a.shape[-2], thresholds)

    def at_once(chunk: Tensor, own: Tensor, *cut: Tensor) -> list[Tensor]:
        u, s = left_of_chunk(chunk, k, *cut)
        return _shrunk(chunk, u, s, of_values(s, None if thresholds is None else own))

    each = (a.real.new_zeros(()) if thresholds is None else thresholds).expand(a.shape[:-2])
    if is_few(a):
        with without_autocast(a.device):
            return at_once(a.flatten(0, -3), each.flatten())[0].reshape(a.shape)
    return map_slices(at_once, a, each, *cut_stacks(a, k, thresholds))[0]


def shrink_evenly(a: Tensor, thresholds: Tensor) -> Tensor:
    return _cut(a, 0, thresholds)


def keep_leading(a: Tensor, k: int) -> Tensor:
    return _cut(a, k, None)


def leading_factors(basis: Tensor, core: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Two factors of ``basis @ keep_leading(core, k)``, as narrow as a derivative allows."""
    if is_captured() or is_tracked(basis, core):
        return basis, keep_leading(core, k)
    u = left_svd(core, k)[0][..., :k]
    return matmul(basis, u), matmul(u.mH, core)
