"""An excerpt small enough for the demo to finish within a minute."""

from fractions import Fraction
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from rbtorch import video
from rbtorch._common.files import StrPath

FRAMES = 28
_MOST_PIXELS, _MOST_HEIGHT = 640 * 272, 480
_SAMPLE_START = 173  # a cut then falls in the middle, so the unseen frames show another scene


class Excerpt(NamedTuple):
    frames: Tensor
    fps: Fraction
    description: str


def _generated_scene() -> Excerpt:
    """A camera pans over a textured pattern while a ball crosses it."""
    generator, (height, width) = torch.Generator().manual_seed(0), (240, 400)
    size = height + FRAMES, width + 3 * FRAMES
    layers = [torch.randn(1, 3, n, 2 * n, generator=generator) / n**0.6 for n in (3, 9, 27, 81)]
    field = torch.stack([interpolate(layer, size, mode="bicubic")[0] for layer in layers]).sum(0)
    pattern = 0.5 + 0.2 * (field.mean(0) * 6).sin().mul(6).tanh() + 0.2 * field
    y, x = torch.arange(height)[:, None], torch.arange(width)
    frames = []
    for t in range(FRAMES):
        ball = (30 - ((y - 120) ** 2 + (x - 60 - 7 * t) ** 2).sqrt()).clamp(0, 1)
        view = pattern[:, t : t + height, 3 * t : 3 * t + width]
        frames.append(torch.lerp(view, torch.tensor([0.9, 0.3, 0.1])[:, None, None], ball))
    description = (
        f"a generated scene, {FRAMES} frames of {width}×{height}; "
        'for real footage, name a clip or pip install ".[samples]"'
    )
    return Excerpt(torch.stack(frames).clamp(0, 1), Fraction(25), description)


def load_excerpt(path: StrPath | None) -> Excerpt:
    start, name = 0, str(path)
    if path is None:
        try:
            path, start, name = video.sample("bikes"), _SAMPLE_START, "the sample 'bikes'"
        except FileNotFoundError:
            return _generated_scene()
    info = video.probe(path)
    scale = min(1, (_MOST_PIXELS / (info.height * info.width)) ** 0.5, _MOST_HEIGHT / info.height)
    size = [max(1, round(side * scale)) for side in (info.height, info.width)]
    if scale < 1:
        size = [max(1, side - side % 2) for side in size]  # even sides play everywhere
    chunks = video.read_chunks(path, 1, start=start, count=FRAMES)
    frames = torch.cat([interpolate(c, size, mode="bilinear", antialias=True) for c in chunks])
    description = f"an excerpt of {name}: frames {start + 1} to {start + len(frames)}, "
    description += f"scaled from {info.width}×{info.height} to " if scale < 1 else ""
    return Excerpt(frames, info.fps, f"{description}{size[1]}×{size[0]}")
