"""The operations from RGB in to result out: in rbtorch, in plain torch and in NumPy."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

import rbtorch as rb

Operations = dict[str, Callable[[], object]]


def _backward(function: Callable[[Tensor], Tensor], video: Tensor) -> None:
    function(video.clone().requires_grad_()).square().sum().backward()


def with_rbtorch(sharp: Tensor, blurred: Tensor, k: int) -> Operations:
    turned = sharp.mT.contiguous()

    def low_rank(video: Tensor, method: str = "randomized") -> Tensor:
        return rb.to_rgb(rb.linalg.low_rank(rb.from_rgb(video), k, method=method))

    return {
        "randomized": lambda: low_rank(sharp),
        "backward": lambda: _backward(low_rank, sharp),
        "exact": lambda: low_rank(sharp, "exact"),
        "svd": lambda: rb.linalg.svd(rb.from_rgb(sharp), full_matrices=False),
        "pinv": lambda: rb.linalg.pinv(rb.from_rgb(sharp)),
        "filter": lambda: rb.linalg.lstsq(rb.from_rgb(blurred), rb.from_rgb(sharp), left=False),
        "product": lambda: rb.from_rgb(sharp) @ rb.from_rgb(turned),
    }


def _slices(video: Tensor) -> Tensor:
    r, g, b = video.unbind(-3)
    return torch.fft.fft(torch.stack([torch.complex(g, r + b), torch.complex(-g, r - b)]), dim=-3)


def _tubes(slices: Tensor) -> Tensor:
    return torch.fft.ifft(slices, dim=-3)


def plain_low_rank(video: Tensor, k: int) -> Tensor:
    u, s, vh = torch.linalg.svd(_slices(video), full_matrices=False)
    c1, c2 = _tubes((u[..., :k] * s[..., None, :k]) @ vh[..., :k, :])
    return torch.stack([c1.imag + c2.imag, c1.real - c2.real, c1.imag - c2.imag], -3) / 2


def with_plain_torch(sharp: Tensor, blurred: Tensor, k: int) -> Operations:
    turned = sharp.mT.contiguous()

    def svd() -> list[Tensor]:
        u, s, vh = torch.linalg.svd(_slices(sharp), full_matrices=False)
        return [_tubes(factor) for factor in (u, torch.diag_embed(s), vh)]

    return {
        "randomized": lambda: plain_low_rank(sharp, k),
        "backward": lambda: _backward(lambda video: plain_low_rank(video, k), sharp),
        "exact": lambda: plain_low_rank(sharp, k),
        "svd": svd,
        "pinv": lambda: _tubes(torch.linalg.pinv(_slices(sharp))),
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
