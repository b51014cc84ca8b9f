"""Checks and conversions that the operations share."""

import torch
from torch import Tensor

from rbtorch._checks import require_non_negative
from rbtorch._kernels.autograd import anywhere, sum_is_finite, values
from rbtorch._kernels.tolerance import rank_rtol
from rbtorch.tensor import RBTensor
from rbtorch.transforms import Transform, require_third_order, to_spectrum


def require_square(A: RBTensor) -> None:
    require_third_order("A", A)
    if A.shape[-2] != A.shape[-1]:
        raise ValueError(f"A must have square frames (*, n3, n, n), got {tuple(A.shape)}")


def require_compatible(A: RBTensor, B: RBTensor, dim_a: int, dim_b: int, name: str = "B") -> None:
    """Same tubes, precision and device, batches that broadcast, and one equal matrix side."""
    require_third_order("A", A)
    require_third_order(name, B)
    a, b, problem = A.shape, B.shape, None
    if a[-3] != b[-3]:
        problem = f"A has tubes of length {a[-3]} but {name} of length {b[-3]}"
    elif a[dim_a] != b[dim_b]:
        sides = {-2: "rows", -1: "columns"}
        problem = f"A has {a[dim_a]} {sides[dim_a]} but {name} has {b[dim_b]} {sides[dim_b]}"
    elif any(m != n and 1 not in (m, n) for m, n in zip(a[-4::-1], b[-4::-1])):
        problem = f"the batch dimensions of A and {name} do not broadcast"
    if problem:
        raise ValueError(f"{problem}: shapes {tuple(a)} and {tuple(b)}")
    if A.device != B.device:
        raise ValueError(f"A and {name} must be on one device, got {A.device} and {B.device}")
    if A.dtype != B.dtype:
        raise TypeError(f"A and {name} must have one dtype, got {A.dtype} and {B.dtype}; use .to()")


def finite_spectrum(A: RBTensor, transform: Transform, name: str = "A") -> Tensor:
    """The spectrum of a tensor to be decomposed. LAPACK can hang on NaN or hide it."""
    slices = to_spectrum(A, transform=transform)
    if 0 in A.shape[-2:]:
        raise ValueError(f"{name} must have at least one row and column, got {tuple(A.shape)}")
    if not sum_is_finite(slices) and anywhere(~slices.isfinite()):
        if not anywhere(~(A.c1.isfinite() & A.c2.isfinite())):
            raise ValueError(f"{name} overflows {A.dtype} when transformed; scale it down")
        raise ValueError(f"{name} must be finite, but it holds NaN or Inf")
    return slices


def cutoff_fraction(slices: Tensor, rtol: float | None) -> float:
    if rtol is not None:
        require_non_negative("rtol", rtol)
    return rank_rtol(slices, rtol)


def identity_tolerance(A: RBTensor, tol: float | None) -> float:
    if tol is None:
        return torch.finfo(A.dtype).eps ** 0.5
    require_non_negative("tol", tol)
    return tol


def broadcasts_to(shape: torch.Size, target: torch.Size) -> bool:
    sizes = zip(reversed(shape), reversed(target))
    return len(shape) <= len(target) and all(m in (1, n) for m, n in sizes)


def batch_weight(name: str, weight: float | Tensor, slices: Tensor) -> Tensor:
    """A non-negative number for each batch item, as a real tensor that broadcasts to the batch."""
    real, batch = slices.dtype.to_real(), slices.shape[:-4]
    if not isinstance(weight, Tensor):
        require_non_negative(name, weight)
        return torch.tensor(float(weight), dtype=real, device=slices.device)
    if weight.numel() == 1:
        weight = weight.reshape(())
    if not broadcasts_to(weight.shape, batch):
        raise ValueError(
            f"{name} must be one number or broadcast to the batch {tuple(batch)}, "
            f"got shape {tuple(weight.shape)}"
        )
    return non_negative(name, weight).to(slices.device, real)


def non_negative(name: str, weight: Tensor) -> Tensor:
    if weight.is_complex():
        raise TypeError(f"{name} must be real, got {weight.dtype}")
    if anywhere(~((weight >= 0) & weight.isfinite())):
        low, high = (bound.item() for bound in values(weight).detach().aminmax())
        raise ValueError(f"{name} must be finite and not negative, got values {low:g} to {high:g}")
    return weight
