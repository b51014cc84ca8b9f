"""Muon (Jordan et al. 2024) for RB weights: momentum, orthogonalised in each complex half."""

from collections.abc import Iterable

import torch
from torch import Tensor

import rbtorch as rb

_NEWTON_SCHULZ, _ITERATIONS = (3.4445, -4.7750, 2.0315), 5


def orthogonalised(update: Tensor) -> Tensor:
    """Brings the singular values of ``(out, ..., 4)``, as an RB matrix, close to one."""
    matrix = rb.RBTensor.from_components(update).flatten(1)
    x = torch.stack([matrix.c1, matrix.c2])
    is_tall = x.shape[1] > x.shape[2]
    x = x.mT if is_tall else x
    x = x / (torch.linalg.matrix_norm(x, keepdim=True) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = x @ x.mH
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    return rb.RBTensor(*(x.mT if is_tall else x)).components().reshape(update.shape)


class Muon(torch.optim.Optimizer):
    def __init__(self, weights: Iterable[Tensor], lr: float, weight_decay: float) -> None:
        super().__init__(weights, {"lr": lr, "weight_decay": weight_decay, "momentum": 0.95})

    @torch.no_grad()
    def step(self) -> None:  # type: ignore[override]
        for group in self.param_groups:
            for weight in group["params"]:
                mean = self.state[weight].setdefault("mean", torch.zeros_like(weight))
                mean.lerp_(weight.grad, 1 - group["momentum"])
                update = orthogonalised(torch.lerp(weight.grad, mean, group["momentum"]))
                weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])
