"""Fine-tuning data for the blind filter: a pair's own frames, and its pictures shaken anew."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch._common.clips import mirrored
from rbtorch.deblur._batches import Pair, PreparedData, seeded
from rbtorch.deblur._blind.examples import Clip, analysed, example, random_crop, random_region
from rbtorch.deblur._blind.exposure import Exposure
from rbtorch.deblur._blind.model import BlindDeblurrer
from rbtorch.deblur._blind.patches import path_transfer
from rbtorch.deblur._blind.pyramid import half_size_share, padded
from rbtorch.deblur._blind.views import Views, defocus_transfer, opponent_to_rgb
from rbtorch.deblur._filter import Filter
from rbtorch.deblur._replay import replay_pictures
from rbtorch.deblur._scenes import as_bytes, chance, log_uniform, pick

_REGION, _CROP, _CROPS = (256, 320), 112, 4
_SHAKEN_CLIPS, _SHAKEN_FRAMES, _PATH_POINTS = 16, 5, 33
_MARGIN = 32
_REAL_SHARE = 0.6


def shaken(picture: Tensor, frames: int, speed: float, exposure: Exposure) -> Pair:
    """Film ``picture`` ``(3, H, W)`` with a trembling hand. The middle frame shows it unmoved.

    ``speed`` is in pixels a frame, and the fields of ``exposure`` are single values.
    """
    shutter, defocus, disk_share, noise = exposure
    knots = speed * (torch.randn(2, 1) + 0.7 * torch.randn(2, frames + 1))
    velocities = F.interpolate(knots[None], frames * _PATH_POINTS, mode="linear")[0]
    positions = (velocities.cumsum(1) / _PATH_POINTS).T.unflatten(0, (frames, -1))
    middle, reach = _PATH_POINTS // 2, int(shutter * _PATH_POINTS / 2)
    positions = positions - positions[frames // 2, middle]
    # Beyond its mirrored margin the picture wraps round, so a frame is one product of spectra.
    height, width = picture.shape[1:]
    wide = mirrored(mirrored(picture, 1, -_MARGIN, height + _MARGIN), 2, -_MARGIN, width + _MARGIN)
    rows = 2 * torch.pi * torch.fft.fftfreq(wide.shape[1])
    columns = 2 * torch.pi * torch.fft.rfftfreq(wide.shape[2])

    def filmed(paths: Tensor, lens: Tensor | float) -> Tensor:
        spectra = torch.fft.rfft2(wide) * (path_transfer(paths, rows, columns) * lens)[:, None]
        return torch.fft.irfft2(spectra, wide.shape[1:])[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN]

    lens = defocus_transfer(rows[:, None].square() + columns.square(), defocus, disk_share)
    blurred = filmed(positions[:, middle - reach : middle + reach + 1], lens)
    blurred = blurred + noise * torch.randn(blurred.shape)
    return filmed(positions[:, middle, None], 1).clamp(0, 1), blurred.clamp(0, 1)


def _shaken_clip(picture: Tensor, exposure: Exposure) -> Clip:
    region = random_region({"sharp": padded(picture[None])[0]}, _REGION)["sharp"]
    sharp, blurred = map(as_bytes, shaken(region, _SHAKEN_FRAMES, log_uniform(2, 14), exposure))
    return analysed(sharp, blurred, Exposure(*(x.repeat(_SHAKEN_FRAMES) for x in exposure)))


def _at_half_size(sharp: Tensor, blurred: Tensor, exposure: Exposure) -> Clip:
    sharp, blurred = (as_bytes(padded(F.avg_pool2d(clip, 2))) for clip in (sharp, blurred))
    halved = exposure._replace(defocus=exposure.defocus / 2, noise=exposure.noise / 2)
    return analysed(sharp, blurred, halved)


class _Combining(nn.Module):
    def __init__(self, model: BlindDeblurrer) -> None:
        super().__init__()
        self.combiner = model.combiner

    def forward(self, frame: Tensor, *views: Tensor) -> Tensor:
        change = self.combiner(Views(*(view.flatten(0, 1) for view in views)))
        return frame + change.reshape(frame.shape)


class BlindCrops(PreparedData):
    """The motion is found once, in whole frames, since a crop is too small to show it."""

    def __init__(self, model: BlindDeblurrer, pairs: Sequence[Pair]) -> None:
        self.device, self.real, self.shaken = pairs[0][0].device, [], []
        at_working_size = copy.copy(model)
        at_working_size.fast = False
        for number, pair in enumerate(pairs):
            sharp, blurred = (F.avg_pool2d(clip.float().cpu(), 1 + model.fast) for clip in pair)
            exposure = Exposure(*(x.float().cpu() for x in at_working_size.exposure(blurred)))
            frames = (exposure.shutter + exposure.defocus).nonzero()[:, 0].tolist()
            if not frames:
                continue
            clip = analysed(as_bytes(padded(sharp)), as_bytes(padded(blurred)), exposure)
            paths, size = clip["paths"].float(), sharp.shape[-2:]
            shares = [half_size_share(paths[frame], size).mean().item() for frame in frames]
            half = _at_half_size(sharp, blurred, exposure) if any(shares) else clip
            self.real += [(clip, half, frame, share) for frame, share in zip(frames, shares)]
            pictures = replay_pictures(sharp)
            with seeded(number, "shaken"):
                for _ in range(-(-_SHAKEN_CLIPS // len(pairs))):
                    like = frames[pick(len(frames))]
                    self.shaken.append(
                        _shaken_clip(
                            pictures[pick(len(pictures))], Exposure(*(x[like] for x in exposure))
                        )
                    )
        if not self.real:
            raise ValueError(
                "the blind filter finds no blur in the pair, so it has nothing to learn"
            )
        clips = [half for _, half, *_ in self.real] + self.shaken
        self.side = min(_CROP, *(min(clip["sharp"].shape[-2:]) for clip in clips))

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, index: int) -> tuple[Tensor, ...]:
        """Several crops of one frame: sharp, blurred, and each view."""
        clip, half, frame, share = self.real[index]
        if share and chance(share):  # each size as often as the filter uses it
            clip = half
        if not chance(_REAL_SHARE):
            clip, frame = self.shaken[pick(len(self.shaken))], pick(_SHAKEN_FRAMES)
        views, target = example(
            random_region(clip, _REGION), frame, augment=True, device=self.device
        )
        crops = [random_crop(views, target, self.side) for _ in range(_CROPS)]
        *fields, targets = map(torch.stack, zip(*crops))
        blurred = opponent_to_rgb(fields[0])
        return blurred + targets, blurred, *fields

    def network(self, filter: Filter) -> nn.Module:
        assert isinstance(filter, BlindDeblurrer)
        return _Combining(filter)
