"""A page for comparing clips, which holds their pixels without loss and needs no network."""

import base64
import io
import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import cached_property, partial
from html import escape
from importlib.resources import files
from typing import TYPE_CHECKING

import torch
from PIL import Image
from torch import Tensor

from rbtorch._common.checks import require_positive
from rbtorch._common.clips import require_picture_values
from rbtorch._common.files import StrPath, atomic_output
from rbtorch.display._inline import as_jpeg
from rbtorch.display._plots import plot_frames
from rbtorch.video import psnr
from rbtorch.video._metrics import Peak

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_MEGABYTES = 50
_LARGEST_WEBP = 16383  # pixels a side
_TRIAL_FRAMES, _SURELY_OVER = 3, 2  # so many frames show a page that will be this many times over
_CONTROLS, _HEIGHTS = 110, (320, 560)  # pixels of the inline frame


class PageTooLarge(ValueError):
    pass


class Viewer:
    """Shows itself in Jupyter. ``html`` is a whole page, with the pictures inside it."""

    def __init__(self, html: str, height: int, still: Callable[[], "Figure"]) -> None:
        self.html, self._height, self._still = html, height, still

    def save(self, path: StrPath, *, overwrite: bool = False) -> None:
        """Write the page, for any browser."""
        with atomic_output(path, overwrite=overwrite) as new, open(new, "wb") as file:
            file.write(self.html.encode())

    @cached_property
    def _jpeg(self) -> bytes:
        return as_jpeg(self._still())

    def _repr_html_(self) -> str:
        # In its own frame, its keys are not the notebook's, and MathJax leaves its labels alone.
        height = _CONTROLS + min(max(2 * self._height, _HEIGHTS[0]), _HEIGHTS[1])
        # It is left where the frame is stripped, as in a notebook that is not trusted.
        still = base64.b64encode(self._jpeg).decode()
        fallback = f'<img alt="the first frame" src="data:image/jpeg;base64,{still}">'
        return (
            f'<iframe title="comparison" sandbox="allow-scripts" width="100%" height="{height}" '
            f'style="border:0" srcdoc="{escape(self.html)}">{fallback}</iframe>'
        )

    def _repr_jpeg_(self) -> bytes:
        """For readers that run no scripts."""
        return self._jpeg

    def __repr__(self) -> str:
        return "<rbtorch viewer; show it in Jupyter, or call .save('page.html')>"


def _embedded(frame: Tensor) -> str:
    pixels = (255 * frame).round().byte().movedim(0, -1).contiguous().numpy()
    buffer, kind = io.BytesIO(), "webp" if max(pixels.shape) <= _LARGEST_WEBP else "png"
    Image.fromarray(pixels).save(buffer, kind, lossless=True, quality=20, method=1)
    source = f"data:image/{kind};base64,{base64.b64encode(buffer.getvalue()).decode()}"
    return f'<script class="picture" type="text/plain">{source}</script>\n'


def _score(reference: Tensor, picture: Tensor, peak: Peak) -> str:
    """As JavaScript reads it, since JSON has no infinity."""
    return json.dumps(round(psnr(reference[None], picture[None], peak=peak).item(), 4))


def page(
    labels: Sequence[str],
    frames: Iterable[Sequence[Tensor]],
    count: int,
    reference: int | None,
    *,
    fps: float | Fraction,
    max_megabytes: float,
    start: int = 0,
    peak: Peak = "full",
) -> Viewer:
    """``frames`` has about ``count`` items, each with a picture ``(3, H, W)`` for every label."""
    require_positive("fps", float(fps))
    require_positive("max_megabytes", max_megabytes)
    pictures, size, first = list[str](), 0.0, list[Tensor]()
    scores: dict[int, list[str]] = {}
    for done, given in enumerate(frames, 1):
        for label, picture in zip(labels, given):
            require_picture_values(label, picture.float())
        shown = [x.detach().float().clamp(0, 1).cpu().expand(3, -1, -1) for x in given]
        for index, picture in enumerate(shown):
            pictures.append(_embedded(picture))
            size += len(pictures[-1]) / 1e6
            if reference not in (None, index):
                scores.setdefault(index, []).append(_score(shown[reference or 0], picture, peak))
        first, whole = first or shown, size * max(count, done) / done
        if size > max_megabytes or (done >= _TRIAL_FRAMES and whole > _SURELY_OVER * max_megabytes):
            fitting = int(done * max_megabytes / size)
            holds = f"about {fitting}" if fitting else "none"
            raise PageTooLarge(
                f"the page would take about {whole:,.1f} MB, over the limit of {max_megabytes:g}, "
                f"which holds {holds} of these frames"
            )

    height, width = first[0].shape[1:]
    facts = {
        **{"labels": list(labels), "width": width, "height": height, "start": start},
        **{"frames": len(pictures) // len(labels), "fps": float(fps)},
        "scores": scores,
    }
    # With no "<" left, no label can end the element.
    text = json.dumps(facts).replace("<", "\\u003c")
    folder = files(__package__)
    layout, script = ((folder / f"_viewer.{x}").read_text("utf-8") for x in ("html", "js"))
    data = f'<script id="facts" type="application/json">{text}</script>\n{"".join(pictures)}'
    html = layout.replace("<!-- data -->", f"{data}<script>\n{script}</script>")
    stills = {label: picture[None] for label, picture in zip(labels, first)}
    truth = None if reference is None else first[reference][None]
    return Viewer(html, height, partial(plot_frames, stills, reference=truth))


def _as_frames(label: str, clip: object) -> Tensor:
    """Checks the shape alone, since a clip that is too large must be refused quickly."""
    if not isinstance(clip, Tensor) or not (clip.is_floating_point() or clip.dtype == torch.uint8):
        found = clip.dtype if isinstance(clip, Tensor) else type(clip).__name__
        raise TypeError(f"{label!r} must be a floating-point or uint8 tensor, got {found}")
    if clip.ndim not in (3, 4) or clip.shape[-3] not in (1, 3) or not clip.numel():
        raise ValueError(f"{label!r} must have shape (T, 3 or 1, H, W), got {tuple(clip.shape)}")
    return clip if clip.ndim == 4 else clip[None]


def compare(
    clips: Mapping[str, Tensor],
    *,
    reference: Tensor | None = None,
    fps: float | Fraction = 25,
    max_megabytes: float = MOST_MEGABYTES,
) -> Viewer:
    """Compare clips or pictures with a wipe, zoom, playback and a view of their difference.

    The page needs no kernel and no network. It holds every frame without loss, at 8 bits.

    Args:
        clips: each ``(T, 3 or 1, H, W)``, or a picture with no ``T``. The first two are shown at
            first, and the reader can choose any two.
        reference: the truth. It can be shown too, and each clip gets its PSNR against it, after
            both are clamped to [0, 1].
        max_megabytes: a larger page is refused. Pass fewer frames or a crop, or use :func:`play`,
            which compresses.

    Example:
        >>> clip = torch.rand(4, 3, 32, 32)
        >>> rb.display.compare({"dim": clip / 2, "bright": clip * 2}, reference=clip).save("a.html")
    """
    if not isinstance(clips, Mapping):
        raise TypeError(f"clips must be a dict of labelled clips, got {type(clips).__name__}")
    named = [(str(label), clip) for label, clip in clips.items()]
    truth = next((n for n, (_, clip) in enumerate(named) if clip is reference), None)
    if reference is not None and truth is None:
        label = "reference"
        while label in dict(named):
            label += "'"
        named, truth = [*named, (label, reference)], len(named)
    checked = [_as_frames(label, clip) for label, clip in named]
    if len(checked) < 2 or len({(len(clip), clip.shape[2:]) for clip in checked}) > 1:
        found = ", ".join(f"{label!r} {tuple(x.shape)}" for (label, _), x in zip(named, checked))
        raise ValueError(f"clips must be two or more of one length and size, got {found or 'none'}")
    frames = (  # by index, since iterating over a tensor first makes a view of every frame
        [x[t] / 255 if x.dtype == torch.uint8 else x[t] for x in checked]
        for t in range(len(checked[0]))
    )
    labels = [label for label, _ in named]
    try:
        return page(labels, frames, len(checked[0]), truth, fps=fps, max_megabytes=max_megabytes)
    except PageTooLarge as error:
        way_out = "pass fewer or a crop, raise max_megabytes, or use play, which compresses"
        raise ValueError(f"{error}; {way_out}") from None
