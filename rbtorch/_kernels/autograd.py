"""What every kernel needs to work under autograd, ``torch.func`` and ``torch.compile``."""

import cmath
import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd import forward_ad

P = ParamSpec("P")
R = TypeVar("R")


def is_tracked(*args: object) -> bool:
    """Whether autograd or ``torch.func`` may be following any of these."""
    return (
        torch._C._are_functorch_transforms_active()
        or forward_ad._current_level >= 0
        or any(isinstance(arg, Tensor) and arg.requires_grad for arg in args)
    )


class Kernel(torch.autograd.Function):
    """A function whose tensor arguments all have the same leading batch dimensions.

    Under ``vmap`` the mapped dimension becomes one more of those. So ``forward`` always sees
    plain tensors, and may branch on their values or hand them to other threads.
    """

    def __init_subclass__(cls) -> None:
        # Torch reads the signature at every call, which costs as much as a small product.
        cls.forward.__signature__ = inspect.signature(cls.forward)  # type: ignore[attr-defined]

    @classmethod
    def apply(cls, *args: Any) -> Any:
        """Skips autograd's bookkeeping when nothing is being differentiated."""
        return super().apply(*args) if is_tracked(*args) else cls.forward(*args)

    @classmethod
    def vmap(cls, info: Any, in_dims: tuple[int | None, ...], *args: Any) -> tuple[Any, int]:
        def batched(arg: Any, dim: int | None) -> Any:
            if not isinstance(arg, Tensor):
                return arg
            return arg.expand(info.batch_size, *arg.shape) if dim is None else arg.movedim(dim, 0)

        return cls.apply(*map(batched, args, in_dims)), 0

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @classmethod
    def jvp(cls, ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(f"rbtorch has no forward-mode derivative for {cls.__name__}")


class _FinalStep(Kernel):
    @staticmethod
    def forward(name: str, function: Callable[..., Any], *args: Any) -> Any:
        return function(*args)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.operation = inputs[0]

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> Any:
        raise NotImplementedError(f"rbtorch has no second derivative for {ctx.operation}")

    jvp = backward


def without_derivative(name: str, function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)`` on plain tensors; differentiating the result raises."""
    return _FinalStep.apply(name, function, *args)


def save(ctx: Any, *tensors: Tensor | None) -> None:
    """Keep tensors for both reverse and forward mode."""
    ctx.save_for_backward(*tensors)
    ctx.save_for_forward(*tensors)


def refuse_nested_forward_mode(name: str) -> None:
    """Torch runs ``jvp`` rules with forward mode off, so an outer ``jvp`` would read zero."""
    levels = torch._C._functorch.get_interpreter_stack() or []
    if sum(level.key() == torch._C._functorch.TransformType.Jvp for level in levels) > 1:
        raise NotImplementedError(f"rbtorch has no forward-over-forward derivative for {name}")


def values(tensor: Tensor) -> Tensor:
    """The plain tensor inside ``torch.func``'s wrappers: for checks and messages only."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def anywhere(mask: Tensor) -> bool:
    """``mask.any()``, also under ``vmap``; false on the meta device, which has no values."""
    return not mask.is_meta and bool(values(mask).any())


def sum_is_finite(tensor: Tensor) -> bool:
    """The cheapest way to rule out NaN and Inf; false also if the sum overflows."""
    return tensor.is_meta or cmath.isfinite(values(tensor).detach().sum().item())


def not_compiled(function: Callable[P, R]) -> Callable[P, R]:
    """Run eagerly under ``torch.compile``: the function chooses its route from the values."""

    @wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> R:
        # Decided at the call, because torch.compiler.disable imports the whole compiler.
        if torch.compiler.is_compiling():
            return torch.compiler.disable(function)(*args, **kwargs)
        return function(*args, **kwargs)

    return wrapper
