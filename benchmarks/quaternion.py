"""The Hamilton-quaternion baselines: the Qt-SVD, and a least-squares filter.

A quaternion tensor ``A1 + A2 j`` is a complex tensor ``(2, n3, n1, n2)``. Each transformed slice is
handled through its complex adjoint, on rbtorch's own workers, so that only the algebra differs.
"""

import torch
from torch import Tensor

from rbtorch._kernels import lapack
from rbtorch._kernels.matmul import matmul
from rbtorch._kernels.minimum_norm import minimum_norm_solution
from rbtorch._kernels.tolerance import rank_rtol
from rbtorch._kernels.workers import map_matrices


def from_rgb(video: Tensor) -> Tensor:
    red, green, blue = video.unbind(-3)
    return torch.stack([1j * red, torch.complex(green, blue)])


def to_rgb(A: Tensor) -> Tensor:
    return torch.stack([A[0].imag, A[1].real, A[1].imag], -3)


def _top_row(A: Tensor) -> Tensor:
    """``[A1, A2]`` of each transformed slice, which determines its complex adjoint."""
    return torch.cat(list(torch.fft.fft(A, dim=1)), -1)


def _adjoint(A: Tensor) -> Tensor:
    first, second = torch.fft.fft(A, dim=1)
    rows = torch.cat([first, second], -1), torch.cat([-second.conj(), first.conj()], -1)
    return torch.cat(rows, -2)


def _from_top_row(row: Tensor) -> Tensor:
    return torch.fft.ifft(torch.stack(row.chunk(2, -1)), dim=1)


def product(A: Tensor, B: Tensor) -> Tensor:
    return _from_top_row(matmul(_top_row(A), _adjoint(B)))


def svd(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin Qt-SVD ``U, S, Vh``. The adjoint has each singular value twice; one is kept."""
    u, s, vh = map_matrices(lapack.svd, _adjoint(A))
    top, bottom = u[..., ::2].chunk(2, -2)
    U = torch.fft.ifft(torch.stack([top, -bottom.conj()]), dim=1)
    tubes = torch.fft.ifft(s[:, ::2], dim=0)
    return U, torch.diag_embed(torch.stack([tubes, 0 * tubes])), _from_top_row(vh[:, ::2])


def truncated(U: Tensor, S: Tensor, Vh: Tensor, k: int) -> Tensor:
    return product(product(U[..., :k], S[..., :k, :k]), Vh[..., :k, :])


def least_squares_filter(sharp: Tensor, blurred: Tensor) -> Tensor:
    """The ``F`` that minimises ``‖F blurred − sharp‖``."""
    a, b = _adjoint(blurred).mT[None], _top_row(sharp).mT[None]
    return _from_top_row(minimum_norm_solution(a, b, rank_rtol(a))[0][0].mT)
