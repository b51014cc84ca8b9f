"""Shrinking singular values, differentiated as one map and not through ``U`` and ``V``.

For a wide matrix the map is ``U g(s) U^H A`` with gains ``g = max(0, 1 - threshold / s)``.
Thresholds of zero and infinity give truncation.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels.backend import is_captured, is_tracked
from rbtorch._kernels.kernel import Kernel, refuse_nested_forward_mode, save
from rbtorch._kernels.leading import shrink_leading
from rbtorch._kernels.matmul import matmul
from rbtorch._kernels.svd import LARGE_SIDE, left_svd, svdvals
from rbtorch._kernels.tolerance import largest, rank_rtol, reciprocal, tie_width
from rbtorch._kernels.workers import has_large_frames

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


def _derivative(
    a: Tensor, u: Tensor, s: Tensor, thresholds: Tensor, da: Tensor, dt: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The change of the result and, as the map is self-adjoint, both gradients."""
    gains = _gains(s, thresholds)
    scale = torch.where(largest(s) > 0, largest(s), 1)  # keeps the cubes below in range
    s, thresholds = s / scale, thresholds / scale
    width = tie_width(s, rank_rtol(a)).clamp(min=torch.finfo(s.dtype).eps)
    rows, change = matmul(u.mH, a) / scale[..., None], matmul(u.mH, da)
    overlap = matmul(change, rows.mH)
    mixing = _divided_differences(s, thresholds, gains, width) * (overlap + overlap.mH)
    slopes = -reciprocal(s, width) * (gains > 0)
    if dt is not None:
        mixing = mixing + torch.diag_embed(slopes * dt)
    result = matmul(u, gains[..., None] * change + matmul(mixing, rows))
    return result, slopes * overlap.diagonal(dim1=-2, dim2=-1).real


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
        gains = _gains(s, thresholds)
        if gains.is_cpu and gains.numel() and s.shape[-1] > 16:  # leave out the dropped columns
            used = gains.flatten(0, -2).any(0).nonzero()
            count = int(used[-1]) + 1 if len(used) else 1
            u, gains = u[..., :count], gains[..., :count]
        return matmul(u * gains[..., None, :], matmul(u.mH, a))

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


def keep(a: Tensor, choose: Callable[[Tensor], Tensor], k: int = 0) -> Tensor:
    """Keep the singular values ``s`` where ``choose(s)`` is true; see ``left_svd`` for ``k``."""
    if a.shape[-2] > a.shape[-1]:
        return keep(a.mT, choose, k).mT
    u, s = left_svd(a, k)
    return Shrink.apply(a, u, s, torch.where(choose(s), torch.zeros_like(s), torch.inf))


def _needs_only_the_kept(a: Tensor, *others: Tensor) -> bool:
    """A derivative needs the dropped values too."""
    is_large = has_large_frames(a) and min(a.shape[-2:]) >= LARGE_SIDE and a.numel() > 0
    return is_large and not is_tracked(a, *others)


def shrink_evenly(a: Tensor, thresholds: Tensor) -> Tensor:
    """With one threshold ``(*, 1, 1)`` for each batch item."""
    if _needs_only_the_kept(a, thresholds) and thresholds.all():
        return shrink_leading(a, min(a.shape[-2:]), thresholds)
    return shrink(a, lambda _: thresholds[..., None])


def leading_factors(basis: Tensor, core: Tensor, k: int) -> tuple[Tensor, Tensor]:
    """Two factors of ``basis @ keep_leading(core, k)``, as narrow as a derivative allows."""
    if is_captured() or is_tracked(basis, core):
        return basis, keep_leading(core, k)
    u = left_svd(core, k)[0][..., :k]
    return matmul(basis, u), matmul(u.mH, core)


def keep_leading(a: Tensor, k: int) -> Tensor:
    if k and _needs_only_the_kept(a):
        return shrink_leading(a, k, a.real.new_zeros(()))
    return keep(a, lambda s: torch.arange(s.shape[-1], device=s.device) < k, k)
