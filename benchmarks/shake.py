"""Blind deblurring on others' data: python -m benchmarks.shake --photographs DIR... --out DIR"""

import argparse
import statistics
import time
from itertools import product, starmap
from pathlib import Path

import cv2
import torch
from torch import Tensor
from torch.nn import functional as F

import rbtorch as rb
from benchmarks.common import Setting
from rbtorch.video._round_trip import as_bytes, as_jpeg

_MARGIN_SHARE, _QUARTERS = 0.1, range(-3, 4)
_FIRST_FRAME, _FRAMES = 8, 24
_JPEG_QUALITIES = None, 90, 75
_WIDTHS = 0.7, 1, 1.5, 2, 3, 4, 6


def best_shift(sharp: Tensor, found: Tensor) -> tuple[Tensor, Tensor]:
    """Both without their borders, and aligned to a quarter of a pixel: a kernel has no origin."""
    margin = round(_MARGIN_SHARE * min(sharp.shape[2:]))
    inside = ..., slice(margin, -margin), slice(margin, -margin)
    pattern, luma = sharp[inside].mean(1, keepdim=True).double(), found.mean(1, True).double()
    energy = F.avg_pool2d(luma.square(), pattern.shape[2:], 1, divisor_override=1)[0, 0]
    spectrum = torch.fft.rfft2(luma) * torch.fft.rfft2(pattern, luma.shape[2:]).conj()
    overlap = torch.fft.irfft2(spectrum, luma.shape[2:])[0, 0, : len(energy), : len(energy)]
    down, right = (n - margin for n in divmod(int((energy - 2 * overlap).argmin()), len(energy)))
    flows = (torch.tensor([right + x / 4, down + y / 4]) for y, x in product(_QUARTERS, repeat=2))
    moved = (
        rb.motion.warp(found, flow.view(1, 2, 1, 1).expand(1, 2, *found.shape[2:]))[inside]
        for flow in flows
    )
    return sharp[inside], max(moved, key=lambda x: rb.video.psnr(sharp[inside], x))


def unsharp_gain(sharp: Tensor, blurred: Tensor) -> float:
    """OpenCV's unsharp mask, at the width and the strength that the truth shows to be best."""
    frames, scores = blurred.movedim(1, -1).contiguous().numpy(), []
    for width in _WIDTHS:
        soft = torch.stack([torch.from_numpy(cv2.GaussianBlur(x, (0, 0), width)) for x in frames])
        detail = blurred - soft.movedim(-1, 1)
        strength = ((sharp - blurred) * detail).sum() / detail.square().sum()
        scores.append(rb.video.psnr(sharp, (blurred + strength * detail).clamp(0, 1)))
    return (max(scores) - rb.video.psnr(sharp, blurred)).item()


def photographs(folder: Path, quality: int | None) -> list[str]:
    gains, peer, seconds, model = [], [], 0.0, rb.deblur.BlindDeblurrer()
    for path in sorted(folder.glob("*_*.png")):
        truth = path.with_stem(path.stem.partition("_")[0])
        sharp, blurred = (rb.video.read(file).frames for file in (truth, path))
        if quality is not None:
            blurred = as_jpeg(as_bytes(blurred[0]), quality)[None] / 255
        seconds -= time.process_time()
        restored = model.restore(blurred)
        seconds += time.process_time()
        before, after = (best_shift(sharp, x) for x in (blurred, restored))
        gains.append((rb.video.psnr(*after) - rb.video.psnr(*before)).item())
        peer.append(unsharp_gain(*before))
    figures = (
        f"{gain:+.1f}" for gain in (statistics.mean(gains), min(gains), statistics.mean(peer))
    )
    name = Setting.plain(folder.name) + ("" if quality is None else f", JPEG at {quality}")
    return [name, str(len(gains)), *figures, f"{seconds / len(gains):.1f}"]


def preview(path: Path) -> list[str]:
    blurred, _, sharp = rb.video.read(path, _FIRST_FRAME, _FRAMES).frames.chunk(3, -1)
    one_pass = rb.deblur.BlindDeblurrer()
    one_pass.fusion.silence()
    first, both = (
        rb.video.psnr(sharp, model.restore(blurred), per_frame=True)
        - rb.video.psnr(sharp, blurred, per_frame=True)
        for model in (one_pass, rb.deblur.BlindDeblurrer())
    )
    figures = first.mean(), both.mean(), both.min(), unsharp_gain(sharp, blurred)
    return [f"`{Setting.plain(path.stem)}`", *(f"{gain:+.2f}" for gain in figures)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.shake", description=__doc__)
    for flag, meaning in (
        ("--photographs", "folders; each holds NAME.png, and blurred ones as NAME_*.png"),
        ("--davide", "previews, which show the blurred clip, its depth and the sharp clip"),
    ):
        parser.add_argument(flag, type=Path, nargs="+", help=meaning)
    parser.add_argument("--out", type=Path, required=True)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    setting = Setting([], options.out, tiny=False)
    if options.photographs:
        heading = "set", "photographs", "mean, dB", "least, dB", "unsharp mask", "processor s each"
        rows = starmap(photographs, product(options.photographs, _JPEG_QUALITIES))
        setting.table("shake-photographs", heading, rows)
    if options.davide:
        columns = "dB gained", "first pass", "both passes", "the least of any frame", "unsharp mask"
        setting.table("shake-davide", columns, map(preview, options.davide))


if __name__ == "__main__":
    main()
