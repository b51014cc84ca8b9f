"""RB layers inside an ordinary CNN. Run: python -m training.mixed_cnn CONFIG"""

from dataclasses import dataclass

import torch
from torch import nn
from tqdm import trange

import rbtorch as rb
from training.config import run


@dataclass
class Config:
    clip: str | None = None
    width: int = 8
    noise: float = 0.08
    steps: int = 300
    lr: float = 3e-3
    seed: int = 0


def network(width: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(3, 3 * width, 3, padding=1),
        rb.nn.FromRGB(keepdim=True),  # three real channels become one RB channel
        rb.nn.ReLU(),
        rb.nn.Conv2d(width, width, 3, padding=1),
        rb.nn.ReLU(),
        rb.nn.Conv2d(width, width, 3, padding=1),
        rb.nn.ToRGB(keepdim=True),
        nn.Conv2d(3 * width, 3, 3, padding=1),
    )


def train_denoiser(config: Config) -> tuple[float, float]:
    """Learn to remove noise from the first frames of a clip, and score its last ones."""
    torch.manual_seed(config.seed)
    frames = rb.video.read(config.clip or rb.video.sample("carphone_pristine"), count=100).frames
    seen, unseen = frames.chunk(2)
    model = network(config.width)
    optimiser = torch.optim.Adam(model.parameters(), config.lr)
    for _ in trange(config.steps, disable=None):
        top, left = (int(torch.randint(max(1, side - 48), ())) for side in seen.shape[-2:])
        clean = seen[torch.randint(len(seen), (8,)), :, top : top + 48, left : left + 48]
        noise = config.noise * torch.randn_like(clean)
        optimiser.zero_grad()
        (model(clean + noise - 0.5) - noise).square().mean().backward()
        optimiser.step()
    clean = unseen[-4:]
    noisy = clean + config.noise * torch.randn_like(clean)
    with torch.no_grad():
        before, after = (
            rb.video.psnr(clean, x).item() for x in (noisy, noisy - model(noisy - 0.5))
        )
    print(f"PSNR on unseen frames: {before:.2f} dB noisy, {after:.2f} dB denoised")
    return before, after


if __name__ == "__main__":
    run(train_denoiser, Config)
