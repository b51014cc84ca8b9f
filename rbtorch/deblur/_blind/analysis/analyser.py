"""From a clip to its analysis: the flow, then the exposure, then each point's path."""

from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from rbtorch._common.pooling import shrunk
from rbtorch.deblur._blind.analysis.defocus import MOST_WIDTH
from rbtorch.deblur._blind.analysis.exposure import Exposure, ExposureEstimator
from rbtorch.deblur._blind.analysis.path_fit import path_corrections
from rbtorch.deblur._blind.analysis.paths import interpolate_paths
from rbtorch.deblur._blind.analysis.result import Analysis, Evidence
from rbtorch.deblur._blind.analysis.stills import shake_or_lens, stacked
from rbtorch.deblur._blind.analysis.tracks import Flow, Tracks, is_repeat, shots, track
from rbtorch.deblur._blind.calibration import Calibration
from rbtorch.deblur._blind.grids import (
    FLOW_CELL,
    PATH_CELL,
    PATH_POINTS,
    REACH,
    cells,
    known_only,
    padded,
)
from rbtorch.deblur._blind.patches import PATCH
from rbtorch.deblur._estimation.bars import weighted_area
from rbtorch.deblur._estimation.kernel_check import likely_lens
from rbtorch.deblur._estimation.noise import apparent_noise
from rbtorch.deblur._physics.varying import PathBlur

_PATH_REACH = REACH + 1  # fusion reads first passes, and those read their neighbours
_LEFT_WRONG = 0.4  # the error that a corrected path keeps, as a share of its correction
_WIDE_DEFOCUS = 0.85 * MOST_WIDTH  # such a picture loses nothing at half size


def find_paths(
    luma: Tensor, tracks: Tracks, exposure: Exposure, frames: range, searches: bool = True
) -> tuple[Tensor, Tensor, Tensor]:
    """The paths, the flows that agree with them, and the paths' likely error.

    Each has a row for every frame, but only ``frames`` are worked on. If it ``searches``, a frame
    that its flow does not explain gets a path from the pictures.
    """
    grid = [side // PATH_CELL for side in luma.shape[2:]]
    paths, revisions = luma.new_zeros(len(luma), PATH_POINTS, 2, *grid), luma.new_zeros(len(luma))
    flows, span = tracks.flows.clone(), slice(frames.start, frames.stop)
    if not frames:
        return paths, flows, revisions
    if exposure.shutter[span].any():
        paths[span] = interpolate_paths(tracks, exposure.shutter, frames)
        paths = paths * (exposure.shutter > 0).view(-1, 1, 1, 1, 1)
    for part in shots(tracks.linked[span]):
        shot = slice(frames.start + part.start, frames.start + part.stop)
        if part.stop - part.start < 2:
            continue
        shutter, noise = exposure.shutter[shot], exposure.noise[shot].mean().item()
        # The shake is fitted by autograd, which inference mode forbids.
        with torch.inference_mode(False), torch.no_grad():
            hidden, shifts, steps = path_corrections(
                luma[shot], tracks.select(shot), paths[shot], shutter, noise, searches
            )
        shifts = shifts * ((shutter > 0) | hidden.flatten(1).any(1))[:, None, None]
        revisions[shot] = _LEFT_WRONG * shifts.square().sum(-1).mean(-1).sqrt()
        # A factor of one, by which the shake grows with the shutter to first order.
        stretch = 1 + (shutter - shutter.detach()) / shutter.detach().clamp(min=0.01)
        paths[shot] += (hidden + shifts * stretch[:, None, None])[..., None, None]
        flows[shot][:-1, 0] += steps[..., None, None]
        flows[shot][1:, 1] -= steps[..., None, None]
    return paths, flows, revisions


def analyse(
    video: Tensor,
    frames: slice,
    estimator: ExposureEstimator,
    camera: Calibration,
    *,
    shrink: int,
    flow: Flow,
    shutter: Tensor | None,
    noise: float | None,
    finds_defocus: bool,
    weights: Tensor | None,
    progress: bool,
) -> Analysis:
    """Only ``frames`` and their neighbours get paths. ``shutter`` has a value for each frame."""
    area, is_fast = weighted_area(video, weights), shrink > 1
    weights = None if weights is None else weights.detach()[..., *area]
    picture = known_only(video.detach()[..., *area], weights)
    while True:
        luma = shrunk(picture.mean(1, keepdim=True), shrink)
        size, luma = luma.shape[2:], padded(luma)
        repeats = is_repeat(luma)
        originals = [t for t, repeat in enumerate(repeats) if not repeat]
        luma, pictures = luma[originals], [picture[t] for t in originals]
        tracks = track(luma, flow, (padded(shrunk(frame, shrink)) for frame in pictures))
        tracks = tracks._replace(tremor_time=camera.tremor_time.item())
        with torch.no_grad():
            exposure = estimator(pictures, luma, shrink, tracks, shutter is None, finds_defocus)
        if exposure.defocus.median() <= _WIDE_DEFOCUS or min(luma.shape[2:]) < 4 * PATCH:
            break
        shrink *= 2
    estimate = exposure.shutter
    used = camera.likely_shutter(estimate).detach() if shutter is None else shutter[originals]
    exposure = exposure._replace(shutter=used)
    if noise is not None:
        exposure = exposure._replace(noise=torch.full_like(exposure.noise, noise))
    sources = [count - 1 for count in accumulate(not repeat for repeat in repeats)]
    wanted = list(dict.fromkeys(sources[frames]))
    near = (
        range(max(0, min(wanted) - _PATH_REACH), min(len(luma), max(wanted) + _PATH_REACH + 1))
        if wanted
        else range(0)
    )
    searches = shutter is None or bool(shutter.any())
    working = exposure._replace(noise=exposure.noise / shrink)
    paths, flows, revisions = find_paths(luma, tracks, working, near, searches)
    widths = exposure.defocus.clone()
    for t in near if widths.any() else ():
        if widths[t]:
            around = luma[max(0, t - 1) : t + 2, :, : size[0], : size[1]]
            widths[t], exposure.disk_share[t] = likely_lens(
                around, widths[t], exposure.disk_share[t]
            )
    stills = {}
    for t in wanted:
        if searches and not tracks.linked[t].any():
            known = None if weights is None else weights[originals[t], None]
            options: dict[str, Any] = {
                "varying": not is_fast,
                "defocus": finds_defocus,
                "progress": progress,
            }
            width, disk_share = widths[t], exposure.disk_share[t]
            if not finds_defocus:  # it must still be told from a shake, to be left alone
                (width,), (disk_share,) = estimator.lenses(luma[t, None], luma.new_ones(1, 1))
            lens = shrink * width, disk_share
            if (grid := shake_or_lens(pictures[t], *lens, known, **options)) is not None:
                stills[t], widths[t], exposure.defocus[t] = grid, 0, 0
                if noise is None:
                    # Not from the stopband: under a shake, that smooths a JPEG far too much.
                    exposure.noise[t] = apparent_noise(pictures[t][None])

    def of_frames(maps: Tensor, cell: int) -> Tensor:
        rows, columns = cells(size, cell)
        return maps[sources, ..., :rows, :columns]

    exposure = Exposure(*(x[sources] for x in exposure._replace(defocus=exposure.defocus * shrink)))
    lenses = {"defocus": shrink * widths[sources], "disk_share": exposure.disk_share.clone()}
    kernels = stacked([stills.get(source) for source in sources]) if stills else None
    found = tracks.errors.detach(), tracks.linked, revisions
    reports = estimate[sources] if shutter is None else None, torch.stack(exposure[:3]).detach()
    return Analysis(
        shrink * of_frames(flows, FLOW_CELL),
        PathBlur(
            shrink * of_frames(paths, PATH_CELL),
            video.shape[2:],
            area=area,
            kernels=kernels,
            **lenses,
        ),
        video.new_ones(len(video), 1, *cells(size, PATH_CELL)),
        exposure,
        Evidence(
            video.shape[2:], area, shrink, originals, sources, *found, *reports, weights=weights
        ),
    )
