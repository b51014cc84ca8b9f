"""Masks that are stored as pictures or video, paired with the frames of a clip."""

import itertools
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path

from torch import Tensor
from torch.nn.functional import max_pool2d

from rbtorch import video
from rbtorch._common.files import PICTURE_SUFFIXES

_TILE = 16  # the widest hole that completion fills from its own tile


def _is_white(picture: Tensor, alpha: Tensor | None, is_lossless: bool) -> Tensor:
    """``(3, H, W)``. A mask of 0 and 1, or of labels in a palette, has another white than 255."""
    peak = picture.max().item()
    white = picture > (peak / 2 if is_lossless else 0.5)
    is_by_channel = peak > 0.9 and white.flatten(1).any(1).all()
    if not is_by_channel:
        is_label_map = (
            is_lossless
            and peak < 0.9
            and (picture == 0).all(0).any()
            and len(picture.unique()) <= _TILE
        )
        white = (picture > 0 if is_label_map else white).any(0).expand_as(white)
    if alpha is None:
        return white
    opaque = (alpha > 0.5).expand_as(white)
    has_black_and_white = (
        white[opaque].any()
        and ((picture < 0.02).all(0) & opaque[0]).any()
        and ((picture < 0.02) | (picture > 0.98))[opaque].float().mean() > 0.9
    )
    return white & opaque if has_black_and_white else opaque


def read_masks(path: str, invert: bool) -> Iterator[Tensor]:
    """``(1, 3, H, W)``, true where known. Transparent counts as black."""
    for clip in video.read_clips(path, 1):
        (details,) = clip.details
        suffix = Path(details.name or path).suffix.lower()
        is_lossless = suffix in PICTURE_SUFFIXES and not suffix.startswith((".j", ".avif", ".h"))
        yield (_is_white(clip.frames[0], details.alpha, is_lossless) != invert)[None]


def check_masks(path: str, invert: bool) -> float:
    """The share of values that will be filled; it warns of a mask that looks misread."""
    missing = empty_tiles = count = 0.0
    by_channel = False
    for mask in read_masks(path, invert):
        count, missing = count + 1, missing + 1 - mask.float().mean().item()
        empty_tiles += 1 - max_pool2d(mask.float(), _TILE, ceil_mode=True).mean().item()
        by_channel |= bool(mask.all((0, 2, 3)).any() and not mask.all())
    known = "black" if invert else "white"
    if missing == 0:
        warnings.warn(f"{path}: the mask is all {known}, so nothing is filled", stacklevel=2)
    elif missing < count and (
        missing / count > 0.9 or (missing / count > 0.5 and empty_tiles / count > 0.1)
    ):
        warnings.warn(
            f"{path}: {missing / count:.0%} is to be filled, so the mask looks inverted; {known} "
            f"means known, so {'leave out' if invert else 'pass'} --invert-mask "
            "if it marks the holes",
            stacklevel=2,
        )
    elif by_channel:
        warnings.warn(
            f"{path}: the mask is in colour, so only some channels of its holes are filled; "
            "paint them black",
            stacklevel=2,
        )
    return missing / count


def with_masks(
    chunks: Iterable[Tensor], masks: Iterator[Tensor], name: str
) -> Iterator[tuple[Tensor, Tensor]]:
    """``masks`` yields single frames. A lone one serves every frame."""
    first = list(itertools.islice(masks, 2))
    lone = len(first) == 1
    masks = itertools.repeat(first[0]) if lone else itertools.chain(first, masks)
    count = 0
    for frame in itertools.chain.from_iterable(chunk.split(1) for chunk in chunks):
        mask = next(masks, None)
        if mask is None:
            raise ValueError(f"{name}: the mask has only {count} frames, and the video has more")
        if mask.shape != frame.shape:
            found, wanted = (f"{x.shape[-1]}×{x.shape[-2]}" for x in (mask, frame))
            raise ValueError(f"{name}: the mask is {found}, but the video is {wanted}")
        count += 1
        yield frame, mask
    if not lone and next(masks, None) is not None:
        raise ValueError(f"{name}: the mask has more frames than the video's {count}")
