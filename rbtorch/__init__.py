"""Reduced biquaternion tensors for PyTorch.

Names load on first use, so that ``rbtorch --help`` answers without importing torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    import rbtorch.compress as compress
    import rbtorch.deblur as deblur
    import rbtorch.display as display
    import rbtorch.linalg as linalg
    import rbtorch.nn as nn
    import rbtorch.recover as recover
    import rbtorch.transforms as transforms
    import rbtorch.video as video
    from rbtorch.color import from_rgb, to_rgb
    from rbtorch.creation import eye, rand, randn, zeros
    from rbtorch.tensor import RBTensor, allclose, cat, stack

_HOMES = {
    "color": ("from_rgb", "to_rgb"),
    "creation": ("eye", "rand", "randn", "zeros"),
    "tensor": ("RBTensor", "allclose", "cat", "stack"),
}

__all__ = [
    "RBTensor",
    "allclose",
    "cat",
    "compress",
    "deblur",
    "display",
    "eye",
    "from_rgb",
    "linalg",
    "nn",
    "rand",
    "randn",
    "recover",
    "stack",
    "to_rgb",
    "transforms",
    "video",
    "zeros",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'rbtorch' has no attribute {name!r}")
    for home, names in _HOMES.items():
        if name in names:
            globals()[name] = getattr(import_module(f"rbtorch.{home}"), name)
            return globals()[name]
    return import_module(f"rbtorch.{name}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
