"""Damps the echoes that a streak leaves beside strong edges.

A blur's zeros are frequencies that no frame shows, above all in a steady pan. Least squares leaves
them out, which rings. Total variation fills them in, and keeps what the frames do show.
"""

from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk, window_means
from rbtorch._kernels.devices import interpolate
from rbtorch._restoring.solvers import (
    slope_energy,
    slopes,
    slopes_adjoint,
    squared_magnitude,
    total_variation,
)
from rbtorch.deblur._blind import patches
from rbtorch.deblur._blind.analysis.paths import streaks
from rbtorch.deblur._blind.grids import PATH_CELL, length
from rbtorch.deblur._blind.restoration.candidates import FrameBlur, aligned_paths, patch_paths
from rbtorch.deblur._physics.fourier import path_transfer
from rbtorch.motion._warp import resize

_SHRINK = 2  # echoes are wide enough to show at half size
_STEPS, _WEIGHT, _RELAXATION = 2, 0.01, 1.8  # of ADMM
_THRESHOLD, _EDGE = 0.1, 0.04  # slopes; above the second they are spared more and more
_TEXTURE = 0.005  # a slope of the blurred frame
_UNSTEADY = 0.2  # the difference between neighbouring frames' streaks, as a share of their length
_LEAST_ECHO = 0.002  # of the change's slope; what deblurring did not add is no echo


def _unsteadiness(paths: Tensor, like: Tensor) -> Tensor:
    """From 0 where the three frames have one streak, toward 1 where they differ."""
    lines = streaks(paths)
    difference = length(lines[1:] - lines[0]).mean(0) / (_UNSTEADY * length(lines[0]) + 1e-3)
    return resize((1 - 1 / (1 + difference**4))[None], like.shape[1:])[0]


def _gain(luma: Tensor, paths: Tensor) -> Tensor:
    """Of ADMM's least squares in each patch: large only where all three blurs pass little."""
    rows, columns = patches.frequencies(luma)
    weights = patches.texture(luma.detach(), PATH_CELL // _SHRINK)
    paths = patch_paths(paths, weights, _SHRINK)
    passed = squared_magnitude(path_transfer(paths, rows, columns)).mean(0)
    laplacian = 4 - 2 * rows.cos()[:, None] - 2 * columns.cos()
    return _WEIGHT / (passed + _WEIGHT * laplacian)


def deringing(frame: Tensor, change: Tensor, blur: FrameBlur) -> Tensor:
    """What to add to ``frame + change``, which are ``(1, 3, H, W)``; 16 divides the sides."""
    before, added = (shrunk(x.mean(1), _SHRINK) for x in (frame, change))
    paths, start = aligned_paths(blur), before + added
    edges, *others = (slopes(x, wrap=False) for x in (start, before, added))
    texture, echo = map(slope_energy, others)
    # In a shake the neighbours restore real texture, so only plain ground is treated.
    texture = window_means(F.pad(texture, [1] * 4), 3) * _unsteadiness(paths, before)
    threshold = _THRESHOLD / (1 + slope_energy(edges) / _EDGE**2) / (1 + texture / _TEXTURE**2)
    threshold = threshold * (1 - 1 / (1 + echo / _LEAST_ECHO**2))
    gain, own_pull = _gain(before, paths), slopes_adjoint(*edges)

    def least_squares(_: int, pull: Tensor) -> Tensor:
        return start + patches.filtered(pull - own_pull, lambda own, rows: [own * gain[rows]])

    schedule = [threshold] * _STEPS, [_RELAXATION] * _STEPS
    smooth = total_variation(start, least_squares, *schedule, wrap=False)
    return interpolate((smooth - start)[None], scale_factor=_SHRINK, mode="bicubic")
