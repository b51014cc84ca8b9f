"""The public denoiser."""

from collections.abc import Callable, Mapping
from functools import partial
from itertools import compress
from typing import Any, ClassVar

import torch
from torch import Tensor

from rbtorch._common.checks import require_count, require_finite, require_flag, require_non_negative
from rbtorch._common.clips import as_clip, as_clips
from rbtorch._kernels.kernel import without_autocast
from rbtorch._restoring.building import FixedInitialisation, shipped_weights
from rbtorch._restoring.filter import Filter, require_full_precision
from rbtorch._restoring.noise import medians, require_noise
from rbtorch._restoring.tiling import map_tiles
from rbtorch.recover._denoising.alignment import aligned, lasting_detail, of_one_shot
from rbtorch.recover._denoising.estimator import GrainEstimator
from rbtorch.recover._denoising.grain import Grain, as_grain, by_frame
from rbtorch.recover._denoising.network import GRID, Network

MOST_CONTEXT, MOST_STRENGTH = 8, 4
_TILE_SIDE = 384
_WINDOW_PIXELS, _WINDOW_FRAMES, _LEAST_CONTEXT = 1 << 25, (1, 16), 2
_CLEAN, _NOISY = 1.5 / 255, 3.5 / 255  # between these estimates, the denoising fades in
_LONE_FRAME = 1 / 3  # how much a frame's estimate counts where its neighbours' do not bear it out
_FROZEN = 0.25, 0.4  # grain that changes by less than these shares of itself is texture
_MOST_HIDDEN = 2


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)


class Denoiser(Filter, saved_as="denoiser"):
    """Removes grain from video and photographs, and finds it unless it is told.

    A low-rank filter along the motion merges each frame with its neighbours, and RB networks then
    choose Wiener gains for its local spectra. A frame in which it finds no noise is unchanged.

    Args:
        noise: the standard deviation of white noise, on the scale [0, 1]. None estimates the grain.
        strength: under 1, the share of the noise to remove, which leaves a natural grain. From 1
            to 4, a factor on the noise to assume.
        context: how many frames either way to merge, up to 8. With 0, each is a photograph.
        fast: in a frame with no neighbours, such as a photograph, do not look for similar patches
            with :class:`~rbtorch.nn.NonlocalLowRank`, which takes most of the time.
        pretrained: start from the shipped weights.

    Example:
        >>> clip = rb.video.read(rb.video.sample("carphone_pristine"), count=3).frames
        >>> noisy = (clip + 0.1 * torch.randn_like(clip)).clamp(0, 1)
        >>> bool(rb.video.psnr(clip, rb.recover.Denoiser().restore(noisy)) > 31)
        True
    """

    margin: int = 48
    training_options: ClassVar[Mapping[str, Any]] = {"lr": 2e-4, "pull": 5.0, "average": True}

    def __init__(
        self,
        noise: float | None = None,
        *,
        strength: float = 1.0,
        context: int = 3,
        fast: bool = False,
        pretrained: bool = True,
    ) -> None:
        super().__init__()
        self.noise, self.strength, self.context, self.fast = noise, strength, context, fast
        self._check_settings()
        require_flag("pretrained", pretrained)
        with FixedInitialisation():
            self.network, self.estimator = Network(), GrainEstimator().requires_grad_(False)
        if pretrained:
            self.load_state_dict(shipped_weights(__package__))

    def _check_settings(self) -> None:
        if self.noise is not None:
            require_noise(self.noise)
        require_non_negative("strength", self.strength)
        if self.strength > MOST_STRENGTH:
            raise ValueError(f"strength must be from 0 to {MOST_STRENGTH}, got {self.strength}")
        require_count("context", self.context, least=0, most=MOST_CONTEXT)
        require_flag("fast", self.fast)

    def settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("noise", "strength", "context", "fast")}

    def window(self, height: int, width: int) -> tuple[int, int]:
        """As :meth:`rbtorch.deblur.Filter.window`. Large frames get less context, for memory."""
        room, (least, most) = _WINDOW_PIXELS // (height * width), _WINDOW_FRAMES
        context = min(self.context, max(_LEAST_CONTEXT, room // 3))
        return min(max(room - 2 * context, least), most), context

    def _own(self, video: Tensor) -> Tensor:
        """In colour, and in the weights' precision."""
        self._check_settings()
        require_full_precision(self)
        return video.to(next(self.parameters()).dtype).expand(*video.shape[:-3], 3, -1, -1)

    def estimate(self, video: Tensor) -> Grain:
        """The grain of each frame of ``(T, 3 or 1, H, W)``; zero in a clean one. No gradients."""
        video = self._own(as_clip("video", video, grey=True))
        with torch.no_grad(), without_autocast(video.device):
            features = map(self.estimator.features, video.split(1))
            grain = Grain(*map(torch.cat, zip(*map(self.estimator, features))))
        # Fine texture passes for faint grain in some frames only, which would make them flicker.
        sigma, reach = grain.sigma, self.context
        usual = torch.stack(
            [medians(sigma[max(0, n - reach) : n + reach + 1]) for n in range(len(sigma))]
        )
        evidence = usual.maximum(_LONE_FRAME * sigma)
        evidence = evidence.minimum(video.detach().std((2, 3), correction=0).amax(1))
        share = _ramp(evidence, _CLEAN, _NOISY)
        if reach and len(video) > 1 and min(video.shape[2:]) >= GRID and not video.is_meta:
            with torch.no_grad(), without_autocast(video.device):
                details, changes = lasting_detail(video, reach)
            # Grain changes from frame to frame, and texture does not.
            share = share * _ramp(changes / details.minimum(sigma), *_FROZEN).nan_to_num(1)
        # A codec hides part of the grain in some frames.
        share = share * (usual / sigma).clamp(1, _MOST_HIDDEN)
        return Grain(grain.levels * share[:, None, None], grain.curve)

    def neighbours(self, video: Tensor, frame: int) -> Tensor:
        """The ``(K, 3, H, W)`` frames within ``context`` of ``video[frame]``, moved onto it."""
        video = self._own(as_clip("video", video, grey=True))
        require_count("frame", frame, least=0, most=len(video) - 1)
        return next(aligned(video, [frame], self.context))[1:]

    def _grain(self, video: Tensor, sigma: float | Tensor | Grain | None) -> Grain:
        """Of all the frames of ``(*, T, C, H, W)``, in one row."""
        if (sigma := self.noise if sigma is None else sigma) is None:
            clips = video[None].flatten(0, -5)
            return Grain(*map(torch.cat, zip(*map(self.estimate, clips))))
        return as_grain(sigma, video, next(self.parameters()).dtype)

    def _denoised(self, frames: Tensor, neighbours: Tensor, grain: Grain) -> Tensor:
        assumed = Grain(grain.levels * max(self.strength, 1), grain.curve)
        with without_autocast(frames.device):
            result = self.network(frames, neighbours, assumed, self.fast)
        return result if self.strength >= 1 else torch.lerp(frames, result, self.strength)

    def _of_stack(self, stack: Tensor, grain: Grain) -> Tensor:
        return self._denoised(stack[:1], stack[None, 1:], grain)

    def forward(
        self,
        video: Tensor,
        sigma: float | Tensor | Grain | None = None,
        *,
        neighbours: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``(*, T, 3 or 1, H, W)``, whose values may leave [0, 1], as may the result's.

        Gradients reach the video, ``sigma`` and the weights, with the motion held fixed.

        Args:
            sigma: the standard deviation of white noise: one value, or one for each clip or frame.
                Or the :class:`Grain` of each frame. By default, the filter's ``noise``.
            neighbours: ``(T, K, 3, H, W)``, already moved onto each frame, as by your own flow.
        """
        video = as_clips(video, grey=True)
        require_finite("video", video)
        clips, grain = self._own(video[None].flatten(0, -5)), self._grain(video, sigma)
        if neighbours is not None:
            shape = (*neighbours.shape[:1], *neighbours.shape[2:])
            if video.ndim != 4 or shape not in (video.shape, clips.shape[1:]):
                found = f"{tuple(neighbours.shape)} for {tuple(video.shape)}"
                raise ValueError(f"neighbours must be (T, K, C, H, W) for one clip, got {found}")
            require_finite("neighbours", neighbours)
            result = self._denoised(clips[0], self._own(neighbours.to(video.device)), grain)
        else:
            stacks = (s for clip in clips for s in aligned(clip, range(len(clip)), self.context))
            result = torch.cat(list(map(self._of_stack, map(of_one_shot, stacks), by_frame(grain))))
        return _like(result, video)

    def restore_window(
        self, video: Tensor, frames: slice, report: Callable[[Grain], None] | None = None
    ) -> Tensor:
        """As :meth:`rbtorch.deblur.Filter.restore_window`; ``report`` gets the frames' grain."""
        grain = Grain(*(part[frames] for part in self._grain(video, None)))
        result = video[frames].clone()
        if report is not None:
            report(grain)
        numbers, is_noisy = range(len(video))[frames], (grain.sigma * self.strength > 0).tolist()
        _, reach = self.window(*video.shape[-2:])
        stacks = aligned(self._own(video), list(compress(numbers, is_noisy)), reach)
        for n, own in compress(enumerate(by_frame(grain)), is_noisy):
            tiled = map_tiles(
                partial(self._of_stack, grain=own),
                of_one_shot(next(stacks)),
                slice(1),
                (self.margin, self.margin),
                alignment=GRID,
                side=_TILE_SIDE,
            )
            result[n] = _like(tiled, video[:1])[0]
        return result


def _like(frames: Tensor, video: Tensor) -> Tensor:
    frames = frames.mean(1) if video.shape[-3] == 1 else frames
    return frames.reshape(video.shape).to(video.dtype)
