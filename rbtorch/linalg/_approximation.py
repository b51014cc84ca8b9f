"""Approximation by dropping or shrinking singular values."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from rbtorch._common.checks import require_choice, require_count, require_non_negative
from rbtorch._kernels.backend import values
from rbtorch._kernels.matmul import matmul
from rbtorch._kernels.shrink import keep, keep_leading, leading_factors, shrink, shrink_evenly
from rbtorch._kernels.subspace import project_on_range
from rbtorch._kernels.svd import SVD, fix_phases
from rbtorch._kernels.tolerance import safe_norm
from rbtorch._kernels.transform import NAMED, Separable, TubeTransform
from rbtorch.linalg._arguments import (
    batch_weight,
    broadcasts_to,
    finite_spectrum,
    from_own_spectrum,
    non_negative,
)
from rbtorch.linalg._decompositions import SVDResult, svd_from_slices
from rbtorch.linalg._orders import operation
from rbtorch.tensor import RBTensor, paired
from rbtorch.transforms import Transform, from_spectrum, require_third_order, resolve_for

Method = Literal["exact", "randomized"]


def _rank(A: RBTensor, k: int | None, rank: int | None) -> int:
    require_third_order("A", A)
    if (k is None) == (rank is None):
        raise TypeError(f"give one of rank and its other name k, got rank={rank} and k={k}")
    name, value = ("rank", rank) if k is None else ("k", k)
    require_count(name, value, least=0, most=min(A.shape[-2:]))
    return int(value or 0)


def _fewest_within(ordered: Tensor, error: float) -> Tensor:
    """How many of the descending sizes to keep, to drop at most ``error`` of their norm."""
    energy = (ordered / ordered[..., :1]).nan_to_num().square()
    tails = energy.flip(-1).cumsum(-1)
    return (tails > error**2 * tails[..., -1:]).sum(-1, keepdim=True)


def _distortion(transform: TubeTransform, length: int, like: Tensor) -> float:
    """Its condition number: a relative error may be this much larger in frames than in slices."""
    if isinstance(transform, Separable):
        parts = zip(transform.parts, transform.lengths)
        return math.prod(_distortion(part, n, like) for part, n in parts)
    if any(transform is named for named in NAMED.values()):
        return 1
    impulses = torch.eye(length, dtype=like.dtype, device=like.device)[:, None]
    return torch.linalg.cond(transform.forward(impulses)[:, 0].detach().cpu()).item()


def _slice_error(error: float, A: RBTensor, transform: Transform) -> float:
    return error / _distortion(resolve_for(transform, A), A.shape[-3], A.c1)


def _reduced(
    A: RBTensor,
    k: int,
    method: Method,
    oversample: int | None,
    iterations: int,
    generator: torch.Generator | None,
    transform: Transform,
) -> tuple[Tensor, Tensor | None, Tensor]:
    """The spectrum, a basis, and its coordinates; no basis where a sketch would save nothing."""
    require_choice("method", method, ("exact", "randomized"))
    require_count("iterations", iterations, least=1)
    if generator is not None and not isinstance(generator, torch.Generator):
        raise TypeError(f"generator must be a torch.Generator, got {generator!r}")
    if oversample is None:
        oversample = 8 * math.ceil((k + max(10, 0.4 * k)) / 8) - k  # whole vector registers
    require_count("oversample", oversample, least=0)
    a = finite_spectrum(A, transform)
    if method == "exact" or k == 0 or k + oversample >= min(a.shape[-2:]):
        return a, None, a
    return a, *project_on_range(a, k + oversample, iterations, generator)


@operation
def low_rank(
    A: RBTensor,
    k: int | None = None,
    *,
    rank: int | None = None,
    method: Method = "exact",
    oversample: int | None = None,
    iterations: int = 2,
    generator: torch.Generator | None = None,
    transform: Transform = "dft",
) -> RBTensor:
    """The nearest tensor of tubal rank at most ``k`` (Algorithm 2).

    The gradient is that of the whole map. It is exact at ties among the kept or the dropped
    singular values. A kept and a dropped value that tie are taken not to mix.

    Args:
        A: shape ``(*, n3, n1, n2)``.
        k: the rank, from 0 to ``min(n1, n2)``.
        rank: ``k``, under the name that it has in the rest of the library.
        method: ``"randomized"`` is subspace iteration: much faster for small ``k``, and near
            the best. Its gradient is that of the result it computes.
        oversample: extra columns in the sketch; by default about ``max(10, 0.4 k)``.
        iterations: each is two passes over ``A``; one more pass gives the result.
        generator: draws the sketch. Without one, every call uses the same sketch.

    Example:
        >>> A = rb.randn(4, 30, 40)
        >>> rb.linalg.tubal_rank(rb.linalg.low_rank(A, 3, method="randomized"))
        tensor(3)
    """
    k = _rank(A, k, rank)
    a, basis, core = _reduced(A, k, method, oversample, iterations, generator, transform)
    if basis is None:
        return from_own_spectrum(keep_leading(a, k), transform)
    factors = leading_factors(basis, core, k)
    return paired(*resolve_for(transform, A)._halves_of_product(*factors, spare=a))


@operation
def truncated_svd(
    A: RBTensor,
    k: int | None = None,
    *,
    rank: int | None = None,
    error: float | None = None,
    method: Method = "exact",
    oversample: int | None = None,
    iterations: int = 2,
    generator: torch.Generator | None = None,
    transform: Transform = "dft",
) -> SVDResult:
    """The factors ``(U, S, Vh)`` of :func:`low_rank`, whose arguments these are.

    Their shapes are ``(*, n3, n1, k)``, ``(*, n3, k, k)`` and ``(*, n3, k, n2)``.

    Args:
        error: in place of a rank, take the least for which the product is within
            ``error * ‖A‖`` of ``A`` in every batch item. The shapes then depend on the values.
            Under a transform that is no multiple of a unitary one, the bound holds, but a
            lower rank might do.

    Example:
        >>> A = rb.randn(4, 9, 2) @ rb.randn(4, 2, 8) + 1e-3 * rb.randn(4, 9, 8)
        >>> rb.linalg.truncated_svd(A, error=0.01).S.shape
        torch.Size([4, 2, 2])
    """
    if error is not None:
        require_non_negative("error", error)
        if k is not None or rank is not None or method == "randomized":
            raise ValueError("error chooses the rank exactly, so give no rank and no method")
    k = _rank(A, k, rank) if error is None else 0
    _, basis, core = _reduced(A, k, method, oversample, iterations, generator, transform)
    u, s, vh = SVD.apply(core)
    if error is not None and s.numel():
        error = _slice_error(error, A, transform)
        k = int(values(_fewest_within(safe_norm(s.detach(), (-3, -2)), error)).max())
    u, vh = fix_phases(u[..., :k] if basis is None else matmul(basis, u[..., :k]), vh[..., :k, :])
    return svd_from_slices(u, s[..., :k], vh, transform)


@operation
def svt(
    A: RBTensor,
    threshold: float | Tensor | Callable[[Tensor], Tensor],
    *,
    transform: Transform = "dft",
) -> RBTensor:
    """Singular value thresholding: lower each of :func:`svdvals` by ``threshold``, down to zero.

    The result minimises ``‖X − A‖² / 2 + threshold * norm(X, "nuc")``. Its gradient is that of
    the whole map, for ``A`` and for ``threshold``.

    Args:
        A: shape ``(*, n3, n1, n2)``.
        threshold: a number, or a tensor with one for each batch item. For weighted thresholding,
            a function from the singular values ``(*, 2, n3, r)`` to their thresholds.

    Example:
        >>> shrunk = rb.linalg.svt(3 * rb.eye(2, tubes=4), 1.0)
        >>> rb.allclose(shrunk, 2 * rb.eye(2, tubes=4))
        True
    """
    a = finite_spectrum(A, transform)
    if not callable(threshold):
        shrunk = shrink_evenly(a, batch_weight("threshold", threshold, a)[..., None, None])
        return from_own_spectrum(shrunk, transform)

    def thresholds(s: Tensor) -> Tensor:
        flat = s.shape
        s = s.unflatten(-2, transform.lengths) if isinstance(transform, Separable) else s
        chosen = threshold(s)
        if not isinstance(chosen, Tensor) or not broadcasts_to(chosen.shape, s.shape):
            raise ValueError(
                f"threshold must return a tensor that broadcasts to {tuple(s.shape)}, "
                f"got {getattr(chosen, 'shape', chosen)}"
            )
        return non_negative("threshold", chosen).to(s.dtype).expand_as(s).reshape(flat)

    return from_spectrum(shrink(a, thresholds), transform=transform)


@operation
def truncate(
    A: RBTensor,
    *,
    budget: int | None = None,
    error: float | None = None,
    transform: Transform = "dft",
) -> RBTensor:
    """Keep the largest singular values across all slices and both halves.

    For the same storage this is never worse than :func:`low_rank`, which keeps ``k`` in every
    slice however little it holds. Give one of ``budget`` and ``error``.

    Args:
        A: shape ``(*, n3, n1, n2)``.
        budget: how many of :func:`svdvals` to keep. Rank ``k`` keeps ``2 n3 k``.
        error: keep the fewest for which ``‖A − result‖ <= error * ‖A‖``. Under a transform that
            is no multiple of a unitary one, the bound holds, but fewer might do.

    Example:
        >>> A = rb.rand(6, 8, 8)
        >>> bool(rb.linalg.norm(A - rb.linalg.truncate(A, error=0.3)) <= 0.3 * rb.linalg.norm(A))
        True
    """
    if (budget is None) == (error is None):
        raise ValueError(f"give one of budget and error, got budget={budget} and error={error}")
    a = finite_spectrum(A, transform)
    if error is None:
        require_count("budget", budget, least=0, most=2 * A.shape[-3] * min(A.shape[-2:]))
    else:
        require_non_negative("error", error)
        error = _slice_error(error, A, transform)

    def choose(s: Tensor) -> Tensor:
        ordered, order = s.flatten(-3).sort(descending=True, stable=True)
        count = (budget or 0) if error is None else _fewest_within(ordered, error)
        return (order.argsort() < count).reshape(s.shape)

    return from_spectrum(keep(a, choose), transform=transform)
