"""Optical flow by a named method."""

from typing import Literal

import torch
from torch import Tensor

from rbtorch._common.checks import require_choice, require_count
from rbtorch._common.pooling import shrunk
from rbtorch.motion._dense_inverse_search import dense_inverse_search
from rbtorch.motion._lucas_kanade import lucas_kanade
from rbtorch.motion._warp import require_floats, resize

FlowMethod = Literal["dis", "lucas_kanade"]
FLOW_METHODS = {"dis": dense_inverse_search, "lucas_kanade": lucas_kanade}


def optical_flow(
    source: Tensor, target: Tensor, *, shrink: int = 1, method: FlowMethod = "dis"
) -> Tensor:
    """Where each pixel of ``source`` lies in ``target``; both are ``(N, C, H, W)`` in [0, 1].

    So ``warp(target, flow)`` resembles ``source``. It is computed from the mean of the channels.

    Args:
        shrink: work at this fraction of the size, which is faster and gives a smoother flow.
        method: ``"dis"`` is OpenCV's dense inverse search, on the CPU and with no gradient.
            ``"lucas_kanade"`` is in torch, so it stays on the device and has gradients. It is
            smoother, and loses large or fast motion sooner.

    Example:
        >>> frame = rb.video.read(rb.video.sample("carphone_pristine"), count=1).frames
        >>> flow = rb.motion.optical_flow(frame, frame.roll(3, -1))
        >>> round(flow[0, 0].median().item())
        3
    """
    require_count("shrink", shrink, least=1)
    require_choice("method", method, FLOW_METHODS)
    require_floats(source=source, target=target)
    if source.ndim != 4 or source.shape != target.shape:
        found = f"{tuple(source.shape)} and {tuple(target.shape)}"
        raise ValueError(f"source and target must have one shape (N, C, H, W), got {found}")
    exact = torch.promote_types(source.dtype, torch.float32)
    pair = (x.mean(1, keepdim=True, dtype=exact) for x in (source, target))
    small = FLOW_METHODS[method](*(shrunk(x, shrink) for x in pair))
    enlarged = shrink * resize(small, (small.shape[2] * shrink, small.shape[3] * shrink))
    return enlarged[..., : source.shape[2], : source.shape[3]].to(source.dtype).contiguous()
