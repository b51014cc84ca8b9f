"""Clean pictures through torchvision, and the two ways in which they are spoiled."""

from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional as F
from torchvision.datasets import ImageFolder
from torchvision.datasets.folder import default_loader
from torchvision.transforms import v2

NOISE = 25 / 255


class Pictures(ImageFolder):
    """Random crops of every picture under a folder. The pictures stay in memory, as bytes."""

    def __init__(self, root: str, crop: int) -> None:
        steps = (
            v2.RandomCrop(crop, pad_if_needed=True, padding_mode="edge"),
            v2.RandomHorizontalFlip(),
        )
        transform = v2.Compose([*steps, v2.ToDtype(torch.float32, scale=True), v2.ToPureTensor()])
        load = cache(lambda path: v2.functional.to_image(default_loader(path)))
        super().__init__(root, transform, loader=load)

    def find_classes(self, directory: str | Path) -> tuple[list[str], dict[str, int]]:
        return ["."], {".": 0}


def noisy(pictures: Tensor) -> Tensor:
    return pictures + NOISE * torch.randn_like(pictures)


def mosaicked(pictures: Tensor) -> Tensor:
    """An RGGB Bayer pattern, filled in bilinearly."""
    known = torch.zeros_like(pictures[:1])
    for channel, row, column in ((0, 0, 0), (1, 0, 1), (1, 1, 0), (2, 1, 1)):
        known[:, channel, row::2, column::2] = 1
    taps = pictures.new_tensor([1, 2, 1])
    kernel = taps.outer(taps).expand(3, 1, 3, 3)
    total, weight = (F.conv2d(x, kernel, padding=1, groups=3) for x in (pictures * known, known))
    return torch.where(known > 0, pictures, total / weight)


TASKS = {"denoising": noisy, "demosaicking": mosaicked}
