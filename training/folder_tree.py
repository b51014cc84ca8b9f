"""Train on a DAVIS or GoPro style tree. Run: python -m training.folder_tree CONFIG

Under torchrun, replace `python` by `torchrun --nproc-per-node N`.
"""

import os
from dataclasses import dataclass
from pathlib import Path

import torch
from torch import Tensor
from torch.utils.data import Dataset

import rbtorch as rb
from training.config import run
from training.layouts import count_frames


@dataclass
class Config:
    root: str
    output: str
    blur: str | None = None
    noise: float = 0.01
    validation_clips: int = 1
    frames: int = 4
    crop: int = 96
    steps: int = 2000
    batch_size: int = 1
    lr: float = 5e-4
    seed: int = 0
    device: str = "cpu"


class FolderClips(Dataset[tuple[Tensor, Tensor]]):
    """Random ``(sharp, blurred)`` crops, read from the disk when they are asked for.

    A clip's folder holds ``sharp/`` and ``blur/`` (GoPro), or frames that are blurred here (DAVIS).
    """

    def __init__(self, folders: list[Path], config: Config) -> None:
        self.config = config
        self.runs = [
            (folder, start)
            for folder in folders
            for start in range(count_frames(self.sharp_folder(folder)) - config.frames + 1)
        ]
        if not self.runs:
            raise ValueError(f"no clip of {config.frames} frames in {', '.join(map(str, folders))}")

    def sharp_folder(self, folder: Path) -> Path:
        return folder if self.config.blur else folder / "sharp"

    def __len__(self) -> int:
        return len(self.runs)

    def whole(self, index: int, seed: int = 0) -> tuple[Tensor, Tensor]:
        (folder, start), config = self.runs[index], self.config
        sharp = rb.video.read(self.sharp_folder(folder), start, config.frames).frames
        if config.blur:
            return sharp, rb.deblur.blur(sharp, config.blur, noise=config.noise, seed=seed)
        return sharp, rb.video.read(folder / "blur", start, config.frames).frames

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        pair = self.whole(index, seed=int(torch.randint(2**31, ())))
        return rb.deblur.PairCrops(*pair, frames=self.config.frames, size=self.config.crop)[0]


def train_on_tree(config: Config) -> None:
    """Train the uniform filter on many clips, and validate on clips that it never trains on."""
    folders = sorted(p for p in Path(config.root).iterdir() if p.is_dir() and p.name[0] != ".")
    split = len(folders) - config.validation_clips
    if not 0 < split < len(folders):
        raise ValueError(
            f"validation_clips must leave clips on both sides, but {config.root} has {len(folders)}"
        )
    if Path(config.output).exists():
        raise FileExistsError(f"{config.output} exists; choose another output")
    data = FolderClips(folders[:split], config)
    validation = [FolderClips([folder], config).whole(0) for folder in folders[split:]]
    if config.blur:
        model: rb.deblur.Filter = rb.deblur.Deblurrer(config.blur, noise=config.noise)
    else:
        model = rb.deblur.fit(*data.whole(0), method="uniform").filter
    device = f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if config.device == "cuda" else config.device
    checkpoint = Path(f"{config.output}.checkpoint")
    tuned, history = rb.deblur.train(
        model.to(device),
        data,
        validation,
        steps=config.steps,
        batch_size=config.batch_size,
        lr=config.lr,
        seed=config.seed,
        checkpoint=checkpoint,
        resume=checkpoint.exists(),
        progress=True,
    )
    if os.environ.get("RANK", "0") == "0":
        rb.deblur.save(tuned, config.output)
        checkpoint.unlink()
        best = max(record.psnr for record in history)
        print(f"PSNR on unseen clips: {history[0].psnr:.2f} dB at first, {best:.2f} dB trained")


if __name__ == "__main__":
    run(train_on_tree, Config)
