"""The RB U-Net that weighs the candidate corrections, pixel by pixel, and adds its own."""

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk
from rbtorch._kernels.devices import interpolate
from rbtorch.deblur._blind.restoration.candidates import Views, opponent_to_rgb
from rbtorch.deblur._blind.restoration.u_net import UNet, detail, local_contrast, to_rb
from rbtorch.motion._warp import resize

_WIDTHS = (12, 20, 32, 48)  # RB channels at a half, a quarter, an eighth and a sixteenth
_INPUTS, _COARSE_INPUTS = 16, 5
# Weights of the fine, medium luma, medium chroma, linear-light and coarse candidates; a correction.
_OUTPUTS = (4, 5, 5, 3, 6, 12, 1)


def _roughness(planes: Tensor) -> Tensor:
    """Total variation within each 2 × 2 block, which ringing raises."""
    a, b, c, d = (planes[..., y::2, x::2] for y in (0, 1) for x in (0, 1))
    return (a - d).abs() + (b - c).abs()


def _inputs(views: Views, contrast: Tensor) -> list[Tensor]:
    frame, fine, medium, _, features = views
    return [
        F.pixel_unshuffle(detail(frame), 2) / contrast,
        F.pixel_unshuffle(fine, 2) / (contrast / 2),
        medium / (contrast / 2),
        _roughness(frame[:, :1] + fine[:, :3]) / contrast,
        features,
        4 * shrunk(frame[:, :1], 2) - 2,
        contrast.log() + 3,
    ]


def _coarse_inputs(views: Views, contrast: Tensor) -> list[Tensor]:
    return [0.5 * views.coarse / shrunk(contrast, 2), shrunk(views.features[:, :2], 2)]


class Combiner(UNet):
    """Maps :class:`Views` of a batch of frames to their change in RGB, at first zero."""

    def __init__(self) -> None:
        super().__init__(_INPUTS, _WIDTHS, sum(_OUTPUTS) // 4, _COARSE_INPUTS)

    def forward(self, views: Views) -> Tensor:
        frame, fine, medium, coarse, features = views
        full, half = frame.shape[-2:], medium.shape[-2:]
        contrast = local_contrast(frame, fine[:, 1:2])
        # No name holds the inputs, which are the largest tensors of all.
        outputs = self.outputs(
            self.head(to_rb(_inputs(views, contrast))), _coarse_inputs(views, contrast)
        )
        outputs = outputs * (0.25 * features[:, :1])
        of_fine, of_luma, of_chroma, of_light, of_coarse, own, _ = outputs.split(_OUTPUTS, 1)

        coloured, in_light = medium[:, :15].unflatten(1, (5, 3)), medium[:, 15:]
        luma = (coloured[:, :, 0] * of_luma).sum(1) + (in_light * of_light).sum(1)
        chroma = (coloured[:, :, 1:] * of_chroma[:, :, None]).sum(1)
        taps = (coarse.unflatten(1, (-1, 3)) * shrunk(of_coarse, 2)[:, :, None]).sum(1)
        smooth = torch.cat([luma[:, None], chroma], 1) + 0.3 * resize(taps, half)
        change = interpolate(smooth, full, mode="bicubic") + F.pixel_shuffle(own * contrast, 2)
        return opponent_to_rgb(change) + (fine * resize(of_fine, full)).sum(1, keepdim=True)
