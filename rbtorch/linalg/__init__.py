"""Linear algebra under the Ht-product.

Tensors have shape ``(*, n3, n1, n2)``: frames first, matrices last. Batch dimensions broadcast.
A matrix ``(n1, n2)`` counts as a tensor of one frame, and gives matrices back.
Three keywords mean the same everywhere:

- ``transform``: ``"dft"`` (the paper's), ``"dct"`` or a matrix; see :mod:`rbtorch.transforms`.
  ``@`` and ``.mH`` always use the DFT.
- ``rtol``: singular values up to ``rtol`` times the largest of the whole tensor count as zero.
  The default is ``eps * max(8, √max(n1, n2))``.
- ``tol``: the relative error up to which an identity holds. The default is ``√eps``.
"""

import torch

from rbtorch.linalg import _decompositions, _equations
from rbtorch.linalg._approximation import low_rank, svt, truncate, truncated_svd
from rbtorch.linalg._blocks import block_diag, circ, fold, vec
from rbtorch.linalg._decompositions import eigh, qr, slice_svd, svd, svdvals
from rbtorch.linalg._equations import InconsistentEquationError, is_solvable, lstsq, solve
from rbtorch.linalg._inverses import SingularTensorError, inv, left_projector, pinv, right_projector
from rbtorch.linalg._measures import norm, slice_ranks, tubal_rank
from rbtorch.linalg._predicates import is_f_diagonal, is_hermitian, is_idempotent, is_unitary
from rbtorch.linalg._products import adjoint, dft, idft, matmul

__all__ = [
    "InconsistentEquationError",
    "SingularTensorError",
    "adjoint",
    "block_diag",
    "circ",
    "dft",
    "eigh",
    "fold",
    "idft",
    "inv",
    "is_f_diagonal",
    "is_hermitian",
    "is_idempotent",
    "is_solvable",
    "is_unitary",
    "left_projector",
    "low_rank",
    "lstsq",
    "matmul",
    "norm",
    "pinv",
    "qr",
    "right_projector",
    "slice_ranks",
    "slice_svd",
    "solve",
    "svd",
    "svdvals",
    "svt",
    "truncate",
    "truncated_svd",
    "tubal_rank",
    "vec",
]

torch.serialization.add_safe_globals(
    [
        _decompositions.SVDResult,
        _decompositions.SliceSVDResult,
        _decompositions.QRResult,
        _decompositions.EighResult,
        _equations.LstsqResult,
    ]
)
