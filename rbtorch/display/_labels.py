"""Clips to be shown together, and their captions."""

from collections.abc import Mapping
from typing import TypeAlias

from torch import Tensor

from rbtorch._common.clips import as_clip
from rbtorch.video import psnr

Clips: TypeAlias = Tensor | Mapping[str, Tensor]


def labelled(clips: Clips) -> dict[str, Tensor]:
    named = clips if isinstance(clips, Mapping) else {"": clips}
    checked = {str(name): as_clip(str(name) or "clips", clip) for name, clip in named.items()}
    shapes = {tuple(clip.shape) for clip in checked.values()}
    if len(shapes) != 1:
        raise ValueError(f"clips must be one or more of the same shape, got {sorted(shapes)}")
    return {name: clip.detach().float().clamp(0, 1).cpu() for name, clip in checked.items()}


def caption(label: str, clip: Tensor, reference: Tensor | None) -> str:
    """The label, and the PSNR unless the clip is the reference itself."""
    if reference is None:
        return label
    score = psnr(labelled(reference)[""], clip)
    return label if score.isinf() else f"{label}: {score:.2f} dB".removeprefix(": ")
