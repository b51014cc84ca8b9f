"""Fit a filter to one pair and fine-tune it. Run: python -m training.finetune_filter CONFIG"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import rbtorch as rb
from training.config import run


@dataclass
class Config:
    sharp: str
    blurred: str
    output: str
    method: str = "default"
    ridge: float = 0.0
    count: int = 64
    steps: int = 1000
    lr: float = 5e-4
    seed: int = 0
    device: str = "cpu"


def finetune_filter(config: Config) -> None:
    """Fit the default or the paper's filter in closed form, then improve it by autograd."""
    if Path(config.output).exists():
        raise FileExistsError(f"{config.output} exists; choose another output")
    sharp, blurred = (
        rb.video.read(path, count=config.count).frames.to(config.device)
        for path in (config.sharp, config.blurred)
    )
    method: Any = config.method
    fitted = rb.deblur.fit(sharp, blurred, method=method, ridge=config.ridge).filter
    tuned, history = rb.deblur.finetune(
        fitted, sharp, blurred, steps=config.steps, lr=config.lr, seed=config.seed, progress=True
    )
    rb.deblur.save(tuned, config.output)
    best = max(record.psnr for record in history)
    print(f"PSNR on held-back frames: {history[0].psnr:.2f} dB fitted, {best:.2f} dB fine-tuned")


if __name__ == "__main__":
    run(finetune_filter, Config)
