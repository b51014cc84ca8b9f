"""What the blind filter found, drawn on a frame."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.checks import require_count
from rbtorch._common.clips import as_clip
from rbtorch.deblur import Analysis, PathBlur
from rbtorch.display._plots import panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PLACES = 40  # about so many kernels, and four times as many arrows
_INCHES, _MOST_PIXELS = 5.0, 1200  # of a panel's longer side
_FAINT = 0.03  # of a kernel's peak
_COLOUR = 1.0, 0.85, 0.1


def _lines(size: tuple[int, ...], count: int) -> tuple[list[int], list[int], float]:
    """The rows and the columns of an even grid, and its pitch."""
    pitch = math.sqrt(size[0] * size[1] / count)
    counts = [max(1, min(round(side / pitch), count)) for side in size]
    rows, columns = ([int((n + 0.5) * side / c) for n in range(c)] for side, c in zip(size, counts))
    return rows, columns, min(side / c for side, c in zip(size, counts))


def _kernels(analysis: Analysis, video: Tensor, frame: int) -> dict[tuple[int, int], Tensor]:
    blur, (rows, columns, pitch) = analysis.blur, _lines(video.shape[2:], _PLACES)
    places = [(y, x) for y in rows for x in columns]
    if isinstance(blur, PathBlur):
        return {place: blur.kernel_at(frame, *place) for place in places}
    points, reach = torch.zeros_like(video), int(pitch) // 2
    for y, x in places:
        points[..., y, x] = 1
    spread = F.pad(blur(points)[frame].mean(0), [reach] * 4)
    return {(y, x): spread[y : y + 2 * reach + 1, x : x + 2 * reach + 1] for y, x in places}


def _reach(kernel: Tensor) -> float:
    taps = (kernel > _FAINT * kernel.max()).nonzero() - len(kernel) // 2
    return taps.abs().max().item() + 0.5 if len(taps) else 0.5


def _scale(room: float, extent: float) -> float:
    """A power of two that makes the longest about fill the room."""
    return 2.0 ** min(math.floor(math.log2(room / max(extent, 1e-3))), 6)


def _times(scale: float) -> str:
    return "at its true size" if scale == 1 else f"drawn at {scale:g} times its size"


def _draw_blur(axes: Any, kernels: dict[tuple[int, int], Tensor], pitch: float) -> None:
    reach = max(map(_reach, kernels.values()))
    if reach < 1:
        axes.set_title("blur: none found")
        return
    scale = max(1, _scale(0.55 * pitch, reach))
    for (y, x), kernel in kernels.items():
        opacity = (kernel / kernel.max().clamp(min=1e-12)).clamp(0, 1).float().cpu() ** 0.7
        colour = opacity.new_tensor(_COLOUR).expand(*opacity.shape, 3)
        half = scale * len(kernel) / 2
        extent = x - half, x + half, y + half, y - half
        axes.imshow(torch.cat([colour, opacity[..., None]], -1).numpy(), extent=extent)
    axes.set_title(f"blur, {_times(scale)}")


def _draw_flow(axes: Any, flows: Tensor, area: tuple[range, range]) -> None:
    is_last = bool(not flows[0].any() and flows[1].any())
    rows, columns, pitch = _lines(tuple(map(len, area)), 4 * _PLACES)
    flow = F.interpolate(flows[int(is_last), None], (len(rows), len(columns)), mode="area")[0]
    if not flow.any():
        axes.set_title("flow: none")
        return
    scale = _scale(1.5 * pitch, flow.norm(dim=0).quantile(0.9).item())
    ys, xs = ([span[n] for n in lines] for span, lines in zip(area, (rows, columns)))
    arrows = {"angles": "xy", "scale_units": "xy", "scale": 1 / scale, "color": _COLOUR}
    axes.quiver(xs, ys, *flow.numpy(), **arrows)
    axes.set_title(f"flow to the {'previous' if is_last else 'next'} frame, {_times(scale)}")


@torch.no_grad()
def plot_analysis(video: Tensor, analysis: Analysis, *, frame: int = 0) -> "Figure":
    """Draw the blur, the flow and the confidence of an :class:`~rbtorch.deblur.Analysis`.

    Args:
        video: the clip ``(T, 3 or 1, H, W)`` that was analysed.

    Example:
        >>> clip = rb.video.read(rb.video.sample("carphone_pristine"), count=3).frames
        >>> analysis = rb.deblur.BlindDeblurrer().analyse(clip, shutter=1)
        >>> rb.display.plot_analysis(clip, analysis, frame=1).savefig("analysis.png")
    """
    if not isinstance(analysis, Analysis):
        raise TypeError(f"analysis must come from analyse, got {type(analysis).__name__}")
    video = as_clip("video", video, grey=True)
    analysis._check(video)
    require_count("frame", frame, least=-len(video), most=len(video) - 1)
    frame, (height, width) = frame % len(video), video.shape[2:]
    # The maps cover the picture within any black bars, unless they have the frame's own size.
    inside = range(height)[analysis._evidence.area[0]], range(width)[analysis._evidence.area[1]]
    flows, confidence = (x[frame].float().cpu() for x in (analysis.flow, analysis.confidence))
    flow_area, (rows, columns) = (
        (range(height), range(width)) if x.shape[-2:] == (height, width) else inside
        for x in (flows, confidence)
    )
    inches = [max(_INCHES * side / max(height, width), 0.4 * _INCHES) for side in (height, width)]
    figure, axes = panels(1, 3, 3 * max(inches[1], 0.8 * _INCHES) + 0.8, inches[0] + 0.8)
    shrink = math.ceil(max(height, width) / _MOST_PIXELS)
    picture = F.avg_pool2d(video[frame], shrink, ceil_mode=True).clamp(0, 1).expand(3, -1, -1)
    whole = -0.5, width - 0.5, height - 0.5, -0.5
    for each in axes:
        each.imshow(0.65 * picture.float().cpu().movedim(0, -1).numpy(), extent=whole)
    _draw_blur(axes[0], _kernels(analysis, video, frame), _lines((height, width), _PLACES)[2])
    _draw_flow(axes[1], flows, flow_area)
    extent = columns.start - 0.5, columns.stop - 0.5, rows.stop - 0.5, rows.start - 0.5
    shades = {"vmin": 0, "vmax": 1, "cmap": "viridis", "alpha": 0.55, "interpolation": "bilinear"}
    figure.colorbar(axes[2].imshow(confidence[0].numpy(), extent=extent, **shades), ax=axes[2])
    axes[2].set_title("confidence: the share of the change that is kept")
    for each in axes:
        each.axis(whole)
        each.set_axis_off()
        each.title.set_fontsize(10)
    shutter, defocus, _, noise = (float(field[frame]) for field in analysis.exposure)
    of_clip = f"shutter {shutter:.2f}, " if len(video) > 1 else ""
    figure.suptitle(f"{of_clip}defocus {defocus:.1f} pixels, noise {noise:.4f}")
    return figure
