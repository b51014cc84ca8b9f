"""The transforms along the tubes that turn the Ht-product into matrix products.

Every ``transform=`` takes one of these:

- ``"dft"``, the paper's, whose product wraps the last frame round to the first.
- ``"dct"``, the type II cosine transform, whose product does not. Both are √n3 times a unitary
  matrix, so the first slice of either is the sum of the frames.
- An invertible ``(n3, n3)`` matrix ``M``, real or complex. Slice ``s`` is ``Σ_t M[s, t] A[t]``.
- A function or module of no arguments that returns such a matrix, such as
  :class:`rbtorch.nn.UnitaryTransform`.
"""

from collections.abc import Callable
from typing import Literal, TypeAlias

from torch import Tensor

from rbtorch._kernels.transform import NAMED, Matrix, TubeTransform
from rbtorch.tensor import RBTensor, paired, require_rb

__all__ = ["from_spectrum", "to_spectrum"]

Transform: TypeAlias = Literal["dft", "dct"] | Tensor | Callable[[], Tensor] | TubeTransform


def require_transform(transform: object) -> None:
    if isinstance(transform, Tensor):
        if transform.ndim != 2 or transform.shape[0] != transform.shape[1]:
            raise ValueError(f"transform must be a square matrix, got {tuple(transform.shape)}")
    elif not (
        transform in NAMED
        if isinstance(transform, str)
        else isinstance(transform, TubeTransform) or callable(transform)
    ):
        raise ValueError(
            f"transform must be 'dft' or 'dct', a matrix as a torch tensor, "
            f"or a function that returns one, got {transform!r}"
        )


def resolve(transform: Transform, length: int, like: Tensor) -> TubeTransform:
    """For tubes of this length, with the dtype and device of ``like``."""
    require_transform(transform)
    if isinstance(transform, str):
        return NAMED[transform]
    if isinstance(transform, TubeTransform):
        return transform
    matrix = transform if isinstance(transform, Tensor) else transform()
    if not isinstance(matrix, Tensor) or matrix.shape != (length, length):
        found = tuple(matrix.shape) if isinstance(matrix, Tensor) else type(matrix).__name__
        raise ValueError(f"transform must be {length}×{length}, to match the tubes, got {found}")
    return Matrix(matrix.to(like.device, like.dtype))


def resolve_for(transform: Transform, A: RBTensor) -> TubeTransform:
    require_third_order("A", A)
    return resolve(transform, A.shape[-3], A.c1)


def require_third_order(name: str, A: RBTensor) -> None:
    require_rb(name, A)
    if A.ndim < 3 or A.shape[-3] == 0:
        raise ValueError(
            f"{name} must have shape (n1, n2), or (*, n3, n1, n2) with at least one frame, "
            f"got {tuple(A.shape)}"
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
    require_rb("A", A)
    if A.ndim == 2:
        return to_spectrum(A[None], transform=transform)[:, 0]
    return resolve_for(transform, A).forward([A.c1, A.c2])


def from_spectrum(slices: Tensor, *, transform: Transform = "dft") -> RBTensor:
    """The inverse of :func:`to_spectrum`."""
    if not isinstance(slices, Tensor) or not slices.is_complex():
        found = getattr(slices, "dtype", type(slices).__name__)
        raise TypeError(f"slices must be a complex torch tensor, got {found}")
    if slices.ndim == 3 and slices.shape[0] == 2:
        return from_spectrum(slices[:, None], transform=transform)[0]
    if slices.ndim < 4 or slices.shape[-4] != 2 or slices.shape[-3] == 0:
        raise ValueError(f"slices must have shape (*, 2, n3, n1, n2), got {tuple(slices.shape)}")
    return paired(*resolve(transform, slices.shape[-3], slices).inverse(slices))
