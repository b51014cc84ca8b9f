"""Fine-tuning a filter on one sharp and blurred pair."""

from typing import Any

from torch import Tensor

from rbtorch.deblur._crops import PairCrops
from rbtorch.deblur._deblurrer import Deblurrer
from rbtorch.deblur._estimate import unexplained_noise
from rbtorch.deblur._filter import Filter, require_filter
from rbtorch.deblur._pairs import centre, held_back_count, informative_pair
from rbtorch.deblur._paper import PaperFilter
from rbtorch.deblur._train import TrainResult, train

_VALIDATION_SIZE = 320, 512


def _crops(filter: Filter, sharp: Tensor, blurred: Tensor) -> PairCrops:
    if isinstance(filter, PaperFilter):  # it takes whole columns
        return PairCrops(sharp, blurred, frames=filter.layer.tubes, size=(sharp.shape[-2], 96))
    assert isinstance(filter, Deblurrer)
    blur = filter.blur
    frames, side = (len(blur.time) + 4, 64) if len(blur.time) > 1 else (4, 88)
    size = (side + blur.space.shape[0] // 2, side + blur.space.shape[1] // 2)
    if len(sharp) < len(blur.time) or any(
        n <= k for n, k in zip(sharp.shape[2:], blur.space.shape)
    ):
        return PairCrops(sharp, blurred, frames=frames, size=size)
    noise = unexplained_noise(sharp, blurred, blur)
    return PairCrops(sharp, blurred, frames=frames, size=size, blur=blur, noise=noise)


def finetune(filter: Filter, sharp: Tensor, blurred: Tensor, **options: Any) -> TrainResult:
    """Improve a copy of ``filter`` on a pair ``(T, 3, H, W)``: its kernel, steps and prior.

    It trains on :class:`PairCrops` and validates on the middle of the frames that :func:`fit`
    holds back, or on the right fifth of a single picture.

    Args:
        options: the keywords of :func:`train`, such as ``steps`` or ``minutes``.

    Example:
        >>> sharp = rb.video.read(rb.video.sample("carphone_pristine"), count=3).frames
        >>> blurred = rb.deblur.blur(sharp, "gaussian:1.5", noise=0.01)
        >>> result = rb.deblur.finetune(rb.deblur.Deblurrer("gaussian:1"), sharp, blurred, steps=2)
        >>> [record.step for record in result.history]
        [0, 1, 2]
    """
    require_filter(filter)
    pair = informative_pair(sharp, blurred)
    length, _, height, width = pair[0].shape
    if held_back := held_back_count(length):
        parts = [clip.split([length - held_back, held_back]) for clip in pair]
    else:
        parts = [clip.split([width - width // 5, width // 5], -1) for clip in pair]
    (sharp, sharp_rest), (blurred, blurred_rest) = parts
    size = (height, _VALIDATION_SIZE[1]) if isinstance(filter, PaperFilter) else _VALIDATION_SIZE
    validation = centre(sharp_rest, *size), centre(blurred_rest, *size)
    return train(filter, _crops(filter, sharp, blurred), [validation], **options)
