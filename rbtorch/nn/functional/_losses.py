"""Losses."""

from typing import Literal

from torch import Tensor

from rbtorch import linalg
from rbtorch._common.checks import require_choice
from rbtorch.tensor import RBTensor
from rbtorch.transforms import Transform

Reduction = Literal["mean", "sum", "none"]


def require_reduction(reduction: object) -> None:
    require_choice("reduction", reduction, ("mean", "sum", "none"))


def reduced(losses: Tensor, reduction: Reduction) -> Tensor:
    require_reduction(reduction)
    return losses if reduction == "none" else losses.mean() if reduction == "mean" else losses.sum()


def nuclear_norm_loss(
    input: RBTensor, *, reduction: Reduction = "mean", transform: Transform = "dft"
) -> Tensor:
    """The nuclear norm of each batch item, which draws ``input`` toward a low tubal rank."""
    return reduced(linalg.norm(input, "nuc", transform=transform), reduction)
