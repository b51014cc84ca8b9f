"""Pairs the frames of a clip with those of a mask that is stored as pictures."""

import itertools
from collections.abc import Iterable, Iterator

from torch import Tensor


def with_masks(
    chunks: Iterable[Tensor], pictures: Iterator[Tensor], name: str
) -> Iterator[tuple[Tensor, Tensor]]:
    """``pictures`` yields single frames, white where known. A lone picture serves every frame."""
    first = list(itertools.islice(pictures, 2))
    lone = len(first) == 1
    masks = itertools.repeat(first[0]) if lone else itertools.chain(first, pictures)
    count = 0
    for frame in itertools.chain.from_iterable(chunk.split(1) for chunk in chunks):
        mask = next(masks, None)
        if mask is None:
            raise ValueError(f"{name}: the mask has only {count} frames, and the video has more")
        if mask.shape != frame.shape:
            found, wanted = (f"{x.shape[-1]}×{x.shape[-2]}" for x in (mask, frame))
            raise ValueError(f"{name}: the mask is {found}, but the video is {wanted}")
        count += 1
        yield frame, mask > 0.5
    if not lone and next(masks, None) is not None:
        raise ValueError(f"{name}: the mask has more frames than the video's {count}")
