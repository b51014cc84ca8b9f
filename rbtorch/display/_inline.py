"""Video that plays inside a notebook."""

import base64
import tempfile
from fractions import Fraction
from html import escape
from pathlib import Path

import torch
from torch import Tensor
from torch.nn.functional import pad

from rbtorch import video
from rbtorch.display._labels import Clips, caption, labelled

_GAP, _LEAST_WIDTH = 4, 240


class Player:
    """Shows itself in Jupyter. ``html`` is a whole snippet, with the video inside it."""

    def __init__(self, html: str) -> None:
        self.html = html

    def _repr_html_(self) -> str:
        return self.html

    def __repr__(self) -> str:
        return "<rbtorch video; show it in Jupyter, or save its .html>"


def play(clips: Clips, *, reference: Tensor | None = None, fps: float | Fraction = 25) -> Player:
    """Play a clip ``(T, 3, H, W)`` inline, or a dict of labelled clips side by side and in step.

    Args:
        reference: if given, each label gets its clip's PSNR against this one.

    Example:
        >>> clip = torch.rand(4, 3, 32, 32)
        >>> "dim: " in rb.display.play({"as is": clip, "dim": clip / 2}, reference=clip).html
        True
    """
    named = labelled(clips)
    strip = torch.cat([pad(clip, (0, _GAP), value=1) for clip in named.values()], -1)[..., :-_GAP]
    # Browsers play only 4:2:0 video, whose sides are even.
    strip = pad(strip, (0, strip.shape[-1] % 2, 0, strip.shape[-2] % 2), "replicate")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "clip.mp4"
        video.write(path, strip, fps, crf=16)
        content = base64.b64encode(path.read_bytes()).decode()
    # The class keeps MathJax from reading dollar signs in a label.
    captions = "".join(
        '<div class="tex2jax_ignore mathjax_ignore" style="flex:1;min-width:0;text-align:center;'
        f'overflow-wrap:anywhere">{escape(caption(label, clip, reference))}</div>'
        for label, clip in named.items()
    )
    width = max(strip.shape[-1], _LEAST_WIDTH * len(named))
    return Player(
        f'<div style="width:{width}px;max-width:100%"><div style="display:flex">{captions}</div>'
        '<video style="width:100%" controls autoplay loop muted playsinline '
        f'src="data:video/mp4;base64,{content}"></video></div>'
    )
