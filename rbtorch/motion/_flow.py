"""Optical flow by dense inverse search (Kroeger et al. 2016), from OpenCV."""

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.checks import require_count
from rbtorch.motion._warp import require_floats, resize

_LEAST_SIDE = 32  # OpenCV's pyramid fails on smaller pictures
_MOST_GAIN = 4.0  # of a dark pair's contrast; more would only track its noise


def _as_bytes(pair: Tensor) -> Tensor:
    """OpenCV takes 8 bits, so a dim pair is stretched over them first."""
    low, high = pair.aminmax()
    return ((pair - low) * (255 / (high - low).clamp(min=1 / _MOST_GAIN))).round().byte()


def optical_flow(source: Tensor, target: Tensor, *, shrink: int = 1) -> Tensor:
    """Where each pixel of ``source`` lies in ``target``; both are ``(N, C, H, W)`` in [0, 1].

    So ``warp(target, flow)`` resembles ``source``. It is computed on the CPU from the mean of the
    channels, and has no gradient.

    Args:
        shrink: work at this fraction of the size, which is faster and gives a smoother flow.

    Example:
        >>> frame = rb.video.read(rb.video.sample("carphone_pristine"), count=1).frames
        >>> flow = rb.motion.optical_flow(frame, frame.roll(3, -1))
        >>> round(flow[0, 0].median().item())
        3
    """
    import cv2  # slow to load, and most programs never need it

    require_count("shrink", shrink, least=1)
    require_floats(source=source, target=target)
    if source.ndim != 4 or source.shape != target.shape:
        found = f"{tuple(source.shape)} and {tuple(target.shape)}"
        raise ValueError(f"source and target must have one shape (N, C, H, W), got {found}")
    search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_MEDIUM)
    search.setFinestScale(0)
    search.setGradientDescentIterations(16)
    flows = source.new_empty(len(source), 2, *source.shape[2:])
    for flow, *pictures in zip(flows, source.detach(), target.detach()):
        pair = F.avg_pool2d(torch.stack(pictures).mean(1), shrink, ceil_mode=True)
        height, width = pair.shape[1:]
        padding = 0, max(0, _LEAST_SIDE - width), 0, max(0, _LEAST_SIDE - height)
        first, second = _as_bytes(F.pad(pair, padding, "replicate")).cpu().contiguous().numpy()
        found = search.calc(first, second, None)  # type: ignore[call-overload]
        small = torch.from_numpy(found)[:height, :width].movedim(-1, 0)[None].to(flow)
        enlarged = shrink * resize(small, (height * shrink, width * shrink))
        flow.copy_(enlarged[0, :, : flow.shape[1], : flow.shape[2]])
    return flows
