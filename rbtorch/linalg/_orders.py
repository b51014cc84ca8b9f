"""Decorators that bring a tensor of any order to the third, for which operations are written."""

from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from torch import Tensor

from rbtorch._kernels.transform import Identity, Separable
from rbtorch.tensor import RBTensor
from rbtorch.transforms import resolve, resolve_for, tube_shape

P = ParamSpec("P")
R = TypeVar("R")


def _is_operand(value: Any) -> bool:
    # Torch 2.6 cannot compile isinstance of a lambda.
    return not callable(value) and isinstance(value, RBTensor)


def _change_operands(
    change: Callable[[RBTensor], RBTensor], args: Any, kwargs: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    def changed(value: Any) -> Any:
        return change(value) if _is_operand(value) else value

    return [changed(x) for x in args], {name: changed(x) for name, x in kwargs.items()}


def change_fields(change: Callable[[Any], Any], result: Any) -> Any:
    """Of a tuple, which may be named, or of a single result."""
    if not isinstance(result, tuple):
        return change(result)
    fields = [change(field) for field in result]
    return type(result)(*fields) if hasattr(result, "_fields") else tuple(fields)


def _with_frame(A: RBTensor) -> RBTensor:
    return A[None] if A.ndim == 2 else A


def _with_tubes(result: Any, batch: int, lengths: tuple[int, ...]) -> Any:
    """``result`` with ``lengths`` in place of its ``n3``, after ``batch`` dimensions."""
    if not isinstance(result, (RBTensor, Tensor)):
        return result
    extra = result.ndim - batch
    if isinstance(result, RBTensor) and extra >= 3:
        dim = result.ndim - 3
    elif isinstance(result, Tensor) and extra > 0:
        dim = batch + min(extra - 1, 1)  # (*, n3) for each RB slice, or (*, 2, n3, ...)
    else:
        return result
    return result.unflatten(dim, lengths) if lengths else result.squeeze(dim)


def operation(function: Callable[P, R]) -> Callable[P, R]:
    """Let ``function`` take tensors of any order, and prepare its transform once.

    A matrix becomes one frame. Under a tuple of transforms, their dimensions become one.
    """

    @wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        tensors = [x for x in (*args, *kwargs.values()) if _is_operand(x)]
        if not tensors:
            return function(*args, **kwargs)
        if isinstance(kwargs.get("transform"), tuple):
            return _of_higher_order(function, tensors, args, kwargs)
        matrices = [x.ndim == 2 for x in tensors]
        if any(matrices):
            args, kwargs = _change_operands(_with_frame, args, kwargs)
        if "transform" in kwargs:
            kwargs["transform"] = resolve_for(kwargs["transform"], _with_frame(tensors[0]))
        result = function(*args, **kwargs)
        return change_fields(lambda x: _with_tubes(x, 0, ()), result) if all(matrices) else result

    return wrapper


def _of_higher_order(
    function: Callable[..., Any], tensors: list[RBTensor], args: Any, kwargs: dict[str, Any]
) -> Any:
    lengths, *others = [tube_shape("each tensor", x.shape, kwargs["transform"]) for x in tensors]
    for other in others:
        if other != lengths:
            raise ValueError(f"the tensors must have tubes of one shape, got {lengths} and {other}")
    args, kwargs = _change_operands(lambda A: A.flatten(-2 - len(lengths), -3), args, kwargs)
    kwargs["transform"] = resolve(kwargs["transform"], lengths, tensors[0].c1)
    batch = max([x.ndim for x in tensors]) - 2 - len(lengths)
    return change_fields(lambda x: _with_tubes(x, batch, lengths), function(*args, **kwargs))


def own_cutoffs(
    join: Callable[[Tensor], Tensor] | None = None,
) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """Under the identity transform, make each frame a batch item, with its own rank cut-off.

    No rounding error passes between such frames, so a small one is not noise beside a large one.
    ``join`` takes a plain result, which then has one more batch dimension, to its usual shape.
    """

    def decorate(function: Callable[P, R]) -> Callable[P, R]:
        @wraps(function)
        def wrapper(*args: Any, **kwargs: Any) -> Any:
            transform = kwargs.get("transform")
            parts = transform.parts if isinstance(transform, Separable) else [transform]
            if not all(isinstance(part, Identity) for part in parts):
                return function(*args, **kwargs)
            kwargs["transform"] = parts[0]
            lengths = [x.shape[-3:-2] for x in (*args, *kwargs.values()) if _is_operand(x)]
            if any(length != lengths[0] for length in lengths):
                return function(*args, **kwargs)  # which says what is wrong
            args, kwargs = _change_operands(lambda A: A.unsqueeze(-3), args, kwargs)
            # A plain tensor holds a number for each batch item.
            kwargs = {k: x[..., None] if isinstance(x, Tensor) else x for k, x in kwargs.items()}

            def joined(x: Any) -> Any:
                return join(x) if join is not None and isinstance(x, Tensor) else x.squeeze(-3)

            return change_fields(joined, function(*args, **kwargs))

        return wrapper

    return decorate
