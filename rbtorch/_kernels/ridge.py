"""Ridge regression as least squares on a stacked matrix, which never squares the condition."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rbtorch._kernels.backend import is_tracked
from rbtorch._kernels.kernel import possibly
from rbtorch._kernels.matmul import matmul
from rbtorch._kernels.pinv import lstsq, pinv


def ridge_lstsq(a: Tensor, b: Tensor, ridge: Tensor, rtol: float) -> Tensor:
    """Minimise ``‖A X - B‖² + ridge ‖X‖²``; ``ridge`` broadcasts like a 1 × 1 matrix."""
    m, n = a.shape[-2:]
    zero = ridge == 0
    root = torch.where(zero, 1, ridge).sqrt() * ~zero
    damping = root * torch.eye(min(m, n), dtype=a.dtype, device=a.device)
    batch = torch.broadcast_shapes(a.shape[:-2], damping.shape[:-2])
    blocks = [a.expand(*batch, -1, -1), damping.expand(*batch, -1, -1)]
    if m >= n:
        x = lstsq(torch.cat(blocks, -2), pad(b, (0, 0, 0, n)), rtol)[0]
    else:
        x = lstsq(torch.cat(blocks, -1), b, rtol)[0][..., :n, :]
    if is_tracked(ridge) and possibly(zero):
        # The root has no derivative at zero. This identity, whose value is x, supplies it.
        inverse = pinv(a, rtol)
        identity = torch.eye(n, dtype=a.dtype, device=a.device)
        x = lstsq(identity + matmul(ridge * zero * inverse, inverse.mH), x, 0.0)[0]
    return x
