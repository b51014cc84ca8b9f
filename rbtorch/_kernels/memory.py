"""Allocation of large results."""

import ctypes
import mmap
import sys
from collections.abc import Sequence
from functools import cache

import torch
from torch import Tensor

_HUGE_PAGE = 2 << 20


@cache
def _libc() -> ctypes.CDLL:
    return ctypes.CDLL(None)


def empty(shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> Tensor:
    """``torch.empty``, on huge pages where Linux offers them.

    The first write to small pages costs more than a whole tube transform. The request is only
    advice, and covers this tensor alone.
    """
    result = torch.empty(shape, dtype=dtype, device=device)
    if sys.platform == "linux" and result.is_cpu and result.nbytes >= 8 * _HUGE_PAGE:
        skip = -result.data_ptr() % _HUGE_PAGE
        length = (result.nbytes - skip) // _HUGE_PAGE * _HUGE_PAGE
        start = ctypes.c_void_p(result.data_ptr() + skip)
        _libc().madvise(start, ctypes.c_size_t(length), mmap.MADV_HUGEPAGE)
    return result
