"""Your own prior in the unrolled solver, trained by a hand-written loop.

Run: python -m training.custom_prior CONFIG
"""

from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, RandomSampler
from tqdm import tqdm

import rbtorch as rb
from training.config import run


@dataclass
class Config:
    output: str
    clip: str | None = None
    blur: str = "motion:9,30"
    noise: float = 0.02
    width: int = 24
    steps: int = 300
    lr: float = 2e-3
    seed: int = 0


class Prior(nn.Module):
    """Its 12 channels are the estimate, its least-squares update, and two aligned neighbours."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.body = nn.Sequential(
            nn.Conv2d(9, width, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(width, width, 3, padding=1),
            nn.ReLU(),
        )
        self.tail = nn.Conv2d(width, 3, 3, padding=1, bias=False)
        nn.init.zeros_(self.tail.weight)  # it starts as the classical solver

    def forward(self, pictures: Tensor) -> Tensor:
        estimate = pictures[:, :3]
        differences = pictures[:, 3:] - estimate.repeat(1, 3, 1, 1)
        return estimate + self.tail(self.body(16 * differences)) / 16


def train_prior(config: Config) -> tuple[float, float]:
    """Train on the first frames of a clip, and score its last ones."""
    if Path(config.output).exists():
        raise FileExistsError(f"{config.output} exists; choose another output")
    torch.manual_seed(config.seed)
    sharp = rb.video.read(config.clip or rb.video.sample("carphone_pristine"), count=60).frames
    blurred = rb.deblur.blur(sharp, config.blur, noise=config.noise)
    model = rb.deblur.Deblurrer(config.blur, noise=config.noise, prior=Prior(config.width))

    def score() -> float:
        return rb.video.psnr(sharp[-4:], model.restore(blurred[-4:])).item()

    before = score()
    crops = rb.deblur.PairCrops(sharp[:-4], blurred[:-4], frames=3, size=(64, 64))
    sampler = RandomSampler(crops, replacement=True, num_samples=config.steps)
    optimiser = torch.optim.Adam(model.prior.parameters(), config.lr)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, config.steps)
    for target, crop in tqdm(DataLoader(crops, sampler=sampler), disable=None):
        model.zero_grad()
        (model(crop) - target).abs().mean().backward()
        optimiser.step()
        schedule.step()
    after = score()
    Path(config.output).parent.mkdir(parents=True, exist_ok=True)
    rb.deblur.save(model, config.output)
    print(f"PSNR on held-back frames: {before:.2f} dB untrained, {after:.2f} dB trained")
    return before, after


if __name__ == "__main__":
    run(train_prior, Config)
