"""The operations from RGB in to result out: in rbtorch, in plain torch and in NumPy."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import rbtorch as rb

Operations = dict[str, Callable[[], object]]


def _backward(function: Callable[[Tensor], Tensor], video: Tensor) -> None:
    function(video.clone().requires_grad_()).square().mean().backward()


def _letterboxed(video: Tensor) -> Tensor:
    bar = video.shape[-2] // 8
    return torch.nn.functional.pad(video[..., bar : video.shape[-2] - bar, :], (0, 0, bar, bar))


def _still(video: Tensor) -> Tensor:
    return video[..., :1, :, :, :].expand_as(video).contiguous()


def _threshold(video: Tensor) -> float:
    """30 for 20 frames of 480p, where it keeps about a tenth of the values."""
    return (video.shape[-4:].numel() / 3) ** 0.5 / 95.4


def with_rbtorch(sharp: Tensor, blurred: Tensor, k: int) -> Operations:
    turned, grey = sharp.mT.contiguous(), sharp.mean(-3)
    letterboxed, still = _letterboxed(sharp), _still(sharp)

    def low_rank(video: Tensor, method: str = "randomized") -> Tensor:
        return rb.to_rgb(rb.linalg.low_rank(rb.from_rgb(video), k, method=method))

    return {
        "randomized": lambda: low_rank(sharp),
        "backward": lambda: _backward(low_rank, sharp),
        "exact": lambda: low_rank(sharp, "exact"),
        "real": lambda: rb.linalg.low_rank(rb.RBTensor(grey, grey), k),
        "svt": lambda: rb.to_rgb(rb.linalg.svt(rb.from_rgb(sharp), _threshold(sharp))),
        "svd": lambda: rb.linalg.svd(rb.from_rgb(sharp), full_matrices=False),
        "pinv": lambda: rb.linalg.pinv(rb.from_rgb(sharp)),
        "letterboxed": lambda: rb.linalg.pinv(rb.from_rgb(letterboxed)),
        "still": lambda: rb.linalg.pinv(rb.from_rgb(still)),
        "filter": lambda: rb.linalg.lstsq(rb.from_rgb(blurred), rb.from_rgb(sharp), left=False),
        "product": lambda: rb.from_rgb(sharp) @ rb.from_rgb(turned),
    }


def _slices(video: Tensor) -> Tensor:
    r, g, b = video.unbind(-3)
    return torch.fft.fft(torch.stack([torch.complex(g, r + b), torch.complex(-g, r - b)]), dim=-3)


def _tubes(slices: Tensor) -> Tensor:
    return torch.fft.ifft(slices, dim=-3)


def _rgb(slices: Tensor) -> Tensor:
    c1, c2 = _tubes(slices)
    return torch.stack([c1.imag + c2.imag, c1.real - c2.real, c1.imag - c2.imag], -3) / 2


def _truncated(slices: Tensor, k: int) -> Tensor:
    u, s, vh = torch.linalg.svd(slices, full_matrices=False)
    return (u[..., :k] * s[..., None, :k]) @ vh[..., :k, :]


def plain_low_rank(video: Tensor, k: int) -> Tensor:
    return _rgb(_truncated(_slices(video), k))


def plain_randomized(video: Tensor, k: int) -> Tensor:
    u, s, v = torch.svd_lowrank(_slices(video), q=k + 10, niter=2)
    return _rgb((u[..., :k] * s[..., None, :k]) @ v[..., :k].mH)


def with_plain_torch(sharp: Tensor, blurred: Tensor, k: int) -> Operations:
    turned, grey = sharp.mT.contiguous(), sharp.mean(-3)
    letterboxed, still = _letterboxed(sharp), _still(sharp)

    def real() -> Tensor:
        slices = _truncated(torch.fft.rfft(grey, dim=-3), k)
        return torch.fft.irfft(slices, grey.shape[-3], dim=-3)

    def svt() -> Tensor:
        u, s, vh = torch.linalg.svd(_slices(sharp), full_matrices=False)
        return _rgb((u * (s - _threshold(sharp)).relu()[..., None, :]) @ vh)

    def svd() -> list[Tensor]:
        u, s, vh = torch.linalg.svd(_slices(sharp), full_matrices=False)
        return [_tubes(factor) for factor in (u, torch.diag_embed(s), vh)]

    return {
        "randomized": lambda: plain_randomized(sharp, k),
        "backward": lambda: _backward(lambda video: plain_randomized(video, k), sharp),
        "exact": lambda: plain_low_rank(sharp, k),
        "real": real,
        "svt": svt,
        "svd": svd,
        "pinv": lambda: _tubes(torch.linalg.pinv(_slices(sharp))),
        "letterboxed": lambda: _tubes(torch.linalg.pinv(_slices(letterboxed))),
        "still": lambda: _tubes(torch.linalg.pinv(_slices(still))),
        "filter": lambda: _tubes(_slices(sharp) @ torch.linalg.pinv(_slices(blurred))),
        "product": lambda: _tubes(_slices(sharp) @ _slices(turned)),
    }


def with_numpy(sharp: Tensor, blurred: Tensor, k: int) -> Operations:
    """Double precision, a slice at a time, with the full SVD."""

    def each(function: Callable[..., list[np.ndarray]], *videos: Tensor) -> list[np.ndarray]:
        stacks = []
        for video in videos:
            r, g, b = video.double().numpy().swapaxes(0, 1)
            halves = np.fft.fft([g + 1j * (r + b), -g + 1j * (r - b)], axis=1)
            stacks.append(halves.reshape(-1, *halves.shape[2:]))
        results = zip(*(function(*slices) for slices in zip(*stacks)))
        return [np.fft.ifft(np.reshape(r, (2, -1, *r[0].shape)), axis=1) for r in results]

    def svd(a: np.ndarray) -> list[np.ndarray]:
        u, s, vh = np.linalg.svd(a)
        middle = np.zeros(a.shape)
        np.fill_diagonal(middle, s)
        return [u, middle, vh]

    def low_rank(a: np.ndarray) -> list[np.ndarray]:
        u, s, vh = np.linalg.svd(a)
        return [(u[:, :k] * s[:k]) @ vh[:k]]

    return {
        "exact": lambda: each(low_rank, sharp),
        "svd": lambda: each(svd, sharp),
        "pinv": lambda: each(lambda a: [np.linalg.pinv(a)], sharp),
        "filter": lambda: each(lambda a, b: [a @ np.linalg.pinv(b)], sharp, blurred),
        "product": lambda: each(lambda a, b: [a @ b], sharp, sharp.mT),
    }
