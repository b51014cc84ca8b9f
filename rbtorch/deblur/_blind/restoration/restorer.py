"""From an analysis to the change of each frame."""

from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from rbtorch._common.pooling import shrunk
from rbtorch._common.progress import progress_bar
from rbtorch._kernels.backend import release_freed_memory
from rbtorch._kernels.devices import interpolate
from rbtorch._kernels.workers import mapped, pictures_at_once
from rbtorch._restoring.noise import estimate_noise
from rbtorch._restoring.tiling import Tile
from rbtorch.deblur._blind.analysis.result import Analysis
from rbtorch.deblur._blind.calibration import Calibration
from rbtorch.deblur._blind.grids import (
    FLOW_CELL,
    PATH_CELL,
    PATH_POINTS,
    REACH,
    cells,
    known_only,
    on_grid,
    padded,
    with_neighbours,
)
from rbtorch.deblur._blind.restoration.candidates import FrameBlur
from rbtorch.deblur._blind.restoration.combiner import Combiner
from rbtorch.deblur._blind.restoration.first_pass import first_change, first_confidence
from rbtorch.deblur._blind.restoration.fusion import Fusion, Neighbours, neighbours_of
from rbtorch.deblur._blind.restoration.refocusing import defocus_share
from rbtorch.deblur._blind.restoration.tiles import in_tile, tiles_of
from rbtorch.deblur._estimation.confidence import CELL
from rbtorch.deblur._estimation.noise import correction_share
from rbtorch.deblur._physics.grid import GridBlur
from rbtorch.deblur._physics.varying import PathBlur
from rbtorch.deblur._uniform.model import LEAST_UNKNOWN_NOISE, Deblurrer
from rbtorch.motion._warp import resize

T = TypeVar("T")
_JUDGED = 2 * CELL  # pixels to each value of the first pass's confidence


class Parts(NamedTuple):
    combiner: Combiner
    fusion: Fusion
    solver: Deblurrer
    camera: Calibration


class _Pass(NamedTuple):
    """One frame after the first pass, at the working size."""

    to_fuse: tuple[Tensor, FrameBlur] | None  # its new luma and its blur, if it has neighbours
    change: Tensor | None  # None if it has no blur
    trust: Tensor | None  # if it was judged


def _of_picture(maps: Tensor, analysis: Analysis) -> Tensor:
    """A map with the frame's own size covers its bars too."""
    evidence = analysis._evidence
    return maps[..., *evidence.area] if maps.shape[-2:] == evidence.size else maps


def frame_blur(analysis: Analysis, source: int, near: list[int], small: Tensor) -> FrameBlur:
    """At the working size, which is that of ``small``."""
    evidence, blur, size, frame = analysis._evidence, analysis.blur, small.shape[2:], near[0]
    assert isinstance(blur, PathBlur)
    paths = on_grid(_of_picture(blur.paths[near], analysis).to(small), size, PATH_CELL)
    if paths.shape[1] != PATH_POINTS:
        even = interpolate(paths.movedim(1, -1).flatten(1, 3), PATH_POINTS, mode="linear")
        paths = even.unflatten(1, paths.shape[2:]).movedim(-1, 1)
    flows = on_grid(_of_picture(analysis.flow[frame], analysis).to(small), size, FLOW_CELL)
    return FrameBlur(
        paths / evidence.shrink,
        flows / evidence.shrink,
        evidence.errors[source].to(small),
        evidence.linked[source].to(small.device),
        evidence.revisions[source].to(small),
        blur.defocus[frame].to(small) / evidence.shrink,
        blur.disk_share[frame].to(small),
        analysis.exposure.noise[frame].to(small) / evidence.shrink,
    )


def _calibrated(
    blur: FrameBlur, camera: Calibration, analysis: Analysis, near: list[int]
) -> FrameBlur:
    if (estimate := analysis._evidence.estimated_shutter) is not None:
        # A factor of one, unless the camera has been trained since the analysis.
        used = analysis.exposure.shutter[near].to(blur.paths)
        stretch = camera.likely_shutter(estimate[near].to(used)) / used.where(used > 0, 1)
        blur = blur._replace(paths=blur.paths * stretch.where(used > 0, 1).view(-1, 1, 1, 1, 1))
    return blur._replace(
        defocus=blur.defocus * camera.log_defocus.exp(), noise=blur.noise * camera.log_noise.exp()
    )


class Restorer:
    """Restores the frames of one clip, best in order. A repeated frame takes its original's change.

    If it ``judges``, it lowers the analysis's confidence by what each frame's first pass shows.
    """

    def __init__(
        self, video: Tensor, analysis: Analysis, parts: Parts, judges: bool, progress: bool = False
    ) -> None:
        self.video, self.analysis, self.parts = video, analysis, parts
        self.judges, self.progress, self.evidence = judges, progress, analysis._evidence
        self.picture = known_only(video[..., *self.evidence.area], self.evidence.weights)
        self._passes: dict[int, _Pass] = {}
        pixels = self.picture.shape[2:].numel() // self.evidence.shrink**2 + 1
        self._at_once = pictures_at_once(video, pixels)

    def _confidence(self, frame: int, size: torch.Size) -> Tensor:
        maps = _of_picture(self.analysis.confidence[frame, None], self.analysis)
        return resize(maps.to(self.picture), size)

    def _judge(self, source: int, share: Tensor) -> None:
        maps = self.analysis.confidence = self.analysis.confidence.clone()
        frames = [t for t, shown in enumerate(self.evidence.sources) if shown == source]
        maps[frames] = maps[frames].minimum(resize(share, maps.shape[2:]))

    def _first_of_tile(
        self, frames: list[Tensor], blur: FrameBlur, tile: Tile
    ) -> tuple[Tensor, Tensor | None]:
        parts, (given, blur) = self.parts, in_tile(tile, frames, blur)
        light = parts.camera.to_light(given)
        sharp = light[:1] + first_change(light, blur, parts.combiner, parts.solver)
        change = parts.camera.from_light(sharp) - parts.camera.from_light(light[:1])
        with torch.no_grad():
            return change, first_confidence(given[:1], change, blur) if self.judges else None

    def _on_tiles(self, function: Callable[[Tile], T], frame: Tensor) -> Iterator[tuple[Tile, T]]:
        tiles = tiles_of(frame)
        at_once = pictures_at_once(frame, max(tile.pixels for tile in tiles))
        with progress_bar(len(tiles), "restoring", enabled=self.progress, unit="tile") as bar:
            for tile, found in zip(tiles, mapped(function, tiles, at_once)):
                yield tile, found
                bar.update()

    def _first_pass(self, source: int) -> _Pass:
        analysis, evidence, camera = self.analysis, self.evidence, self.parts.camera
        near = [evidence.originals[n] for n in with_neighbours(source, len(evidence.originals))]
        frames = [shrunk(self.picture[n], evidence.shrink) for n in near]
        frame = frames[0][None]
        blur = _calibrated(frame_blur(analysis, source, near, frame), camera, analysis, near)
        change, trust = None, None
        if blur.paths[0].any() or blur.defocus:
            change = torch.zeros_like(frame)
            trust = frame.new_zeros(1, 1, *cells(frame.shape[2:], _JUDGED)) if self.judges else None
            for tile, parts in self._on_tiles(partial(self._first_of_tile, frames, blur), frame):
                tile.add_to(change, parts[0])
                if trust is not None and parts[1] is not None:
                    tile.add_to(trust, parts[1], _JUDGED)
        if not blur.linked.any():
            return _Pass(None, change, trust)
        luma = frame.mean(1, True) if change is None else frame.mean(1, True) + change.mean(1, True)
        return _Pass((padded(luma), blur._replace(paths=blur.paths[:1].clone())), change, trust)

    def _run_first_passes(self, sources: Sequence[int], restored: Container[int]) -> None:
        """Of a frame that is not to be ``restored``, only what fusion reads is kept."""
        missing = [source for source in sources if source not in self._passes]
        passes = mapped(self._first_pass, missing, self._at_once)
        for source in missing:
            found = next(passes)
            found = found if source in restored else found._replace(change=None)
            self._passes[source] = found
            if found.trust is not None:
                self._judge(source, found.trust.clamp(0, 1))

    def _is_fused(self, source: int) -> bool:
        weight, found = self.parts.fusion.tail.weight, self._passes[source]
        matters = (weight.requires_grad and torch.is_grad_enabled()) or weight.any()
        if found.change is None or found.to_fuse is None:
            return False
        return bool(matters and defocus_share(found.to_fuse[1]) < 1)

    def _within_reach(self, source: int) -> Iterator[int]:
        """The frames of its shot that are fused with it."""
        for direction, sign in enumerate((1, -1)):
            for other in range(source, source + sign * REACH, sign):
                if not self.evidence.linked[other, direction]:
                    break
                yield other + sign

    def _fused(self, source: int) -> Tensor | None:
        if (change := self._passes[source].change) is None or not self._is_fused(source):
            return change
        passes = {n: found.to_fuse for n, found in self._passes.items() if found.to_fuse}
        luma, blur = passes[source]

        def of_tile(tile: Tile) -> Tensor:
            neighbours = self.evidence.neighbours or neighbours_of(passes.__getitem__, source, tile)
            batch = Neighbours(*(field[None].to(luma) for field in neighbours))
            planes = luma[..., *tile.area], padded(change[..., *tile.area].mean(1, keepdim=True))
            return self.parts.fusion(*planes, batch, blur.noise[None], blur.defocus[None])

        fused = torch.zeros_like(change[:, :1])
        for tile, part in self._on_tiles(of_tile, change):
            tile.add_to(fused, part)
        # Fusion blunts a defocus that the solver has removed.
        return change + (1 - defocus_share(blur)) * fused

    def _still_change(self, source: int) -> Tensor | None:
        """Of the frame's kernels, at the full size."""
        analysis, frame = self.analysis, self.evidence.originals[source]
        assert isinstance(analysis.blur, PathBlur)
        kernels = None if analysis.blur.kernels is None else analysis.blur.kernels[frame]
        if kernels is None or not (kernels.requires_grad or (kernels > 0).sum((2, 3)).max() > 1):
            return None
        blur, given, weights = GridBlur(kernels), self.picture[frame, None], self.evidence.weights
        noise = analysis.exposure.noise[frame].to(given) * self.parts.camera.log_noise.exp()
        weights = None if weights is None else weights[frame, None]
        noise = noise.clamp(LEAST_UNKNOWN_NOISE, 1)
        with progress_bar(None, "removing the shake", enabled=self.progress, unit="tile") as bar:
            known = given.new_ones(1), noise[None], weights
            sharp, trust = self.parts.solver._clip(
                given, slice(None), blur, *known, self.judges, bar.update
            )
        if trust is not None:
            self._judge(source, trust.detach())
        white_noise = max(estimate_noise(given), LEAST_UNKNOWN_NOISE)
        return sharp.sub_(given).mul_(correction_share(noise, white_noise))

    def _change(self, source: int) -> Tensor | None:
        height, width = self.picture.shape[2:]
        if (change := self._fused(source)) is not None and self.evidence.shrink > 1:
            change = interpolate(change, scale_factor=self.evidence.shrink, mode="bicubic")
        return None if change is None else change[..., :height, :width]

    def _batches(self, sources: Sequence[int]) -> Iterator[Sequence[int]]:
        """With their first passes done. Of earlier frames, only what fusion reads is kept."""
        for start in range(0, len(sources), self._at_once):
            self._run_first_passes(batch := sources[start : start + self._at_once], sources)
            yield batch
            self._passes = {
                source: found if source > batch[-1] else found._replace(change=None)
                for source, found in self._passes.items()
                if source > batch[-1] - REACH
            }

    def judge_all(self) -> None:
        for batch in self._batches(range(len(self.evidence.originals))):
            for source in batch:
                self._still_change(source)

    def _changes(self, frames: range) -> Iterator[tuple[int, Tensor]]:
        analysis = self.analysis
        if type(analysis.blur) is not PathBlur:
            noise = analysis.exposure.noise.mean() * self.parts.camera.log_noise.exp()
            solved = self.parts.solver(self.video, blur=analysis.blur, noise=noise) - self.video
            yield from ((frame, solved[frame, None, :, *self.evidence.area]) for frame in frames)
            return
        learns_confidence = analysis.confidence.requires_grad and torch.is_grad_enabled()
        shown: dict[int, list[int]] = {}
        for frame in frames:
            shown.setdefault(self.evidence.sources[frame], []).append(frame)

        def is_wanted(source: int) -> bool:
            return learns_confidence or bool(analysis.confidence[shown[source]].any())

        for batch in self._batches([*filter(is_wanted, shown)]):
            wanted = [*filter(is_wanted, batch)]
            if self.evidence.neighbours is None:
                fused = filter(self._is_fused, wanted)
                near = {n for source in fused for n in self._within_reach(source)}
                self._run_first_passes(sorted(near), shown)
            moving = mapped(self._change, wanted, self._at_once)
            for source in wanted:
                changes = [x for x in (next(moving), self._still_change(source)) if x is not None]
                if changes:
                    yield from zip(shown[source], repeat(sum(changes[1:], changes[0])))
                del changes  # before the next frame's passes

    def restored(self, frames: slice) -> Tensor:
        analysis, weights = self.analysis, self.evidence.weights
        wanted = range(len(self.video))[frames]
        # Filled as the work goes, since memory that is not yet written is free.
        given, result, filled = self.video[frames], torch.empty_like(self.video[frames]), 0
        for frame, change in self._changes(wanted):
            if len(tiles_of(change)) > 1:  # what the tiles freed would lie beside the result
                release_freed_memory()
            at = wanted.index(frame)
            result[filled : at + 1], filled = given[filled : at + 1], at + 1
            kept = self._confidence(frame, change.shape[2:])
            kept = kept if weights is None else kept * (weights[frame] > 0).to(kept)
            result[at, :, *self.evidence.area].addcmul_(kept[0], change[0])
            del kept, change
        result[filled:] = given[filled:]
        # A frame with no blur is skipped. The filter is flat there: a gradient of zero, not None.
        blur = analysis.blur
        for given in (analysis.exposure.shutter, *blur.parameters(), *blur.buffers()):
            if isinstance(given, Tensor) and given.requires_grad:
                result = result + 0 * given.real.sum().to(result)
        return result
