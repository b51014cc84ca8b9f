"""Trains the estimators of the shutter and the defocus, on scenes whose exposure is known."""

import math
from collections.abc import Callable
from pathlib import Path

import cv2
import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch.deblur._blind import defocus, patches, shutter
from rbtorch.deblur._blind.tracks import track
from rbtorch.deblur._blur import convolve_space
from rbtorch.deblur._scenes import as_bytes, chance, log_uniform, pick, smooth_noise, uniform
from training.blind import scenes
from training.scenes import random_shake

_IN_FOCUS, _SOFT = 0.51, 0.43  # of the steepness
_FAINTEST = 0.9  # pixels; a narrower defocus is labelled neither way
_STILL_SIDE, _STILLS_A_TEXTURE = 288, 3

Example = tuple[Tensor, Tensor]  # features, and the probability of each class


def _bell(centres: Tensor, value: float, width: float) -> Tensor:
    return (-0.5 * ((centres - value) / width).square()).softmax(0)


def _defocus_label(width: float, disk_share: float) -> Tensor:
    if not width:
        return F.one_hot(torch.tensor(0), 1 + 2 * defocus.WIDTHS).float()
    widths = _bell(
        defocus.log_widths(torch.ones(())), math.log(min(width, defocus.MOST_WIDTH)), 0.05
    )
    return torch.cat([torch.zeros(1), (1 - disk_share) * widths, disk_share * widths])


def _steepness(frame: Tensor) -> float:
    return defocus.steepness(frame.clamp(min=0).mean(0, keepdim=True)).quantile(0.9).item()


def _is_in_focus(frame: Tensor) -> bool:
    """A picture that is soft already would teach that a defocus is none."""
    return _steepness(frame) > _IN_FOCUS


def clip_examples(path: Path) -> tuple[Example, list[Example]]:
    """One example for the shutter, and two for the defocus if the scene is in focus."""
    clip = load_file(path)
    luma, (share, width, disk_share) = (
        (clip["blurred"] / 255).mean(1, True),
        clip["truth"].tolist(),
    )
    features = torch.cat(shutter.shutter_features(luma, track(luma)))
    frames = [
        (defocus.defocus_features(luma[t]), _defocus_label(width, disk_share)) for t in (0, 4)
    ]
    label = _bell(shutter.candidates(luma), share, shutter.LABEL_WIDTH)
    return (features, label), frames * _is_in_focus(clip["sharp"][4] / 255)


def _softened(frame: Tensor) -> Tensor:
    """Soft as sharp footage often is: by its lens, by enlargement, or by a shake."""
    given = frame
    if chance(0.25):
        frame = scenes.defocused(frame, uniform(0.3, 0.65), False)
    elif chance(0.2):
        small = F.interpolate(frame, scale_factor=uniform(0.6, 0.9), mode="bicubic", antialias=True)
        frame = F.interpolate(small, frame.shape[2:], mode="bicubic")
    frame = frame if _steepness(frame[0]) > _SOFT else given
    if chance(0.15):
        kernel = random_shake()
        frame = convolve_space(
            F.pad(frame, [len(kernel) // 2] * 4, "reflect"), kernel / kernel.sum()
        )
    return frame


def _photographed(frame: Tensor, width: float, is_disk: bool) -> Tensor:
    """A real lens keeps some fine detail, and a real scene lies at many depths."""
    near, far = (scenes.defocused(frame, width * n, is_disk) for n in (1, uniform(1.2, 2)))
    if chance(0.4):
        depth = smooth_noise(1, frame.shape[-1], 3 + pick(12)) + 0.5
        return torch.lerp(near, far, depth.clamp(0, 1))
    return torch.lerp(near.lerp(far, uniform(0, 0.7)), frame, uniform(0.05, 0.4))


def _gaussian_width(sharp: Tensor, soft: Tensor) -> float:
    """Of the Gaussian that leaves slopes as steep: inverting a disk that has no zeros rings."""
    widths = torch.logspace(math.log10(0.5), math.log10(defocus.MOST_WIDTH), 48)
    rows, columns = patches.frequencies(sharp)
    squared = rows[:, None].square() + columns.square()
    before, after = (
        squared * patches.power(patches.to_spectra(x[0].mean(0, True))).sum((0, 1, 2))
        for x in (sharp, soft)
    )
    left = (before * torch.exp(-squared * widths[:, None, None].square())).sum((1, 2))
    return widths[(left - after.sum()).abs().argmin()].item()


def still_examples(pictures: list[Tensor]) -> list[Example]:
    """For the defocus: single pictures are far cheaper than clips."""
    linear, examples = chance(0.6), []
    image = scenes.texture(pictures, _STILL_SIDE, 0, linear)
    image = cv2.resize(image, (len(image) // 2,) * 2, interpolation=cv2.INTER_AREA)
    side = len(image) // 16 * 16
    sharp = torch.from_numpy(image[:side, :side, :3]).movedim(-1, 0)[None]
    if not _is_in_focus(sharp[0].clamp(0, 1) ** (1 / scenes.GAMMA if linear else 1)):
        return []
    for _ in range(_STILLS_A_TEXTURE):
        width, is_disk = (
            log_uniform(_FAINTEST, 12 if chance(0.2) else 4.5) * chance(0.6),
            bool(pick(2)),
        )
        frame = sharp if width and chance(0.5) else _softened(sharp)
        if width and chance(0.45):
            given, frame = frame, _photographed(frame, width, is_disk)
            width, is_disk = _gaussian_width(given, frame), False
            if width < _FAINTEST:
                continue
        elif width:
            frame = scenes.defocused(frame, width, is_disk)
        frame = scenes.developed(frame.clamp(0, 1) ** (1 / scenes.GAMMA if linear else 1))
        frame = as_bytes(frame) if pick(2) else scenes.compressed(as_bytes(frame))
        features = defocus.defocus_features((frame[0] / 255).mean(0, True))
        examples.append((features, _defocus_label(width, is_disk)))
    return examples


def _optimise(model: nn.Module, loss: Callable[[], Tensor], steps: int) -> None:
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    for step in range(steps):
        optimiser.param_groups[0]["lr"] = 4e-3 * min((step + 1) / 50, 1 - step / steps)
        optimiser.zero_grad()
        loss().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()


def train_shutter(model: shutter.ShutterEstimator, examples: list[Example], steps: int) -> None:
    examples = [example for example in examples if len(example[0])]

    def loss() -> Tensor:
        features, labels = zip(*(examples[pick(len(examples))] for _ in range(24)))
        subsets = [x[torch.randperm(len(x))[: round(log_uniform(3, 100))]] for x in features]
        counts, targets = torch.tensor([len(x) for x in subsets]), torch.stack(labels)
        each = model(torch.cat(subsets))
        totals = torch.stack([part.sum(0) for part in each.split(counts.tolist())])
        return F.cross_entropy(shutter.pooled_likelihood(totals, counts), targets)

    _optimise(model, loss, steps)


def train_defocus(model: defocus.DefocusEstimator, examples: list[Example], steps: int) -> None:
    features, labels = (torch.stack(field) for field in zip(*examples))

    def loss() -> Tensor:
        chosen = torch.randint(len(features), (64,))
        kept = torch.randperm(features.shape[1])[: 8 + pick(17)]
        return F.cross_entropy(model(features[chosen][:, kept]), labels[chosen])

    _optimise(model, loss, steps)
