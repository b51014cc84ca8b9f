"""Encoding one chunk after another to a PSNR or to a ratio."""

import math

import numpy as np
import torch
from torch import Tensor

from rbtorch.compress._chunk import Batch, Chunk, Encoded
from rbtorch.compress._container import CHUNK_OVERHEAD, FILE_OVERHEAD
from rbtorch.compress._rate import Goal, Search
from rbtorch.compress._tiles import STEP_UNIT, Array

_BUSY = 0.15  # bits a pixel, above which small tiles beat large ones
_EXACT = 1e-14  # above float32's noise, and below one wrong level in the largest frame


def mean_psnr(errors: Array) -> float:
    """The mean over frames. Exact ones are left out, or one black frame would excuse the rest."""
    inexact = errors[errors > _EXACT]
    return float(np.mean(-10 * np.log10(inexact))) if len(inexact) else math.inf


class _TileEncoder:
    """Remembers the last chunk's step and tile size, as the next one's first guess."""

    def __init__(self, step: float, top: int, device: torch.device) -> None:
        self._step, self._tile, self._top, self._device = step / STEP_UNIT, 16, top, device
        self._previous: Tensor | None = None

    def _encode(self, frames: Tensor, goal: Goal) -> tuple[Encoded, float]:
        """The chunk, and the estimate of its bits."""
        chunk, search, sample = self._start(frames, goal)
        is_busy = sample.bits * len(chunk.batches) > _BUSY * frames[:, 0].numel()
        tile = 16 if is_busy or min(frames.shape[2:]) <= 16 else 32
        if tile != self._tile:
            self._tile, self._step = tile, search.step
            chunk, search, _ = self._start(frames, goal)
        batches, self._step = search.finish(), search.step
        return chunk.encode(batches), sum(batch.bits for batch in batches)

    def _start(self, frames: Tensor, goal: Goal) -> tuple[Chunk, Search, Batch]:
        chunk = Chunk(frames, self._tile, self._previous, self._top, self._device)
        search = Search(chunk, goal)
        return chunk, search, search.start(self._step)


class PsnrEncoder(_TileEncoder):
    """Every chunk meets the PSNR, so the whole clip does too."""

    def __init__(self, psnr: float, top: int, device: torch.device) -> None:
        super().__init__(8 * 255 * 10 ** (-psnr / 20), top, device)
        self._psnr = psnr

    def __call__(self, frames: Tensor) -> Encoded:
        goal = Goal(lambda batch: batch.errors, self._slack, window=0.2, exponent=1.2)
        encoded, _ = self._encode(frames, goal)
        if self._slack(encoded.errors) < 0:
            raise ValueError(
                f"a PSNR of {self._psnr:g} dB is out of reach: the finest quantiser gives "
                f"{mean_psnr(encoded.errors):.1f} dB"
            )
        self._previous = encoded.last
        return encoded

    def _slack(self, errors: Array) -> float:
        # The margin covers the rounding of another machine, and of whoever measures.
        return mean_psnr(errors) - self._psnr - 0.002


class RatioEncoder(_TileEncoder):
    """Spends at most each chunk's share of the bytes, and what earlier chunks left over."""

    def __init__(self, ratio: float, top: int, device: torch.device) -> None:
        super().__init__(4 * math.sqrt(ratio), top, device)
        self._ratio, self._savings, self._bytes_per_bit = ratio, -float(FILE_OVERHEAD), 1 / 8

    def __call__(self, frames: Tensor) -> Encoded:
        share = frames.numel() / self._ratio
        budget = share + self._savings - CHUNK_OVERHEAD
        best = self._attempt(frames, budget)
        # The search steers by estimated bits, and each attempt shows what those are worth.
        for caution in (1, 0.98, 0.9, 0.7, 0.4, 0):
            size = len(best.payload)
            if size <= budget and (size > 0.95 * budget or caution < 0.98):
                break
            best = min(
                best,
                self._attempt(frames, budget * caution),
                key=lambda encoded: (max(len(encoded.payload), budget), encoded.errors.sum()),
            )
        # An easy stretch must not bank so much that the next chunk is needlessly lavish.
        self._savings = min(budget - len(best.payload), share)
        self._previous = best.last
        return best

    def _attempt(self, frames: Tensor, budget: float) -> Encoded:
        allowed = 0.99 * max(budget, 1e-6) / self._bytes_per_bit
        goal = Goal(
            lambda batch: np.array([batch.bits]),
            lambda total: math.log(allowed / total[0]),
            window=0.03,
            exponent=-1.1,
        )
        encoded, bits = self._encode(frames, goal)
        self._bytes_per_bit = min(len(encoded.payload) / bits, 1)
        return encoded
