"""Reduced biquaternion tensors for PyTorch.

The applications load on first use.
"""

import sys
from importlib import import_module
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    import rbtorch.compress as compress
    import rbtorch.deblur as deblur
    import rbtorch.display as display
    import rbtorch.linalg as linalg
    import rbtorch.motion as motion
    import rbtorch.nn as nn
    import rbtorch.recover as recover
    import rbtorch.transforms as transforms
    import rbtorch.video as video
    from rbtorch._kernels.backend import set_tuned_routes
    from rbtorch.color import from_rgb, to_rgb
    from rbtorch.creation import eye, ones, rand, randn, zeros
    from rbtorch.tensor import RBTensor, allclose, cat, stack

_HOMES = {
    "_kernels.backend": ("set_tuned_routes",),
    "color": ("from_rgb", "to_rgb"),
    "creation": ("eye", "ones", "rand", "randn", "zeros"),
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
    "motion",
    "nn",
    "ones",
    "rand",
    "randn",
    "recover",
    "set_tuned_routes",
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


def _is_our_command() -> bool:
    """Whether Python itself was started as ``rbtorch`` or with ``-m rbtorch``."""
    for before, word in pairwise(sys.orig_argv):
        if not word.startswith("-") and before not in ("-W", "-X"):  # those two take a value
            return Path(word).name in ("rbtorch", "rbtorch.exe")
    return False


# torch.load and exported programs need the types and operators to be registered already. Only the
# command waits, so that `rbtorch --help` answers without importing torch. Python imports this file
# before any of the command, so nothing but the command line can tell.
if "torch" in sys.modules or not _is_our_command():
    import_module("rbtorch.linalg")
