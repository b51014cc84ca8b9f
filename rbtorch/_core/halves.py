"""The two complex halves of an RB tensor: their checks, and applying a function to each."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels.backend import is_captured, values
from rbtorch._kernels.kernel import has_values

COMPLEX = (torch.complex64, torch.complex128)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """The complex type that holds ``dtype``; half precision is computed in single."""
    return torch.complex128 if dtype in (torch.float64, torch.complex128) else torch.complex64


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """Of the components. ``dtype.to_real`` would break a compiled graph."""
    return torch.float64 if complex_dtype(dtype) == torch.complex128 else torch.float32


def matching_pair(names: str, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        found = f"{type(first).__name__} and {type(second).__name__}"
        raise TypeError(f"{names} must be torch tensors, got {found}")
    if first.shape != second.shape:
        found = f"{tuple(first.shape)} and {tuple(second.shape)}"
        raise ValueError(f"{names} must have the same shape, got {found}")
    if first.device != second.device:
        raise ValueError(f"{names} must be on one device, got {first.device} and {second.device}")
    if first.dtype == second.dtype and first.dtype in COMPLEX:
        return first, second
    dtype = complex_dtype(first.dtype)
    if dtype != complex_dtype(second.dtype):
        raise TypeError(f"{names} must have one precision, got {first.dtype} and {second.dtype}")
    return first.to(dtype), second.to(dtype)


def _interleave(first: Tensor, second: Tensor) -> bool:
    """Whether two views of one buffer are slices of one tensor whose entries are all apart."""
    if first.dtype != second.dtype or (first.shape, first.stride()) != (
        second.shape,
        second.stride(),
    ):
        return False
    between = abs(int(first.storage_offset() - second.storage_offset()))
    steps = [(s, n) for s, n in zip(first.stride(), first.shape) if s and n > 1]
    reach = 0
    for stride, size in sorted([*steps, (between, 2)]):
        if stride <= reach:
            return False
        reach += stride * (size - 1)
    return True


def shares_memory(first: Tensor, second: Tensor) -> bool:
    """True also where that cannot be told."""
    if not (has_values(first) and has_values(second)):
        return True
    first, second = values(first), values(second)
    if not first.numel() or not second.numel():
        return first is second

    def span(x: Tensor) -> tuple[int, int]:
        last = sum(stride * (size - 1) for stride, size in zip(x.stride(), x.shape))
        return x.data_ptr(), x.data_ptr() + (last + 1) * x.element_size()

    (start, stop), (other_start, other_stop) = span(first), span(second)
    if stop <= other_start or other_stop <= start:
        return False
    one_buffer = first.untyped_storage().data_ptr() == second.untyped_storage().data_ptr()
    return not (one_buffer and _interleave(first, second))


def independent(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Neither a write to one half nor its gradient may reach the other."""
    if not shares_memory(first, second):
        return first, second
    second = second.clone()
    if (
        not is_captured()
        and values(first) is first
        and first.is_leaf
        and second.grad_fn is not None
    ):
        first = first.view_as(first)
        for half in (first, second):
            if half.requires_grad:
                half.retain_grad()
    return first, second


def quotient(dividend: Any, divisor: Any, *, out: Tensor | None = None) -> Tensor:
    """``torch.div``, whose own gradient squares the divisor and so leaves the range too soon."""
    if isinstance(divisor, Tensor) and divisor.requires_grad and out is None:
        size = divisor.detach().abs()
        size = torch.where((size > 0) & size.isfinite(), size, 1)
        return torch.div(dividend, divisor / size) / size
    return torch.div(dividend, divisor, out=out)


def by_halves(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """``function`` of the first halves of its RB arguments, and of the second, paired again.

    That is the RB result of any function that only moves, adds and multiplies entries. A plain
    argument goes to both calls, which makes it a number with no j and no k.
    """
    from rbtorch.tensor import RBTensor, paired  # which is built on this module

    def half(value: Any, name: str) -> Any:
        if isinstance(value, RBTensor):
            return getattr(value, name)
        if type(value) in (list, tuple):
            return type(value)([half(item, name) for item in value])
        return value

    if isinstance(kwargs.get("out"), Tensor):
        raise TypeError("out must be an RBTensor, since the result is one")
    if kwargs.get("dtype") is not None:
        if not (kwargs["dtype"].is_floating_point or kwargs["dtype"].is_complex):
            raise TypeError(
                f"an RBTensor has no dtype {kwargs['dtype']}; pass its .c1 for a plain result"
            )
        kwargs["dtype"] = complex_dtype(kwargs["dtype"])
    first = function(*half(args, "c1"), **{key: half(v, "c1") for key, v in kwargs.items()})
    second = function(*half(args, "c2"), **{key: half(v, "c2") for key, v in kwargs.items()})
    if not isinstance(first, Tensor):
        return tuple([paired(a, b) for a, b in zip(first, second)])
    return paired(first, second) if first.is_complex() else RBTensor(first, second)
