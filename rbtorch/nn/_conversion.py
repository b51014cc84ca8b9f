"""RB weights for an ordinary model."""

import copy
from collections import Counter
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from rbtorch.nn._parameters import real_weight

Model = TypeVar("Model", bound=nn.Module)

_KINDS = (
    nn.Linear,
    nn.Conv1d,
    nn.Conv2d,
    nn.Conv3d,
    nn.ConvTranspose1d,
    nn.ConvTranspose2d,
    nn.ConvTranspose3d,
)


class _RBWeight(nn.Module):
    """The components are kept as ``(out, in × kernel, 4)``, which no memory format touches."""

    def __init__(self, shape: torch.Size) -> None:
        super().__init__()
        self.shape = shape[0] // 4, shape[1] // 4, *shape[2:], 4

    def forward(self, components: Tensor) -> Tensor:
        return real_weight(components.reshape(self.shape))

    def right_inverse(self, weight: Tensor) -> Tensor:
        """The nearest RB weight. The matrices of 1, i, j and k are orthogonal, of norm 2."""
        units = real_weight(torch.eye(4).to(weight)[:, None]).unflatten(0, (4, 4))
        blocks = weight.unflatten(1, (-1, 4)).unflatten(0, (-1, 4))
        return torch.einsum("oaib...,cab->oi...c", blocks, units).flatten(1, -2).contiguous() / 4


def convert(model: Model, *, nearest: bool = False) -> Model:
    """A copy of ``model`` whose convolutions and linear layers multiply by RB weights.

    They hold a quarter of the parameters. The model still takes and gives real tensors, with each
    four channels as one RB number. So the rest of its code needs no change, and it is no faster.
    A layer stays real if its weight is shared, or if 4 does not divide its channels in each group.

    Save the result by its ``state_dict``, as for any :mod:`torch.nn.utils.parametrize`.

    Args:
        nearest: start from the RB weights nearest to the model's own. Otherwise they are random,
            with the same variance. Either way the model needs training.

    Example:
        >>> model = rb.nn.convert(torch.nn.Linear(8, 12, bias=False))
        >>> model(torch.rand(5, 8)).shape, sum(p.numel() for p in model.parameters())
        (torch.Size([5, 12]), 24)
    """
    model = copy.deepcopy(model)
    uses = Counter(id(p) for module in model.modules() for p in module.parameters(recurse=False))
    for layer in list(model.modules()):
        if not isinstance(layer, _KINDS) or parametrize.is_parametrized(layer, "weight"):
            continue
        weight = layer.weight
        if isinstance(weight, nn.UninitializedParameter):
            raise ValueError("model has lazy layers; run it once before converting it")
        if (
            uses[id(weight)] != 1
            or len(weight) // getattr(layer, "groups", 1) % 4
            or weight.shape[1] % 4
        ):
            continue
        size = weight.detach().square().mean().sqrt()
        parametrize.register_parametrization(layer, "weight", _RBWeight(weight.shape))
        if not nearest:
            for components in layer.get_submodule("parametrizations.weight").parameters():
                components.detach().normal_().mul_(size)
    return model
