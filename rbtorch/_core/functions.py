"""The functions of torch that take RB tensors. docs/tensors.md lists them."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._core.halves import by_halves, quotient, real_dtype

Function = Callable[..., Any]

# Each acts on the halves one at a time.
_BY_HALVES: list[Function] = [
    *(torch.split, torch.flip, torch.roll, torch.diagonal, torch.narrow, torch.tile, F.pad),
    *(torch.reshape, torch.permute, torch.clone, torch.sum, torch.mean),
    *(torch.where, torch.exp, torch.log, torch.pow, torch.sqrt),
    *(torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like),
    *(torch.fft.fft, torch.fft.fft2, torch.fft.fftn, torch.fft.fftshift),
    *(torch.fft.ifft, torch.fft.ifft2, torch.fft.ifftn, torch.fft.ifftshift),
]
_METHODS = (
    "abs chunk conj detach flatten isfinite movedim numel squeeze transpose unbind unflatten "
    "unsqueeze"
)
TABLE: dict[Any, Function] = {}


def _halfwise(function: Function) -> Function:
    return lambda *args, **kwargs: by_halves(function, *args, **kwargs)


def _promoting(product: Function) -> Function:
    """Unlike torch's arithmetic, its products need operands of one dtype."""

    def promoted(*args: Any) -> Tensor:
        flat = [x for arg in args for x in (arg if isinstance(arg, (list, tuple)) else [arg])]
        dtype = next(x.dtype for x in flat if isinstance(x, Tensor) and x.is_complex())
        return product(
            *(x.to(dtype) if isinstance(x, Tensor) and not x.is_complex() else x for x in flat)
        )

    return _halfwise(promoted)


def register(cls: Any, own: dict[Any, Function]) -> None:
    def drawing(like: Function) -> Function:
        def draw(input: Any, *, requires_grad: bool = False, **options: Any) -> Any:
            real = real_dtype(options.pop("dtype", None) or input.dtype)
            template = input.c1.new_empty((*input.shape, 4), dtype=real)
            return cls.from_components(like(template, **options)).requires_grad_(requires_grad)

        return draw

    TABLE.update({function: _halfwise(function) for function in _BY_HALVES})
    TABLE.update({getattr(torch, name): getattr(cls, name) for name in _METHODS.split()})
    TABLE.update({function: _promoting(function) for function in (torch.einsum, torch.bmm)})
    TABLE.update({function: drawing(function) for function in (torch.rand_like, torch.randn_like)})
    TABLE.update(own)
    TABLE[torch.neg], TABLE[torch.matmul] = cls.__neg__, cls.__matmul__
    TABLE.update({f: _halfwise(f) for f in (torch.add, torch.mul)})
    TABLE[torch.sub], TABLE[torch.div] = _halfwise(_difference), _halfwise(quotient)
    # With a plain tensor on the left, torch's operators arrive as its methods.
    for name in ("add", "sub", "mul", "div"):
        TABLE[getattr(Tensor, name)] = TABLE[getattr(torch, name)]


def _difference(input: Any, other: Any, *, alpha: complex = 1, out: Any = None) -> Tensor:
    """``torch.sub`` refuses a boolean operand."""
    return torch.add(input, other, alpha=-alpha, out=out)


def call(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if function not in TABLE:
        raise TypeError(
            f"torch function {getattr(function, '__name__', function)!r} does not support "
            "RBTensor; see rbtorch.linalg and rbtorch.nn, or apply it to .components()"
        )
    return TABLE[function](*args, **kwargs)
