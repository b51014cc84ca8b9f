"""Small clips for the tests."""

from functools import cache

import torch

import rbtorch as rb


@cache
def _carphone():
    return rb.video.read(rb.video.sample("carphone_pristine"), count=40).frames


def real_clip(frames=6, height=64, width=80, start=0):
    top, left = (144 - height) // 2, (176 - width) // 2
    return _carphone()[start : start + frames, :, top : top + height, left : left + width].clone()


@cache
def photograph():
    """Sharp, textured, and not among the pictures that trained the blind filter."""
    return rb.video.read(rb.video.sample("bigbuckbunny"), start=100, count=1).frames[0]


def hard_clips(frames=5, height=16, width=20):
    """A natural clip, and those on which the gradient of torch's own SVD is NaN."""
    natural = real_clip(frames, height, width)
    letterboxed, pillarboxed = natural.clone(), natural.clone()
    letterboxed[..., : height // 4, :] = letterboxed[..., -height // 4 :, :] = 0
    pillarboxed[..., : width // 4] = pillarboxed[..., -width // 4 :] = 0
    return {
        "natural": natural,
        "still": natural[:1].repeat(frames, 1, 1, 1),
        "black": torch.zeros_like(natural),
        "flat": torch.ones_like(natural) * torch.tensor([0.9, 0.5, 0.3])[:, None, None],
        "letterboxed": letterboxed,
        "pillarboxed": pillarboxed,
    }
