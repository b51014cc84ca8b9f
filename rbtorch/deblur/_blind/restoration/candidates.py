"""Candidate corrections of one frame, and the features from which the network weighs them.

The main candidates are least-squares solutions. Within a patch the blur is uniform, so for the
frame and its aligned neighbours ``y_j`` with blurs ``k_j`` the Fourier transform gives the ``x``
that minimises ``Σ c_j ‖k_j ∗ x − y_j‖² + ‖r ∗ (x − y)‖²`` in closed form.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk
from rbtorch._restoring.solvers import squared_magnitude
from rbtorch.color import luma_chroma_basis
from rbtorch.deblur._blind import patches
from rbtorch.deblur._blind.analysis.paths import streaks
from rbtorch.deblur._blind.grids import (
    FLOW_CELL,
    PATH_CELL,
    brightness_ratio,
    length,
)
from rbtorch.deblur._physics.blur import GAMMA
from rbtorch.deblur._physics.fourier import defocus_transfer, path_transfer
from rbtorch.motion import warp
from rbtorch.motion._warp import resize

_OPPONENT = luma_chroma_basis(1 / 3)  # so luma is the mean of the colours
# The ridge against noise, and the path's relative variance: for the frame alone, then with its
# neighbours at a weak and a strong setting.
_RIDGES = ((0.004, 0.03), (0.001, 0.005), (0.015, 0.15))
_REFERENCE_NOISE = 0.005
_BLACK_LEVEL = 0.02  # keeps the slope of the inverse power finite
# A neighbour's error variance for each unit of misfit: a constant, and a factor on frequency².
_MISFIT_VARIANCE = 0.4, 4
_TAPS = (-1, -2 / 3, -1 / 3, 1 / 3, 2 / 3, 1)  # along the streak, in its lengths


class FrameBlur(NamedTuple):
    """All that is known of one frame's blur. Neighbours are the next frame, then the previous.

    Attributes:
        paths: ``(3, PATH_POINTS, 2, H / 8, W / 8)``, of the frame and its neighbours.
        flows, errors, linked: the frame's row of :class:`Tracks`.
        revision: the paths' likely error in pixels, from how far the likelihood moved them.
        defocus: its standard deviation along one axis, in pixels.
        disk_share: 1 for a disk, 0 for a Gaussian.
    """

    paths: Tensor
    flows: Tensor
    errors: Tensor
    linked: Tensor
    revision: Tensor
    defocus: Tensor
    disk_share: Tensor
    noise: Tensor


class Views(NamedTuple):
    """Each is ``(*, C, H / n, W / n)``. Candidates are changes to the frame.

    Attributes:
        frame: the three opponent colours.
        fine: four luma candidates, at full size.
        medium: at half size, five candidates of three colours, and three of luma in linear light.
        coarse: at quarter size, six samples along the streak, of three colours.
        features: at half size. The first says how much blur there is, from 0 to 1.
    """

    frame: Tensor
    fine: Tensor
    medium: Tensor
    coarse: Tensor
    features: Tensor


def _mixed(matrix: Tensor, frames: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(frames), 3, 3), frames.flatten(2)).view(frames.shape)


def opponent_to_rgb(planes: Tensor) -> Tensor:
    return _mixed(3 * planes.new_tensor(_OPPONENT).T, planes)


def aligned_paths(blur: FrameBlur) -> Tensor:
    """The neighbours' paths, moved to the points of this frame."""
    flows = shrunk(blur.flows, PATH_CELL // FLOW_CELL) / PATH_CELL
    followed = warp(blur.paths[1:].flatten(1, 2), flows).unflatten(1, (-1, 2))
    return torch.cat([blur.paths[:1], followed])


def patch_paths(paths: Tensor, weights: Tensor, shrink: int) -> Tensor:
    """Each patch's mean path ``(3, rows, columns, PATH_POINTS, 2)`` in the shrunk frames."""
    means = patches.patch_means(paths.flatten(0, 2), weights, patches.STRIDE * shrink // PATH_CELL)
    return means.unflatten(0, paths.shape[:3]).permute(0, 3, 4, 1, 2) / shrink


def _solve(
    planes: Tensor, paths: Tensor, weights: Tensor, blur: FrameBlur, shrink: int
) -> tuple[Tensor, Tensor]:
    """For aligned ``planes`` ``(3, C, h, w)``: changes ``(3, C, h, w)``, and the two misfits."""
    rows, columns = patches.frequencies(planes)
    squared = rows[:, None].square() + columns.square()
    paths = patch_paths(paths, weights, shrink)
    # The flow aligns the exposures' mean positions.
    paths = paths - paths.mean(-2, keepdim=True) + paths[0].mean(-2, keepdim=True)
    lens = defocus_transfer(squared, blur.defocus / shrink, blur.disk_share)
    noise = squared / shrink**2 * (1 + (blur.noise / _REFERENCE_NOISE) ** 2)
    variances = paths[0].var(-2).sum(-1)[..., None, None] + (blur.revision / shrink).square()
    error = _MISFIT_VARIANCE[0] + _MISFIT_VARIANCE[1] * squared
    linked, misfits = blur.linked.nonzero()[:, 0].tolist(), []

    def changes(spectra: Tensor, part: slice) -> list[Tensor]:
        own, *others = spectra.unflatten(0, (3, -1)).unbind()
        blurs = path_transfer(paths[:, part], rows, columns)
        own_blur, *other_blurs = (blurs * lens if blur.defocus else blurs).unbind()
        spread = variances[part] * squared
        alone, weak, strong = (
            torch.sub(ridge * noise + 1e-5 + 0.1, (-share * spread).exp(), alpha=0.1)
            for ridge, share in _RIDGES
        )
        energy = squared_magnitude(own_blur)
        right = own * (own_blur.conj() - energy)
        first = right * (energy + alone).reciprocal()
        found = [energy.new_ones(energy.shape[:2])] * 2
        for index in linked:
            other, other_blur = others[index], other_blurs[index]
            # Each blurred by the other's blur, the two are equal wherever the model holds.
            predicted, crossed = own * other_blur, other[0] * own_blur
            difference, total = (
                torch.view_as_real(x).square().sum((-3, -2, -1))
                for x in (crossed - predicted[0], crossed + predicted[0])
            )
            found[index] = 2 * difference / (difference + total + 1e-6)
            # Inverse-variance weighting, beside the frame's own.
            trust = alone / torch.addcmul(alone, found[index][..., None, None], error)
            right = torch.addcmul(right, other - predicted, (other_blur * trust).conj())
            energy = torch.addcmul(energy, trust, squared_magnitude(other_blur))
        misfits.append(torch.stack(found))
        return [first, *(right * (energy + ridge).reciprocal() for ridge in (weak, strong))]

    solved = patches.filtered(planes.flatten(0, 1), changes)
    return solved.unflatten(0, (3, -1)), torch.cat(misfits, 1)


def _aligned(planes: Tensor, blur: FrameBlur, shrink: int, mode: Any = "bicubic") -> Tensor:
    """A neighbour that is missing is replaced by the frame itself."""
    moved = warp(planes[1:], resize(blur.flows, planes.shape[-2:]) / shrink, mode)
    return torch.cat([planes[:1], torch.where(blur.linked[:, None, None, None], moved, planes[:1])])


def _along(plane: Tensor, streak: Tensor, shares: tuple[float, ...], shrink: int) -> Tensor:
    """``plane`` ``(C, h, w)`` sampled at these shares of the streak, less itself."""
    flow = resize(streak[None], plane.shape[1:]) * (plane.new_tensor(shares) / shrink).view(
        -1, 1, 1, 1
    )
    return warp(plane.expand(len(shares), -1, -1, -1), flow) - plane


def _features(streak: Tensor, misfits: Tensor, blur: FrameBlur, size: torch.Size) -> Tensor:
    """Compressed to about unit size, and worked out on the flow's coarse grid."""
    grid = blur.errors.shape[-2:]
    streak = resize(streak[None], grid)[0]
    extent = length(streak)
    (x, y), strength = streak / (extent + 0.1), extent.log1p() / 2
    nearby = F.max_pool2d(F.max_pool2d(extent, (1, 7), 1, (0, 3)), (7, 1), 1, (3, 0))
    presence = 1 - torch.exp(-4 * (nearby.square() + blur.defocus.square()))
    rows, columns = ((torch.arange(n).to(streak) + 0.5) * FLOW_CELL for n in grid)
    inset = torch.minimum(rows.minimum(rows.flip(0))[:, None], columns.minimum(columns.flip(0)))
    errors = (blur.errors[:, 0] / (1 + 0.25 * extent)).log1p()
    # Misfits lie on the patches' centres, which start at the frame's corner.
    misfits = F.interpolate(
        misfits[None],
        [(n - 1) * patches.STRIDE // FLOW_CELL + 1 for n in misfits.shape[1:]],
        mode="bilinear",
        align_corners=True,
    )[0, :, : grid[0], : grid[1]]
    constants = [blur.defocus / 2, (blur.noise / _REFERENCE_NOISE).log1p(), blur.linked.sum() - 1]
    maps = [
        presence,
        strength,
        strength * (x * x - y * y),
        strength * 2 * x * y,
        (blur.revision / (1 + 0.1 * extent)).log1p(),
        torch.exp(-inset / (4 + extent + 2 * blur.defocus)),
        errors,
        (misfits + 1e-3).log() / 3 + 1,
        *(constant.to(extent).expand_as(extent) for constant in constants),
    ]
    return resize(torch.cat(maps)[None], size)[0]


def views_of(frames: Tensor, blur: FrameBlur) -> Views:
    """``frames`` ``(3, 3, H, W)`` is the frame, the next and the previous; 16 divides the sides."""
    colours = _mixed(frames.new_tensor(_OPPONENT), frames)
    small = _aligned(shrunk(colours[:, :1].detach(), FLOW_CELL), blur, FLOW_CELL, "bilinear")
    colours = colours * brightness_ratio(small[:1], small)
    luma = colours[:, :1]
    weights = patches.texture(luma[0].detach(), PATH_CELL)
    paths, streak = aligned_paths(blur), streaks(blur.paths[0])

    fine, misfits = _solve(_aligned(luma, blur, 1), paths, weights, blur, 1)
    curvature = _along(luma[0], streak, (-0.5, 0.5), 1).mean(0)

    halved = shrunk(colours, 2)
    light = (halved[:, :1].clamp(min=0) + _BLACK_LEVEL) ** GAMMA
    aligned = _aligned(torch.cat([halved, light], 1), blur, 2)
    medium, _ = _solve(aligned, paths, weights, blur, 2)
    brightened = (light[0] + medium[:, 3]).clamp(min=_BLACK_LEVEL**GAMMA) ** (1 / GAMMA)
    in_light = brightened - light[0] ** (1 / GAMMA)
    neighbours = aligned[1:, :3] - aligned[0, :3]

    return Views(
        colours[0],
        torch.cat([fine[:, 0], -curvature]),
        torch.cat([medium[:, :3].flatten(0, 1), neighbours.flatten(0, 1), in_light]),
        _along(shrunk(halved[0], 2), streak, _TAPS, 4).flatten(0, 1),
        _features(streak, misfits, blur, halved.shape[-2:]),
    )
