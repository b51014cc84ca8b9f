"""The functions of torch that take RB tensors. docs/tensors.md lists them."""

import operator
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
    *(torch.gather, torch.index_select, torch.diag_embed),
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
# Torch 2.6's export passes Python's own operators.
_OF_OPERATOR: dict[Any, Function] = {
    operator.add: torch.add,
    operator.sub: torch.sub,
    operator.mul: torch.mul,
    operator.truediv: torch.div,
}


def _halfwise(function: Function) -> Function:
    return lambda *args, **kwargs: by_halves(function, *args, **kwargs)


def _alike(*operands: Any) -> list[Any]:
    """Unlike torch's arithmetic, its products and indexed writes need operands of one dtype."""
    dtype = next((x.dtype for x in operands if isinstance(x, Tensor) and x.is_complex()), None)
    return [x.to(dtype) if isinstance(x, Tensor) and not x.is_complex() else x for x in operands]


def _einsum(*args: Any) -> Tensor:
    flat = [x for arg in args for x in (arg if isinstance(arg, (list, tuple)) else [arg])]
    return torch.einsum(*_alike(*flat))


def _bmm(input: Tensor, mat2: Tensor) -> Tensor:
    return torch.bmm(*_alike(input, mat2))


def _tensordot(a: Tensor, b: Tensor, dims: Any = 2, out: Tensor | None = None) -> Tensor:
    a, b = _alike(a, b)
    return torch.tensordot(a, b, dims, out)


def _kron(input: Tensor, other: Tensor) -> Tensor:
    """``torch.kron`` fails on some transposed operands."""
    return torch.kron(input.contiguous(), other.contiguous())


def _index_add(input: Tensor, dim: int, index: Tensor, source: Tensor, **options: Any) -> Tensor:
    input, source = _alike(input, source)
    return torch.index_add(input, dim, index, source, **options)


def _masked_fill(input: Tensor, mask: Tensor, value: Any) -> Tensor:
    input, value = _alike(input, value)
    return torch.masked_fill(input, mask, value)


_ADAPTED: dict[Any, Function] = {
    torch.einsum: _einsum,
    torch.bmm: _bmm,
    torch.tensordot: _tensordot,
    torch.kron: _kron,
    torch.index_add: _index_add,
    torch.masked_fill: _masked_fill,
}


def register(cls: Any, own: dict[Any, Function]) -> None:
    def drawing(like: Function) -> Function:
        def draw(input: Any, *, requires_grad: bool = False, **options: Any) -> Any:
            real = real_dtype(options.pop("dtype", None) or input.dtype)
            template = input.c1.new_empty((*input.shape, 4), dtype=real)
            return cls.from_components(like(template, **options)).requires_grad_(requires_grad)

        return draw

    TABLE.update({function: _halfwise(function) for function in _BY_HALVES})
    TABLE.update({getattr(torch, name): getattr(cls, name) for name in _METHODS.split()})
    TABLE.update({function: _halfwise(adapted) for function, adapted in _ADAPTED.items()})
    TABLE.update({function: drawing(function) for function in (torch.rand_like, torch.randn_like)})
    TABLE.update(own)
    TABLE[torch.neg], TABLE[torch.matmul] = cls.__neg__, cls.__matmul__
    TABLE.update({f: _halfwise(f) for f in (torch.add, torch.mul)})
    TABLE[torch.sub], TABLE[torch.div] = _halfwise(_difference), _halfwise(quotient)
    # With a plain tensor on the left, torch's operators arrive as its methods.
    for name in ("add", "sub", "mul", "div", "matmul"):
        TABLE[getattr(Tensor, name)] = TABLE[getattr(torch, name)]


def _difference(input: Any, other: Any, *, alpha: complex = 1, out: Any = None) -> Tensor:
    """``torch.sub`` refuses a boolean operand."""
    return torch.add(input, other, alpha=-alpha, out=out)


def call(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    if function in TABLE:
        return TABLE[function](*args, **kwargs)
    if function in _OF_OPERATOR:
        return TABLE[_OF_OPERATOR[function]](*args, **kwargs)
    name = str(getattr(function, "__name__", function))
    advice = "see rbtorch.linalg and rbtorch.nn, or apply it to .components()"
    if name.startswith("batch_norm"):  # torch's converter puts its own layer in place of ours
        advice = (
            "use rbtorch.nn.BatchNorm2d, and rbtorch.nn.SyncBatchNorm.convert_sync_batchnorm "
            "in place of torch's"
        )
    raise TypeError(f"torch function {name!r} does not support RBTensor; {advice}")
