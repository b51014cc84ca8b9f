"""The Ht-product, the conjugate transpose and the DFT."""

import torch

from rbtorch._kernels import matmul as kernels
from rbtorch.linalg._arguments import operation, require_compatible
from rbtorch.tensor import RBTensor, paired
from rbtorch.transforms import (
    Transform,
    from_spectrum,
    require_third_order,
    resolve_for,
    to_spectrum,
)


@operation
def matmul(A: RBTensor, B: RBTensor, *, transform: Transform = "dft") -> RBTensor:
    """The Ht-product. With the default transform this is ``A @ B``.

    Args:
        A: shape ``(*, n3, n1, n2)``.
        B: shape ``(*, n3, n2, n4)``.

    Example:
        >>> rb.linalg.matmul(rb.randn(5, 2, 3), rb.randn(7, 5, 3, 4), transform="dct").shape
        torch.Size([7, 5, 2, 4])
    """
    require_compatible(A, B, -1, -2)
    a, b = to_spectrum(A, transform=transform), to_spectrum(B, transform=transform)
    return from_spectrum(kernels.matmul(a, b), transform=transform)


@operation
def adjoint(A: RBTensor, *, transform: Transform = "dft") -> RBTensor:
    """The conjugate transpose. With the default transform this is ``A.mH``.

    Under the DCT, which is real, the frames keep their order. Under any transform, each slice
    becomes its conjugate transpose.
    """
    return paired(*resolve_for(transform, A).adjoint([A.c1, A.c2]))


@operation
def dft(A: RBTensor) -> RBTensor:
    """The paper's ``Â``: the unnormalised DFT of every tube."""
    slices = to_spectrum(A)
    return paired(slices.select(-4, 0), slices.select(-4, 1))


@operation
def idft(A: RBTensor) -> RBTensor:
    """The inverse of :func:`dft`."""
    require_third_order("A", A)
    return from_spectrum(torch.stack([A.c1, A.c2], -4))
