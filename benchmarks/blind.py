"""The blind filter: what it gains on blur made from high-rate footage, and how long it takes."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

import rbtorch as rb
from benchmarks.common import Setting, race, time_and_memory

_FRAME = 7  # high-rate frames to one ordinary frame
# How many of those the shutter is open for, and whether light is recorded as by a camera.
EXPOSURES = {"full shutter": (7, False), "short shutter": (3, False), "camera": (5, True)}


def expose(high_rate: Tensor, open_for: int, as_camera: bool) -> tuple[Tensor, Tensor]:
    """The middle of each exposure is its truth. A camera adds light, noise and H.264."""
    frames = high_rate.unfold(0, _FRAME, _FRAME)
    lit = frames.narrow(-1, (_FRAME - open_for) // 2, open_for)
    if not as_camera:
        return frames[..., _FRAME // 2], (255 * lit.mean(-1)).round() / 255
    blurred = lit.pow(2.2).mean(-1).pow(1 / 2.2)
    noise = torch.randn(blurred.shape, generator=torch.Generator().manual_seed(0))
    with tempfile.TemporaryDirectory() as folder:
        rb.video.write(Path(folder) / "clip.mp4", blurred + 0.005 * noise, crf=20)
        return frames[..., _FRAME // 2], rb.video.read(Path(folder) / "clip.mp4").frames


def gains(setting: Setting, clips: dict[str, Tensor]) -> None:
    def gain(sharp: Tensor, blurred: Tensor, fast: bool) -> float:
        restored = rb.deblur.BlindDeblurrer(fast=fast).restore(blurred)
        return (rb.video.psnr(sharp, restored) - rb.video.psnr(sharp, blurred)).item()

    rows = []
    for name, exposure in EXPOSURES.items():
        pairs = [expose(clip, *exposure) for clip in clips.values()]
        each, fast = ([gain(*pair, fast) for pair in pairs] for fast in (False, True))
        figures = *each, statistics.mean(each), statistics.mean(fast)
        rows.append((name, *(f"{figure:+.2f}" for figure in figures)))
    setting.table("blind-gain", ("dB gained", *clips, "mean", "mean, `--fast`"), rows)


def fine_tuning(setting: Setting, clips: dict[str, Tensor]) -> None:
    """Tuned on the first two thirds of the first clip, and scored on the last third of each."""
    pairs = [torch.stack(expose(clip, *EXPOSURES["full shutter"])) for clip in clips.values()]
    seen, unseen = zip(*(pair.tensor_split([2 * pair.shape[1] // 3], 1) for pair in pairs))
    steps, shutter = (1, 1.0) if setting.tiny else (800, None)  # a tiny clip may show no blur
    shipped = rb.deblur.BlindDeblurrer(shutter=shutter)
    tuned = rb.deblur.finetune(shipped, *seen[0], steps=steps).filter
    rows = [
        (
            name,
            *(f"{rb.video.psnr(sharp, model.restore(blurred)):.2f}" for sharp, blurred in unseen),
        )
        for name, model in (("shipped", shipped), (f"{steps} steps", tuned))
    ]
    setting.table("blind-finetune", ("PSNR, dB", *clips), rows)


def speed(setting: Setting) -> None:
    """The shutter is given, so that no frame is passed over; its estimate is timed apart."""
    clip, rows = setting.frames(0, 32), []
    for fast in (False, True):
        told, blind = (rb.deblur.BlindDeblurrer(shutter=s, fast=fast) for s in (0.8, None))
        with_estimate, without = race(partial(blind.exposure, clip), partial(told.exposure, clip))
        seconds, memory = time_and_memory(partial(told.restore, clip))
        times = (f"{time / len(clip):.2f}" for time in (seconds, with_estimate - without))
        rows.append(("`--fast`" if fast else "default", *times, f"{memory / 1e6:.0f}"))
    header = "32 frames of 480p", "s a frame, shutter given", "more to estimate it", "MB added"
    setting.table("blind-speed", header, rows)


def run(setting: Setting) -> None:
    speed(setting)
    paths = setting.clips[:1] if setting.tiny else setting.high_rate
    if paths:
        count = _FRAME * (5 if setting.tiny else 12)
        names = (setting.plain(path.stem) for path in paths)
        clips = {n: rb.video.read(p, count=count).frames for n, p in zip(names, paths)}
        gains(setting, clips)
        fine_tuning(setting, clips)
