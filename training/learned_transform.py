"""Unrolled completion with learned transforms. Run: python -m training.learned_transform CONFIG"""

from dataclasses import dataclass

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from tqdm import trange

import rbtorch as rb
from training.config import run

_TEST_TILES = 64


@dataclass
class Config:
    """Without ``train`` and ``test``, the sample clips are used."""

    train: str | None = None
    test: str | None = None
    known: float = 0.2
    frames: int = 8
    tile: int = 24
    stages: int = 8
    steps: int = 600
    batch_size: int = 4
    lr: float = 0.02
    seed: int = 0


class UnrolledCompletion(nn.Module):
    """Each stage thresholds singular values, puts back what is known, and adds momentum."""

    def __init__(self, config: Config, start: str, learned: bool) -> None:
        super().__init__()
        self.log_thresholds = nn.Parameter(torch.linspace(0, -3, config.stages))
        self.momenta = nn.Parameter(torch.full((config.stages,), 0.5))
        self.transforms = nn.ModuleList(
            rb.nn.UnitaryTransform(config.frames, start) for _ in range(config.stages)
        ).requires_grad_(learned)

    def forward(self, video: Tensor, known: Tensor) -> Tensor:
        def total(x: Tensor) -> Tensor:
            return x.sum((-4, -2, -1), keepdim=True)

        mean = total(video * known) / total(known).clamp(min=1)
        estimate = ahead = data = (video - mean) * known
        for threshold, momentum, transform in zip(
            self.log_thresholds.exp(), self.momenta, self.transforms
        ):
            shrunk = rb.linalg.svt(
                rb.from_rgb(ahead, embedding="luma"), threshold, transform=transform
            )
            previous, estimate = (
                estimate,
                torch.where(known, data, rb.to_rgb(shrunk, embedding="luma")),
            )
            ahead = estimate + momentum * (estimate - previous)
        return estimate + mean


def _clip(path: str | None, sample: str) -> Tensor:
    chunks = rb.video.read_chunks(path or rb.video.sample(sample), 8, count=240)
    return torch.cat([F.avg_pool2d(x, max(1, x.shape[-2] // 240)) for x in chunks])


def _tiles(clip: Tensor, count: int, config: Config) -> tuple[Tensor, Tensor]:
    """Random blocks of the clip, and which of their pixels are known."""
    shape = config.frames, 3, config.tile, config.tile
    if any(side < wanted for side, wanted in zip(clip.shape, shape)):
        raise ValueError(f"a clip of shape {tuple(clip.shape)} holds no block of {shape}")
    tiles = []
    for _ in range(count):
        starts = (int(torch.randint(side - n + 1, ())) for side, n in zip(clip.shape, shape))
        tiles.append(clip[tuple(slice(start, start + n) for start, n in zip(starts, shape))])
    return torch.stack(tiles), torch.rand(count, config.frames, 1, *shape[2:]) < config.known


def _train(model: UnrolledCompletion, clip: Tensor, config: Config) -> None:
    optimiser = torch.optim.Adam(
        [
            {"params": [model.log_thresholds, model.momenta]},
            {"params": model.transforms.parameters(), "lr": config.lr / 4},
        ],
        config.lr,
    )
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config.steps)
    for _ in trange(config.steps, disable=None, leave=False):
        tiles, known = _tiles(clip, config.batch_size, config)
        errors = (model(tiles, known) - tiles).square().flatten(1).mean(1)
        optimiser.zero_grad()
        (errors + 1e-4).log().mean().backward()
        optimiser.step()
        schedule.step()


def compare_transforms(config: Config) -> dict[str, float]:
    """Train one network with fixed and with learned transforms, and score an unseen clip."""
    seen, unseen = _clip(config.train, "bikes"), _clip(config.test, "carphone_pristine")
    torch.manual_seed(0)
    tiles, known = _tiles(unseen, _TEST_TILES, config)
    scores = {}
    for start, learned in (("dft", False), ("dct", False), ("dft", True), ("dct", True)):
        torch.manual_seed(config.seed)
        model = UnrolledCompletion(config, start, learned)
        _train(model, seen, config)
        name = f"learned from the {start.upper()}" if learned else start.upper()
        with torch.no_grad():
            scores[name] = rb.video.psnr(tiles, model(tiles, known).clamp(0, 1)).mean().item()
        print(f"{name}: {scores[name]:.2f} dB on the unseen clip", flush=True)
    return scores


if __name__ == "__main__":
    run(compare_transforms, Config)
