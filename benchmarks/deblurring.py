"""The uniform filter under several blurs, fitted to one clip and scored on another."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import safetensors.torch
from torch import Tensor, nn

import rbtorch as rb
from benchmarks.common import Setting, timed
from rbtorch.deblur import Deblurrer
from training.real_prior import RealPrior

# A blur, the noise, and x264's constant rate factor if the blurred clip is compressed.
CONDITIONS = [
    ("gaussian:2", 0.01, None),
    ("motion:15,30", 0.01, None),
    ("disk:4", 0.01, None),
    ("temporal:3", 0.01, None),
    ("motion:15,30", 0.0, None),
    ("motion:15,30", 0.03, None),
    ("motion:15,30", 0.0, 23),
]
_MARGIN = 8


def shoot(scene: Tensor, spec: str, noise: float, crf: int | None) -> tuple[Tensor, Tensor]:
    """Blurred before it is cropped, so that the borders and ends hold light from outside."""
    inside = slice(1, -1), ..., slice(_MARGIN, -_MARGIN), slice(_MARGIN, -_MARGIN)
    blurred = (255 * rb.deblur.blur(scene, spec, noise=noise)[inside]).round() / 255
    if crf is not None:
        with tempfile.TemporaryDirectory() as folder:
            rb.video.write(Path(folder) / "clip.mp4", blurred, crf=crf)
            blurred = rb.video.read(Path(folder) / "clip.mp4").frames
    return scene[inside], blurred


def _scene(setting: Setting, which: int, frames: int) -> Tensor:
    scene = setting.frames(which, frames)
    return scene if setting.tiny else scene[..., 100:372, 220:620]


def _psnr(model: rb.deblur.Filter, sharp: Tensor, blurred: Tensor) -> str:
    return f"{rb.video.psnr(sharp, model.restore(blurred)):.2f}"


def _fitted(sharp: Tensor, blurred: Tensor) -> rb.deblur.Filter:
    return rb.deblur.fit(sharp, blurred, method="uniform").filter


def conditions(setting: Setting) -> None:
    seen, unseen, rows = _scene(setting, 0, 22), _scene(setting, 1, 10), []
    for condition in CONDITIONS[-1:] if setting.tiny else CONDITIONS:
        fitted, test = _fitted(*shoot(seen, *condition)), shoot(unseen, *condition)
        classical = Deblurrer(fitted.blur, noise=fitted.noise, pretrained=False)
        scores = [_psnr(model, *test) for model in (classical, fitted, Deblurrer(condition[0]))]
        name = f"`{condition[0]}`, {condition[1]:.0%} noise" + ", H.264" * bool(condition[2])
        rows.append((name, f"{rb.video.psnr(*test):.2f}", *scores))
    heading = "blur", "blurred", "`fit`, classical steps only", "`fit`", "`deblur --blur`"
    setting.table("deblur-conditions", heading, rows)


def fine_tuning(setting: Setting) -> None:
    condition = CONDITIONS[1]
    pair = shoot(setting.frames(0, 34), *condition)
    test = shoot(_scene(setting, 1, 10), *condition)
    steps, fitted = 1 if setting.tiny else 500, _fitted(*pair)
    tuned, history = rb.deblur.finetune(fitted, *pair, steps=steps)
    best = max(record.psnr for record in history)
    rows = [
        ("fitted", f"{history[0].psnr:.2f}", _psnr(fitted, *test), ""),
        (f"{steps} steps", f"{best:.2f}", _psnr(tuned, *test), f"{history[-1].seconds:.0f}"),
    ]
    setting.table("deblur-finetune", ("filter", "held-back frames", "unseen clip", "s"), rows)


def speed(setting: Setting) -> None:
    """Whole commands on folders of frames, with the import of torch."""

    def command(line: str, folder: str) -> float:
        words = [sys.executable, "-m", "rbtorch", *line.split(), "--force"]
        return timed(lambda: subprocess.run(words, cwd=folder, check=True, capture_output=True))

    scene, rows = setting.frames(0, 34, (480 + 2 * _MARGIN, 854 + 2 * _MARGIN)), []
    for condition in CONDITIONS[1:2] if setting.tiny else CONDITIONS[1:4:2]:
        with tempfile.TemporaryDirectory() as folder:
            for name, clip in zip(("sharp", "blurred"), shoot(scene, *condition)):
                rb.video.write(Path(folder) / name, clip)
            fitting = command("fit sharp blurred -o f.safetensors", folder)
            each = command("deblur blurred out --filter f.safetensors", folder) / (len(scene) - 2)
        rows.append((f"`{condition[0]}`", f"{fitting:.1f}", f"{each:.2f}"))
    setting.table("deblur-speed", ("32 frames of 480p", "`fit`, s", "`deblur`, s a frame"), rows)


def ablation(setting: Setting, paths: list[Path]) -> None:
    rows = []
    for name, path in zip(("RB", "real"), paths):
        model = Deblurrer("disk:1", noise=0.01, pretrained=False)
        if name == "real":
            model.priors = nn.ModuleList(RealPrior() for _ in model.priors)
        model.load_state_dict({**model.state_dict(), **safetensors.torch.load_file(path)})
        rows.append([name, f"{sum(p.numel() for p in model.priors.parameters()):,}"])
        for condition in CONDITIONS[:4]:
            model.blur = rb.deblur.Blur.from_spec(condition[0])
            rows[-1].append(_psnr(model, *shoot(_scene(setting, 1, 10), *condition)))
    blurs = [f"`{condition[0]}`" for condition in CONDITIONS[:4]]
    setting.table("deblur-ablation", ("prior", "parameters", *blurs), rows)


def run(setting: Setting) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "the filter does not help")  # the tables show it
        conditions(setting)
        fine_tuning(setting)
        speed(setting)
        if setting.ablation:
            ablation(setting, setting.ablation)
