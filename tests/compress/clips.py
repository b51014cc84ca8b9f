"""Footage and an independent PSNR for the compression tests."""

from functools import cache

import numpy as np
import torch

from rbtorch import video


@cache
def phone():
    return video.read(video.sample("carphone_pristine"), count=24).frames


def face(count=11, height=37, width=50):
    """Real footage at a size that no tile divides."""
    return phone()[:count, :, 40 : 40 + height, 60 : 60 + width]


def noise(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(0))


def psnr(reference, frames):
    errors = ((reference.double().numpy() - frames.double().numpy()) ** 2).mean((1, 2, 3))
    return np.mean(-10 * np.log10(errors))
