"""Decisions fade in over a range, since a threshold would flicker from frame to frame."""

from torch import Tensor


def ramp(value: Tensor, ends: tuple[float, float]) -> Tensor:
    """0 up to the first end, 1 from the second, and linear between."""
    return ((value - ends[0]) / (ends[1] - ends[0])).clamp(0, 1)
