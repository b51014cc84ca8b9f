"""Deblurring colour video: with nothing but the clip, with a known blur, or with a sharp copy.

Clips are tensors ``(T, 3, H, W)`` in [0, 1], and a pair is always ``(sharp, blurred)``.
"""

from rbtorch.deblur._blind.exposure import Exposure
from rbtorch.deblur._blind.model import BlindDeblurrer
from rbtorch.deblur._blur import Blur, blur, blur_stream
from rbtorch.deblur._crops import PairCrops
from rbtorch.deblur._deblurrer import Deblurrer
from rbtorch.deblur._estimate import estimate_blur
from rbtorch.deblur._filter import Filter
from rbtorch.deblur._finetune import finetune
from rbtorch.deblur._fit import FitResult, fit
from rbtorch.deblur._noise import estimate_noise
from rbtorch.deblur._operators import BlurOperator, MotionBlur, UniformBlur
from rbtorch.deblur._paper import PaperFilter
from rbtorch.deblur._storage import load, save
from rbtorch.deblur._train import TrainResult, train

__all__ = [
    "BlindDeblurrer",
    "Blur",
    "BlurOperator",
    "Deblurrer",
    "Exposure",
    "Filter",
    "FitResult",
    "MotionBlur",
    "PairCrops",
    "PaperFilter",
    "TrainResult",
    "UniformBlur",
    "blur",
    "blur_stream",
    "estimate_blur",
    "estimate_noise",
    "finetune",
    "fit",
    "load",
    "save",
    "train",
]
