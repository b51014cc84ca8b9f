"""The second pass: each restored frame takes detail from the restored frames around it.

Their blurs lost other frequencies than its own, and their noise is other noise. Only once they are
restored can they be aligned finely enough for that.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk, window_means
from rbtorch._restoring.tiling import Tile, whole
from rbtorch.deblur._blind.analysis.paths import streaks
from rbtorch.deblur._blind.grids import FLOW_CELL, PATH_CELL, REACH, brightness_ratio, length
from rbtorch.deblur._blind.restoration.candidates import FrameBlur
from rbtorch.deblur._blind.restoration.tiles import followed
from rbtorch.deblur._blind.restoration.u_net import UNet, detail, local_contrast, to_rb
from rbtorch.motion import warp
from rbtorch.motion._lucas_kanade import FlowRefiner
from rbtorch.motion._warp import resize

OFFSETS = tuple(sign * n for n in range(1, REACH + 1) for sign in (1, -1))
_WIDTHS, _INPUTS, _COARSE_INPUTS = (8, 12, 16), 7, 6  # RB channels
# Weights of each neighbour, of its coarser half, and of the first pass's change; a correction.
_OUTPUTS = (len(OFFSETS), len(OFFSETS), 1, 4, 3)
_REFERENCE_NOISE = 0.005


class Neighbours(NamedTuple):
    """In the order of ``OFFSETS``. A batch has one more dimension in front.

    Attributes:
        luma: ``(4, H, W)``: their first passes, aligned.
        seen: ``(4, H / 4, W / 4)``: 1 where they show the place, and 0 where they do not.
        streaks: ``(5, 2, H / 8, W / 8)``, of the frame itself and then of them.
    """

    luma: Tensor
    seen: Tensor
    streaks: Tensor


def _aligned(luma: Tensor, others: list[Tensor | None], flows: Tensor) -> tuple[Tensor, Tensor]:
    """The first two fields of :class:`Neighbours`, from lumas ``(1, 1, H, W)`` and rough flows."""
    height, width = luma.shape[2:]
    coarse, fine = FlowRefiner(shrunk(luma, 2), FLOW_CELL // 2), FlowRefiner(luma, FLOW_CELL)
    x, y = ((torch.arange(n).to(luma) + 0.5) * FLOW_CELL for n in flows.shape[:1:-1])
    found = []
    for other, flow in zip(others, flows.split(1)):
        if other is None:
            found.append((luma.detach(), torch.zeros_like(flow[:, :1]).detach()))
            continue
        small = shrunk(other, 2)
        ratio = brightness_ratio(coarse.reference, coarse.moved(small, flow.detach() / 2))
        flow = fine(ratio * other, 2 * coarse(ratio * small, flow / 2, steps=2))
        across, down = x + flow[:, :1].detach(), y[:, None] + flow[:, 1:].detach()
        inside = (across > 1) & (across < width - 1) & (down > 1) & (down < height - 1)
        found.append(
            (warp(ratio * other, resize(flow, (height, width)), "bicubic"), inside.to(luma))
        )
    moved, seen = (torch.cat(field, 1)[0] for field in zip(*found))
    return moved, seen


def neighbours_of(
    first_pass: Callable[[int], tuple[Tensor, FrameBlur]], frame: int, tile: Tile | None = None
) -> Neighbours:
    """``first_pass`` gives the luma and the blur of any frame of the same shot."""
    luma, own = first_pass(frame)
    tile = tile or whole(luma.shape[2:], luma)
    lines = streaks(own.paths[0, ..., *tile.cells(PATH_CELL)])
    found: dict[int, tuple[Tensor | None, Tensor, Tensor]] = {}
    for direction, sign in enumerate((1, -1)):
        blur, flow, is_linked = own, torch.zeros_like(own.flows[:1]), True
        for offset in range(sign, sign * (REACH + 1), sign):
            found[offset] = None, flow[0, :, *tile.cells(FLOW_CELL)], lines
            if is_linked := is_linked and bool(blur.linked[direction]):
                flow = flow + warp(blur.flows[direction, None], flow / FLOW_CELL)
                other, blur = first_pass(frame + offset)
                place, to_place = followed(tile, flow[0])
                paths = blur.paths[0, ..., *place.cells(PATH_CELL)]
                found[offset] = other[..., *place.area], to_place, streaks(paths)
    others, flows, their_lines = zip(*(found[offset] for offset in OFFSETS))
    aligned = _aligned(luma[..., *tile.area], [*others], torch.stack(flows))
    return Neighbours(*aligned, torch.stack([lines, *their_lines]))


def _asinh(x: Tensor) -> Tensor:
    """Torch's own is not vectorised on the CPU."""
    sign = x.new_ones(()).copysign(x.detach())
    return torch.addcmul((x * x).add_(1).sqrt_(), sign, x).log_().mul_(sign)


def _coarse_inputs(neighbours: Neighbours, constants: Tensor) -> list[Tensor]:
    extent = length(neighbours.streaks)
    (x, y), strength = (neighbours.streaks / (extent + 0.1)).split(1, 2), extent.log1p() / 2
    blurs = torch.cat([strength, strength * (x * x - y * y), strength * 2 * x * y], 1)[:, :, 0]
    seen = neighbours.seen
    spare = constants.new_zeros(len(constants), 3)
    constants = torch.cat([constants, spare], 1)[..., None, None].expand(-1, -1, *seen.shape[2:])
    return [resize(blurs, seen.shape[2:]), seen, constants]


class Fusion(UNet):
    """Gives what to add to the first pass's luma, at first zero."""

    def __init__(self) -> None:
        super().__init__(_INPUTS, _WIDTHS, sum(_OUTPUTS) // 4, _COARSE_INPUTS)

    def forward(
        self, luma: Tensor, change: Tensor, neighbours: Neighbours, noise: Tensor, defocus: Tensor
    ) -> Tensor:
        """``luma`` ``(N, 1, H, W)`` holds the first pass's ``change`` already."""
        full, contrast = luma.shape[2:], local_contrast(luma, change)
        differences = (neighbours.luma - luma) * resize(neighbours.seen, full)
        nearby = F.max_pool2d(length(neighbours.streaks[:, 0]), 5, 1, 2)
        presence = 1 - torch.exp(-4 * (nearby.square() + defocus.view(-1, 1, 1, 1).square()))
        presence = resize(presence, contrast.shape[2:])
        planes = F.pixel_unshuffle(torch.cat([detail(luma), 2 * change, 2 * differences], 1), 2)
        halved = shrunk(differences, 2)
        disagreement = window_means(F.pad(halved.square().mean(1, True), [1] * 4), 3) / contrast**2
        others = [4 * shrunk(luma, 2) - 2, contrast.log() + 3, presence, disagreement.log1p()]
        constants = torch.stack([(noise / _REFERENCE_NOISE).log1p(), defocus / 2], 1)
        outputs = self.outputs(
            self.head(to_rb([_asinh(planes / contrast), *others])),
            _coarse_inputs(neighbours, constants),
        )
        of_fine, of_coarse, of_change, own, _ = (outputs * (0.25 * presence)).split(_OUTPUTS, 1)
        shares = resize(torch.cat([of_fine, of_change], 1), full)
        fine = (torch.cat([differences, change], 1) * shares).sum(1, keepdim=True)
        coarse = resize((halved * of_coarse).sum(1, keepdim=True), full)
        return fine + coarse + F.pixel_shuffle(own * contrast, 2)
