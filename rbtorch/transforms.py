"""The transforms along the tubes that turn the Ht-product into matrix products.

``"dft"`` is the paper's, whose product wraps the last frame round to the first. ``"dct"``, the
type II cosine transform, does not. Both are √n3 times a unitary matrix, so the first slice of
either is the sum of the frames.
"""

from typing import Literal

from torch import Tensor

from rbtorch._checks import require_choice
from rbtorch._kernels.tubes import invert_and_unstack, transform_and_stack
from rbtorch.tensor import RBTensor, require_rb

__all__ = ["from_spectrum", "to_spectrum"]

Transform = Literal["dft", "dct"]


def require_transform(transform: object) -> None:
    require_choice("transform", transform, ("dft", "dct"))


def require_third_order(name: str, A: RBTensor) -> None:
    require_rb(name, A)
    if A.ndim < 3 or A.shape[-3] == 0:
        raise ValueError(
            f"{name} must have shape (*, n3, n1, n2) with at least one frame, got {tuple(A.shape)}"
        )


def to_spectrum(A: RBTensor, *, transform: Transform = "dft") -> Tensor:
    """The transformed slices of ``c1`` and ``c2``, as one complex tensor ``(*, 2, n3, n1, n2)``.

    Here the Ht-product is torch's own ``@``, so a chain of operations need transform only once.

    Example:
        >>> from rbtorch.transforms import from_spectrum, to_spectrum
        >>> A = rb.rand(4, 3, 3, dtype=torch.complex128)
        >>> slices = to_spectrum(A)
        >>> rb.allclose(from_spectrum(slices @ slices.mH @ slices), A @ A.mH @ A)
        True
    """
    require_third_order("A", A)
    require_transform(transform)
    return transform_and_stack([A.c1, A.c2], transform)


def from_spectrum(slices: Tensor, *, transform: Transform = "dft") -> RBTensor:
    """The inverse of :func:`to_spectrum`."""
    require_transform(transform)
    if not isinstance(slices, Tensor) or not slices.is_complex():
        found = getattr(slices, "dtype", type(slices).__name__)
        raise TypeError(f"slices must be a complex torch tensor, got {found}")
    if slices.ndim < 4 or slices.shape[-4] != 2 or slices.shape[-3] == 0:
        raise ValueError(f"slices must have shape (*, 2, n3, n1, n2), got {tuple(slices.shape)}")
    return RBTensor(*invert_and_unstack(slices, transform))
