"""Checks and conversions that the operations share."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

from rbtorch._common.checks import require_non_negative
from rbtorch._kernels.backend import values
from rbtorch._kernels.kernel import checked, has_values, sum_is_finite
from rbtorch._kernels.tolerance import rank_rtol
from rbtorch.tensor import RBTensor, paired
from rbtorch.transforms import Transform, require_third_order, resolve, resolve_for, to_spectrum

P = ParamSpec("P")
R = TypeVar("R")


def _with_frame(value: Any) -> Any:
    return value[None] if isinstance(value, RBTensor) and value.ndim == 2 else value


def _without_frame(result: Any) -> Any:
    if isinstance(result, tuple):
        return type(result)(*[_without_frame(field) for field in result])
    if isinstance(result, RBTensor):
        return result[0] if result.ndim == 3 else result
    # A plain result is (2, n3, ...) for the slices, (n3,) for the RB slices, or one number.
    return (
        result.squeeze(min(result.ndim - 1, 1))
        if isinstance(result, Tensor) and result.ndim
        else result
    )


def operation(function: Callable[P, R]) -> Callable[P, R]:
    """Let ``function`` take matrices as tensors of one frame, and prepare its transform once."""

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, RBTensor)]
        matrices = [x.ndim == 2 for x in tensors]
        if any(matrices):
            args = tuple([_with_frame(arg) for arg in args])
            kwargs = {name: _with_frame(value) for name, value in kwargs.items()}
        if tensors and "transform" in kwargs:
            kwargs["transform"] = resolve_for(kwargs["transform"], _with_frame(tensors[0]))
        result = function(*args, **kwargs)
        return _without_frame(result) if all(matrices) else result

    return wrapper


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
    if A.shape[-2] == 0 or A.shape[-1] == 0:
        raise ValueError(f"{name} must have at least one row and column, got {tuple(A.shape)}")
    if has_values(slices) and sum_is_finite(slices):
        return slices
    message = f"{name} must be finite, but it holds NaN or Inf"

    def error() -> ValueError:
        overflows = values(A.isfinite()).all()
        return ValueError(
            f"{name} overflows {A.dtype} when transformed; scale it down" if overflows else message
        )

    return checked(slices, ~slices.isfinite().all(), message, error)


def from_own_spectrum(slices: Tensor, transform: Transform) -> RBTensor:
    """``from_spectrum`` of slices that nothing else holds, so that their memory can be reused."""
    tubes = resolve(transform, slices.shape[-3], slices)
    return paired(*(tubes.inverse_overwriting if slices.is_contiguous() else tubes.inverse)(slices))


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
    real, batch = slices.real.dtype, slices.shape[:-4]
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
    message = f"{name} must be finite and not negative"

    def error() -> ValueError:
        low, high = (bound.item() for bound in values(weight).detach().aminmax())
        return ValueError(f"{message}, got values {low:g} to {high:g}")

    return checked(weight, ~((weight >= 0) & weight.isfinite()), message, error)
