"""The short-time Fourier transform in two dimensions, in which a local blur is a product."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from rbtorch._common.pooling import shrunk, window_means

PATCH = 64
STRIDE = PATCH // 2
_PATCHES_AT_ONCE = 200


def sine_window(like: Tensor) -> Tensor:
    """Its squares sum to one over patches that overlap by half."""
    sine = torch.sin((torch.arange(PATCH).to(like) + 0.5) * (torch.pi / PATCH))
    return sine[:, None] * sine


def frequencies(like: Tensor) -> tuple[Tensor, Tensor]:
    """Of a patch's rows and columns, in radians a pixel."""
    options = {"d": 0.5 / torch.pi, "dtype": like.dtype, "device": like.device}
    return torch.fft.fftfreq(PATCH, **options), torch.fft.rfftfreq(PATCH, **options)


def _padded(maps: Tensor, stride: int) -> Tensor:
    """Patches are centred on multiples of the stride, from zero to past the far border."""
    height, width = maps.shape[-2:]
    padding = stride, stride + -width % stride, stride, stride + -height % stride
    return F.pad(maps, padding, "replicate")


def _spectra(padded: Tensor) -> Tensor:
    means = window_means(shrunk(padded, STRIDE), 2)[..., None, None]
    patches = padded.unfold(1, PATCH, STRIDE).unfold(2, PATCH, STRIDE).contiguous()
    return torch.fft.rfft2((patches - means).mul_(sine_window(padded)))


def to_spectra(planes: Tensor) -> Tensor:
    """``(C, H, W)`` to ``(C, rows, columns, PATCH, PATCH / 2 + 1)``, less each patch's mean."""
    return _spectra(_padded(planes, STRIDE))


def filtered(planes: Tensor, function: Callable[[Tensor, slice], Sequence[Tensor]]) -> Tensor:
    """Overlap and add what ``function`` makes of the spectra of ``planes`` ``(C, H, W)``.

    It is given some rows of :func:`to_spectra`, few enough to stay in a CPU's cache, and which they
    are. The channels of its results are joined.
    """
    padded, window = _padded(planes, STRIDE), sine_window(planes)
    rows, columns = (side // STRIDE - 1 for side in padded.shape[1:])
    step = max(1, _PATCHES_AT_ONCE // (len(planes) * columns)) if planes.is_cpu else rows
    uppers, lowers = list[Tensor](), list[Tensor]()
    for top in range(0, rows, step):
        spectra = _spectra(padded[:, top * STRIDE : (top + step + 1) * STRIDE])
        bands = []
        for result in function(spectra, slice(top, top + step)):
            left, right = (torch.fft.irfft2(result) * window).chunk(2, -1)
            bands.append((right[:, :, :-1] + left[:, :, 1:]).transpose(2, 3))
        upper, lower = torch.cat(bands).flatten(3).chunk(2, 2)
        uppers += upper.unbind(1)
        lowers += lower.unbind(1)
    whole = torch.cat([above + below for above, below in zip(lowers, uppers[1:])], 1)
    return whole[:, : planes.shape[1], : planes.shape[2]]


def patch_means(maps: Tensor, weights: Tensor, stride: int) -> Tensor:
    """Weighted means ``(C, rows, columns)`` of ``maps``, which has ``stride`` cells a stride."""
    bell = torch.sin((torch.arange(2 * stride).to(maps) + 0.5) * (torch.pi / 2 / stride)).square()
    padded = _padded(torch.cat([maps * weights, weights]), stride)
    sums = (padded.unfold(2, 2 * stride, stride) @ bell).unfold(1, 2 * stride, stride) @ bell
    return sums[:-1] / sums[-1:]


def texture(luma: Tensor, cell: int) -> Tensor:
    """The root mean square slope in each cell of ``(*, 1, H, W)``."""
    across, down = (luma.diff(dim=d, append=luma.narrow(d, -1, 1)) for d in (-1, -2))
    return shrunk(across.square() + down.square(), cell).sqrt() + 1e-4


def best_patches(scores: Tensor, cell: int, count: int) -> Tensor:
    """The top left corners ``(count, 2)`` of the patches with the highest mean of ``scores``.

    ``scores`` is ``(1, H / cell, W / cell)``. A small frame's patches repeat.
    """
    means = F.avg_pool2d(scores, PATCH // cell, STRIDE // cell)[0]
    order = means.flatten().argsort(descending=True, stable=True)
    order = order[torch.arange(count, device=order.device) % len(order)]
    return torch.stack([order // means.shape[1], order % means.shape[1]], 1) * STRIDE


def cut(maps: Tensor, corners: Tensor, cell: int = 1) -> Tensor:
    """The patches ``(C, count, PATCH / cell, PATCH / cell)`` of ``(C, H / cell, W / cell)``."""
    side, (top, left) = PATCH // cell, (corners // cell).T
    return maps.unfold(1, side, 1).unfold(2, side, 1)[:, top, left]


def hann_spectra(patches: Tensor) -> Tensor:
    """For estimation: little leakage, and white noise keeps its variance."""
    window = sine_window(patches).square()
    means = (patches * window).sum((-2, -1), keepdim=True) / window.sum()
    return torch.fft.rfft2((patches - means) * (window / window.norm()))
