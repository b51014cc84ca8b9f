"""Real, quaternion and RB networks side by side. Run: python -m training.algebras CONFIG"""

import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

import rbtorch as rb
from training.algebras.networks import network
from training.algebras.tasks import TASKS, Pictures

Spoil = Callable[[Tensor], Tensor]

ALGEBRAS = "RB", "quaternion", "real", "wide real"
_TIMED_STEPS, _TEST_FRAMES, _TEST_HEIGHT = 40, 2, 240


@dataclass
class Config:
    """``test`` is a folder of clips or pictures; without it, the sample clips are scored."""

    pictures: str
    test: str | None = None
    width: int = 8
    depth: int = 6
    crop: int = 48
    batch_size: int = 8
    steps: int = 1500
    lr: float = 3e-3
    seeds: int = 3


def _test_frames(folder: str | None) -> list[Tensor]:
    """Shrunk, which hides a codec's errors and its halved chroma."""
    samples = map(rb.video.sample, ("bikes", "bigbuckbunny"))
    paths = [p for p in sorted(Path(folder).iterdir()) if p.name[0] != "."] if folder else samples
    clips = (rb.video.read(path, count=_TEST_FRAMES).frames for path in paths)
    return [F.avg_pool2d(clip, max(1, round(clip.shape[-2] / _TEST_HEIGHT))) for clip in clips]


def _step(model: nn.Module, optimiser: torch.optim.Optimizer, clean: Tensor, spoil: Spoil) -> None:
    optimiser.zero_grad()
    F.mse_loss(model(spoil(clean)), clean).log().backward()
    nn.utils.clip_grad_norm_(model.parameters(), 1.0)
    optimiser.step()


def _step_times(config: Config) -> dict[str, float]:
    """Timed in turns, so that a busy machine slows all alike."""
    models = {name: network(name, config.width, config.depth) for name in ALGEBRAS}
    optimisers = {name: torch.optim.Adam(model.parameters()) for name, model in models.items()}
    batch = torch.rand(config.batch_size, 3, config.crop, config.crop)
    times: dict[str, list[float]] = {name: [] for name in ALGEBRAS}
    for _ in range(min(_TIMED_STEPS, config.steps)):
        for name, model in models.items():
            start = time.perf_counter()
            _step(model, optimisers[name], batch, TASKS["denoising"])
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def _train(model: nn.Module, pictures: Pictures, spoil: Spoil, steps: int, config: Config) -> None:
    sampler = RandomSampler(pictures, replacement=True, num_samples=steps * config.batch_size)
    optimiser = torch.optim.Adam(model.parameters())
    loader = DataLoader(pictures, config.batch_size, sampler=sampler)
    for step, (clean, _) in enumerate(tqdm(loader, disable=None, leave=False)):
        optimiser.param_groups[0]["lr"] = config.lr * min((step + 1) / 50, 1 - step / steps)
        _step(model, optimiser, clean, spoil)


@torch.no_grad()
def _score(model: nn.Module, clips: list[Tensor], spoil: Spoil) -> float:
    torch.manual_seed(0)
    return statistics.mean(rb.video.psnr(x, model(spoil(x)).clamp(0, 1)).item() for x in clips)


def compare_algebras(config: Config) -> list[list[str]]:
    """Train each network for as many steps as the RB one, and for as long; print a table."""
    pictures, clips = Pictures(config.pictures, config.crop), _test_frames(config.test)
    times = _step_times(config)
    runs = [(name, config.steps) for name in ALGEBRAS[:3]]
    runs += [
        (name, max(1, round(config.steps * times["RB"] / times[name]))) for name in ALGEBRAS[1:]
    ]
    rows: list[list[str]] = []

    def report(*cells: str) -> None:
        rows.append(list(cells))
        print("|", " | ".join(cells), "|", flush=True)

    report("network", "parameters", "steps", "time", *TASKS)
    report(*["---"] * len(rows[0]))
    report("none", "", "", "", *(f"{_score(nn.Identity(), clips, s):.2f}" for s in TASKS.values()))
    for name, steps in runs:
        cells = []
        for spoil in TASKS.values():
            scores = []
            for seed in range(config.seeds):
                torch.manual_seed(seed)
                model = network(name, config.width, config.depth)
                _train(model, pictures, spoil, steps, config)
                scores.append(_score(model, clips, spoil))
            cells.append(f"{statistics.mean(scores):.2f} ({min(scores):.2f} to {max(scores):.2f})")
        count = sum(parameter.numel() for parameter in model.parameters())
        share = steps * times[name] / (config.steps * times["RB"])
        report(name, f"{count:,}", f"{steps:,}", f"{share:.2f}", *cells)
    return rows
