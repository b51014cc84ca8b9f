"""The default filter: total variation, then least-squares steps with a learned prior."""

import math
from collections.abc import Callable
from functools import partial
from importlib import resources
from itertools import pairwise
from typing import Any

import torch
from safetensors.torch import load
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch.color import as_float_video, from_rgb, to_rgb
from rbtorch.deblur._blur import Blur, BlurSpec, as_blur
from rbtorch.deblur._classical import REFERENCE_NOISE, TotalVariation
from rbtorch.deblur._filter import Filter
from rbtorch.deblur._motion import aligned_neighbours
from rbtorch.deblur._noise import estimate_noise, require_noise
from rbtorch.deblur._operator import BlurOperator, fourier, inverse_fourier
from rbtorch.deblur._prior import new_priors
from rbtorch.nn.functional import without_autocast
from rbtorch.tensor import RBTensor, cat, stack

_CLASSICAL_STEPS, _LEARNED_STEPS = 10, 2
LEAST_NOISE = 0.002  # 8-bit rounding, and the error of an estimated kernel
_LEAST_UNKNOWN_NOISE = 0.01  # lossy codecs leave errors that no estimate of white noise sees
_VIEW_GAIN = 16.0  # brings the prior's inputs to about unit size
_WINDOW_PIXELS, _TILE_ENTRIES, _GROUP_ENTRIES = 1 << 24, 1 << 21, 1 << 18


def _detail(x: RBTensor) -> RBTensor:
    """``x`` less its local mean, so that the prior ignores brightness and tint."""

    def local_mean(half: Tensor) -> Tensor:
        planes = torch.view_as_real(half).flatten(0, 1).movedim(-1, 1)
        coarse = F.avg_pool2d(planes, 4, ceil_mode=True)
        coarse = F.avg_pool2d(F.pad(coarse, (1, 1, 1, 1), "replicate"), 3, 1)
        smooth = F.interpolate(coarse, scale_factor=4, mode="bilinear")
        return torch.complex(*smooth[..., : half.shape[-2], : half.shape[-1]].unbind(1))

    return x - x._map(local_mean).reshape(x.shape)


def _by_frames(function: Callable[..., RBTensor], apart: bool, *clips: RBTensor) -> RBTensor:
    """Where frames do not interact, take a few at a time: they then stay in the cache."""
    frames = clips[0].shape[1]
    size = max(1, _GROUP_ENTRIES * frames // clips[0].numel())
    if not apart or size >= frames or clips[0].device.type != "cpu":
        return function(*clips)
    starts = range(0, frames, size)
    return cat([function(*(clip[:, t : t + size] for clip in clips)) for t in starts], 1)


def _spans(length: int, most: int, margin: int) -> list[tuple[slice, slice, slice]]:
    """Tiles along one side: what to read, which part of it to keep, and where that goes."""
    count = math.ceil(length / (most + 2 * margin)) if length > most + 2 * margin else 1
    cuts = [length * index // count // 4 * 4 for index in range(count)] + [length]
    spans = []
    for start, stop in pairwise(cuts):
        low = max(0, start - margin)
        spans.append(
            (slice(low, stop + margin), slice(start - low, stop - low), slice(start, stop))
        )
    return spans


class Deblurrer(Filter):
    """Inverts one uniform blur, on clips of any size and length.

    Unrolled steps of colour total variation come first. Each learned step then solves least
    squares for what the data would add to the estimate, and an RB U-Net, which also sees the
    aligned neighbouring frames, decides how much of that is picture. The light outside the frame
    and outside the clip is solved for, not assumed.

    To autograd, the optical flow and an estimated noise level are constants.

    Args:
        blur: a :class:`Blur`, or what :meth:`Blur.from_spec` takes.
        noise: the noise's standard deviation on the scale [0, 1]. None estimates it from each
            clip that the filter is given, but assumes at least 0.01.
        pretrained: start from the shipped weights. Otherwise the learned steps add nothing at
            first, and the filter is the classical solver.

    Example:
        >>> sharp = rb.video.read(rb.video.sample("carphone_pristine"), count=2).frames
        >>> blurred = rb.deblur.blur(sharp, "motion:9", noise=0.01)
        >>> restored = rb.deblur.Deblurrer("motion:9").restore(blurred)
        >>> bool(rb.video.psnr(sharp, restored) > rb.video.psnr(sharp, blurred) + 4)
        True
    """

    def __init__(
        self, blur: BlurSpec, *, noise: float | None = None, pretrained: bool = True
    ) -> None:
        super().__init__()
        self.noise = noise
        self.classical = TotalVariation(_CLASSICAL_STEPS)
        self.log_steadiness = nn.Parameter(torch.tensor(math.log(0.006)))
        self.log_weights = nn.Parameter(torch.tensor([0.01, 0.03]).log().repeat(_LEARNED_STEPS, 1))
        self.priors = new_priors(_LEARNED_STEPS)
        if pretrained:
            weights = resources.files(__package__).joinpath("pretrained.safetensors")
            self.load_state_dict(load(weights.read_bytes()))
        self.blur = blur

    @property
    def noise(self) -> float | None:
        """The noise that the filter assumes, or None to estimate it. More smooths more."""
        return self._noise

    @noise.setter
    def noise(self, noise: float | None) -> None:
        if noise is not None:
            require_noise(noise)
        self._noise = None if noise is None else float(noise)

    @property
    def blur(self) -> Blur:
        """The blur that the filter inverts. Fine-tuning changes it."""
        return Blur(self.space.detach().clone(), self.time.detach().clone())

    @blur.setter
    def blur(self, blur: BlurSpec) -> None:
        blur = as_blur(blur)
        self.space = nn.Parameter(blur.space.to(self.log_weights, copy=True))
        self.time = nn.Parameter(blur.time.to(self.log_weights, copy=True))

    def _noise_of(self, video: Tensor) -> float:
        if self.noise is None:
            return max(estimate_noise(video), _LEAST_UNKNOWN_NOISE)
        return max(self.noise, LEAST_NOISE)

    def forward(self, video: Tensor) -> Tensor:
        video = as_float_video("video", video)
        if video.ndim < 4 or not video.numel():
            raise ValueError(f"video must have shape (*, T, 3, H, W), got {tuple(video.shape)}")
        if self.noise is None and video.ndim > 4:
            return torch.stack([self.forward(clip) for clip in video])
        return self._deblur(video, self._noise_of(video))

    def _deblur(self, video: Tensor, noise: float) -> Tensor:
        with without_autocast(video.device):
            clip = from_rgb(video.reshape(-1, *video.shape[-4:]), embedding="luma")
            sharp = self._unroll(clip, video.new_tensor(noise))
            return to_rgb(sharp, embedding="luma").reshape(video.shape)

    def _unroll(self, clip: RBTensor, noise: Tensor) -> RBTensor:
        level = noise / REFERENCE_NOISE
        space, time = self.space / self.space.sum(), self.time / self.time.sum()
        operator = BlurOperator(space, time, clip.shape[1:], self.log_steadiness.exp() * level**1.5)
        weights = self.log_weights.exp() * level**1.5

        def classical(clip: RBTensor) -> RBTensor:
            return inverse_fourier(self.classical(operator.extend(clip), operator, noise))

        def least_squares_change(step: int, clip: RBTensor, scene: RBTensor) -> RBTensor:
            unexplained = operator.surround(clip) - operator.blur(fourier(scene)) * operator.inside
            spectrum = operator.solve(operator.adjoint(unexplained), weights[step], floor=0.05)
            return operator.crop(inverse_fourier(spectrum))

        def correction(prior: nn.Module, estimate: RBTensor, *others: RBTensor) -> RBTensor:
            change, *neighbours = others
            views = [_detail(estimate) / 4, change, *((n - estimate) / 2 for n in neighbours)]
            output = prior(stack(views, 2).flatten(0, 1) * _VIEW_GAIN) / (4 * _VIEW_GAIN)
            return output.reshape(estimate.shape)

        apart = not operator.reach
        scene = _by_frames(classical, apart, clip)
        neighbours: list[RBTensor] = []
        for step, prior in enumerate(self.priors):
            estimate = operator.crop(scene)
            change = _by_frames(partial(least_squares_change, step), apart, clip, scene)
            if not neighbours:
                # With the classical steps frozen, the warp's slow backward pass is left out.
                seen = estimate + (change if estimate.requires_grad else change.detach())
                neighbours = aligned_neighbours(estimate, seen)
            learned = _by_frames(partial(correction, prior), True, estimate, change, *neighbours)
            scene = scene + operator.surround(learned, operator.reach)
        return operator.crop(scene)

    def _window(self, pixels: int) -> tuple[int, int]:
        reach = len(self.time) // 2
        room = _WINDOW_PIXELS // pixels
        size, context = (32, min(2 + 2 * reach, 10, max(6, room // 4))) if reach else (16, 1)
        return min(size, max(8, room - 2 * context)), context

    def _restore_window(self, video: Tensor) -> Tensor:
        """Overlapping tiles keep the working memory the same at any frame size."""
        noise, result = self._noise_of(video), torch.empty_like(video)
        # Where the window itself is over its budget, the tiles make room.
        entries = _TILE_ENTRIES // (4 if video.numel() > 4 * _WINDOW_PIXELS else 1)
        side = math.isqrt(entries // len(video))
        rows, columns = (
            _spans(length, side, 16 + taps // 4 * 4)
            for length, taps in zip(video.shape[-2:], self.space.shape)
        )
        for read_y, keep_y, write_y in rows:
            for read_x, keep_x, write_x in columns:
                tile = self._deblur(video[..., read_y, read_x], noise)
                result[..., write_y, write_x] = tile[..., keep_y, keep_x]
        return result

    def _settings(self) -> dict[str, Any]:
        return {"method": "default", "noise": self.noise}

    def _rate_factors(self) -> list[tuple[list[nn.Parameter], float]]:
        steps = [*self.classical.parameters(), self.log_steadiness, self.log_weights]
        return [(list(self.priors.parameters()), 1), (steps, 8), ([self.space, self.time], 0.005)]

    def extra_repr(self) -> str:
        return f"kernel={len(self.time)}×{'×'.join(map(str, self.space.shape))}, noise={self.noise}"
