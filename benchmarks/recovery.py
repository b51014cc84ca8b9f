"""Completion of the carphone sample, beside the same method on each colour channel alone."""

import time

import torch
from torch import Tensor

import rbtorch as rb
from benchmarks.common import Setting


def per_channel(clip: Tensor, mask: Tensor) -> Tensor:
    """A grey clip has a real ``c1`` and no ``c2``, so completing it is a plain real t-SVD method.

    Three equal channels are √3 times as large as one, and so is the threshold.
    """
    greys, masks = (x.expand_as(clip).movedim(1, 0)[:, :, None] for x in (clip, mask))
    filled = rb.recover.complete(greys.expand(-1, -1, 3, -1, -1), masks, threshold=0.006 * 3**0.5)
    return filled.video[:, :, 0].movedim(0, 1)


def run(setting: Setting) -> None:
    clip = rb.video.read(rb.video.sample("carphone_pristine"), count=20).frames
    clip, rows = clip[:3, :, :16, :16] if setting.tiny else clip, []
    for name, channels in (("for each channel", 3), ("for each pixel", 1)):
        shape = len(clip), channels, *clip.shape[2:]
        mask = torch.rand(shape, generator=torch.Generator().manual_seed(0)) < 0.2
        rows.append([name])
        for method in (lambda *given: rb.recover.complete(*given).video, per_channel):
            start = time.perf_counter()
            score = rb.video.psnr(clip, method(clip * mask, mask))
            rows[-1].append(f"{score:.2f} dB, {time.perf_counter() - start:.0f} s")
    setting.table(
        "completion", ("mask", "RB", "the same method on each colour channel alone"), rows
    )
