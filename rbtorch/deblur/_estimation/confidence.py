"""How much of a deblurring to keep at each place, from how well it explains the input.

A right result, blurred again, leaves only noise, and has sparser slopes than the input. A wrong
one leaves detail that the blur cannot have passed, and rings. A small network weighs those signs.
"""

from functools import cache

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch._common.clips import as_clip
from rbtorch._common.pooling import shrunk
from rbtorch._kernels.kernel import without_autocast
from rbtorch._restoring.building import FixedInitialisation, shipped_weights
from rbtorch._restoring.noise import estimate_noise
from rbtorch._restoring.solvers import slopes
from rbtorch.deblur._physics.blur import BlurSpec
from rbtorch.deblur._physics.operators import BlurOperator, as_weights
from rbtorch.deblur._physics.uniform import UniformBlur

CELL = 8  # pixels
_SCALES, _WINDOWS = (1, 2, 4), (3, 9)  # in pixels, and in cells
_SIGNS, _WIDTH = 8 * len(_SCALES), 32
_LEAST_SLOPE = 0.001  # about what rounding to bytes leaves
_DECIDED = 0.12, 0.65  # outputs beyond these are certain: the input stays, or the result does
_SOMEWHERE = 0.55, 0.7


def _ramp(value: Tensor, low: float, high: float) -> Tensor:
    return ((value - low) / (high - low)).clamp(0, 1)


def _box_mean(maps: Tensor, side: int) -> Tensor:
    across = F.avg_pool2d(F.pad(maps, [side // 2] * 4), (1, side), 1)
    return F.avg_pool2d(across, (side, 1), 1)


def signs(planes: Tensor, weights: Tensor, noise: float, had_neighbours: bool = False) -> Tensor:
    """``(h, w, features)`` of one frame.

    ``planes`` ``(4, H, W)`` are the lumas of the input, of the result, and of each blurred again.
    A result that ``had_neighbours`` may rightly hold detail that its own frame does not explain.
    """
    given, result, given_again, result_again = planes
    planes = torch.stack([given, result, result - given, given - result_again, given - given_again])
    maps = []
    for scale in _SCALES:
        across, down = slopes(shrunk(planes, scale), wrap=False)
        energy = across.square().addcmul(down, down) + _LEAST_SLOPE**2
        moments = torch.cat([energy, energy[:2].sqrt(), energy[:1].square()])
        maps.append(shrunk(moments * shrunk(weights, scale), CELL // scale))
    sums = torch.cat([*maps, shrunk(weights, CELL)])
    near = [_box_mean(sums, side) for side in _WINDOWS]
    means = torch.stack([*near, sums.mean((1, 2), keepdim=True).expand_as(sums)])
    powers = means.new_tensor([2, 2, 2, 2, 2, 1, 1, 4] * len(_SCALES))[:, None, None]
    levels = ((means[:, :-1] + 1e-20) / (means[:, -1:] + 1e-8)).log() / powers
    contrast = levels[:, _SIGNS // len(_SCALES), None]  # of the input at half size
    noise_level = torch.full_like(given[:1, :1], noise + _LEAST_SLOPE).log().expand_as(sums[:1])
    features = [(levels - contrast).flatten(0, 1), contrast[:, 0] + 3.5, noise_level + 5]
    return torch.cat([*features, torch.full_like(sums[:1], had_neighbours)]).movedim(0, -1)


def new_network() -> nn.Module:
    """From :func:`signs` to the logit of the share to keep."""
    inputs = (_SIGNS + 1) * (len(_WINDOWS) + 1) + 2
    layers = nn.Linear(inputs, _WIDTH), nn.Linear(_WIDTH, _WIDTH), nn.Linear(_WIDTH, 1)
    return nn.Sequential(layers[0], nn.SiLU(), layers[1], nn.SiLU(), layers[2])


@cache
def _shipped() -> dict[str, Tensor]:
    with torch.inference_mode(False):
        return shipped_weights(__package__)


def kept_share(features: Tensor, log_odds: float = 0) -> Tensor:
    """``log_odds`` is any other evidence that the blur is right."""
    with FixedInitialisation():
        network = new_network()
    state = {name: value.to(features) for name, value in _shipped().items()}
    chances = (
        (torch.func.functional_call(network, state, features) + log_odds).sigmoid().movedim(-1, 0)
    )
    chances, counts = _box_mean(_box_mean(chances, 5), 3), _box_mean(torch.ones_like(chances), 5)
    chances = chances / _box_mean(counts, 3)
    # Unless some place clearly gains, the whole frame stays exactly as it is.
    return _ramp(chances, *_DECIDED) * _ramp(chances.max(), *_SOMEWHERE)


def clip_signs(
    blurred: Tensor, restored: Tensor, blur: BlurOperator, weights: Tensor | None = None
) -> list[Tensor]:
    if blurred.shape[1] == 3 and getattr(blur, "space", blurred[0, 0]).ndim > 2:
        again = [blur(x[None])[0].mean(1, keepdim=True) for x in (blurred, restored)]
        planes = torch.cat([x.mean(1, keepdim=True) for x in (blurred, restored)] + again, 1)
    else:
        lumas = [x.mean(1, keepdim=True) for x in (blurred, restored)]
        planes = torch.cat([*lumas, *map(blur, lumas)], 1)
    weights = torch.ones_like(planes[:1, :1]) if weights is None else weights
    return [
        signs(frame, known, estimate_noise(frame[None, :1]))
        for frame, known in zip(planes, weights.expand_as(planes[:, :1]))
    ]


def confidence(
    blurred: Tensor,
    restored: Tensor,
    blur: "BlurSpec | BlurOperator",
    *,
    weights: Tensor | None = None,
) -> Tensor:
    """The share of ``restored − blurred`` that is safe to keep, in cells of 8 × 8 pixels.

    It is 1 where ``restored``, blurred again, explains ``blurred`` and does not ring. It falls to 0
    where the picture was sharp already, or has another blur. Gradients reach all the tensors.

    Args:
        blurred, restored: clips ``(T, 3 or 1, H, W)``.
        blur: what was removed. An operator must keep the size, and take grey clips.
        weights: as in :meth:`Deblurrer.forward`. Pixels with none are no evidence.

    Returns:
        ``(T, 1, H / 8, W / 8)``, rounded up.

    Example:
        >>> frame = rb.video.read(rb.video.sample("bigbuckbunny"), 40, 1).frames
        >>> sharp = torch.nn.functional.avg_pool2d(frame, 3)
        >>> model = rb.deblur.Deblurrer("motion:11")
        >>> for clip in (rb.deblur.blur(sharp, "motion:11", noise=0.01), sharp):
        ...     print(rb.deblur.confidence(clip, model(clip), "motion:11").mean().round().item())
        1.0
        0.0
    """
    blurred = as_clip("blurred", blurred, grey=True)
    restored = as_clip("restored", restored, grey=True).to(blurred)
    if restored.shape != blurred.shape:
        found = f"{tuple(blurred.shape)} and {tuple(restored.shape)}"
        raise ValueError(f"blurred and restored must have one shape, got {found}")
    operator = blur if isinstance(blur, BlurOperator) else UniformBlur(blur)
    blurred, restored = (
        x.to(torch.promote_types(x.dtype, torch.float32)) for x in (blurred, restored)
    )
    with without_autocast(blurred.device):
        features = clip_signs(blurred, restored, operator, as_weights(weights, blurred))
        return torch.stack([*map(kept_share, features)])
