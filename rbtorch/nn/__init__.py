"""Layers on RB tensors, built like those of :mod:`torch.nn`.

Parameters are real tensors whose last dimension holds the components 1, i, j and k, so every
optimiser, ``state_dict`` format and ``.to()`` works as usual. Under autocast the layers compute
in single precision.
"""

from rbtorch.nn import functional
from rbtorch.nn._activation import GELU, GroupNorm, ModReLU, ReLU
from rbtorch.nn._color import FromRGB, ToRGB
from rbtorch.nn._conv import Conv2d, Conv3d
from rbtorch.nn._filter import AdaptiveLeastSquaresFilter, LeastSquaresFilter
from rbtorch.nn._linear import HtLinear, Linear
from rbtorch.nn._spectral import LowRank, NuclearNormLoss, PseudoInverse, SingularValueThreshold

__all__ = [
    "GELU",
    "AdaptiveLeastSquaresFilter",
    "Conv2d",
    "Conv3d",
    "FromRGB",
    "GroupNorm",
    "HtLinear",
    "LeastSquaresFilter",
    "Linear",
    "LowRank",
    "ModReLU",
    "NuclearNormLoss",
    "PseudoInverse",
    "ReLU",
    "SingularValueThreshold",
    "ToRGB",
    "functional",
]
