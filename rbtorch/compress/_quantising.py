"""Truncating and rounding the SVD of every slice, trading error against bits.

All values here are in units of the quantiser's step, so one threshold serves every slice.
"""

import numpy as np
import torch
from torch import Tensor

from rbtorch._kernels.svd import left_svd
from rbtorch.compress._tiles import PEAKS, STEP_UNIT, Array, Half, Tiles, as_parts, as_vectors

_PRICE = 0.11  # the squared error that one bit is worth
_ROUNDING = 0.39  # below a half, because a smaller integer is cheaper
_LEFT_FINENESS = 0.8  # the right vector is fitted afterwards, so the left one may be coarser
# Rough prices in bits; they steer the choices, and the entropy coder pays the real ones.
_ZERO_BITS, _NONZERO_BITS, _TERM_BITS = 0.7, 3.5, 3.5


def quantise(groups: Array, slices: Tensor, step: int) -> tuple[Tiles, float]:
    """The stored form of ``analyse``'s result, and an estimate of its size in bits."""
    count, frames = slices.shape[1:3]
    scale = 1 / (step * STEP_UNIT)
    luma, chroma = slices[0].real * scale, slices[1] * scale
    means = torch.cat([as_parts(half[..., 0, 0]) for half in (luma, chroma)], -1)
    luma[..., 0, 0] = chroma[..., 0, 0] = 0
    # A group's first slice is the tile's colour, which is never near zero on purpose.
    first = torch.from_numpy(np.arange(frames) % groups[:, None] == 0).to(means.device)
    means = (means.abs() + torch.where(first, 0.5, 0.33)[..., None]).floor() * means.sign()
    halves, bits = zip(*(_quantise_half(half) for half in (luma, chroma)))
    mean_bits = _NONZERO_BITS * means.count_nonzero().item()
    tiles = Tiles(np.full(count, step), groups, np.zeros(count, bool), _to_array(means), halves)
    return tiles, 1 + sum(bits) + mean_bits


def _quantise_half(half: Tensor) -> tuple[Half, float]:
    matrices = half.flatten(0, 1)
    # A slice whose entries would all round to zero is not worth an SVD.
    energy = as_parts(matrices).flatten(1).square().sub_(0.25).clamp_(min=0).sum(1)
    live = (energy > _PRICE * 2 * _NONZERO_BITS).nonzero()[:, 0]
    matrices = matrices[live]
    v, _ = left_svd(matrices.mH.to(torch.complex64))
    v = (v if half.is_complex() else v.real).mT

    terms, bits = [], 0.0
    for index in range(half.shape[-1]):
        left, left_bits = _round_left((matrices @ v[:, index, :, None])[..., 0])
        direction = as_vectors(left / left.flatten(1).norm(dim=1)[:, None, None])
        # Fitted to what the earlier terms left over, so it absorbs their rounding and left's.
        right, gain, right_bits = _round(as_parts((direction.conj()[:, None] @ matrices)[:, 0]))
        kept = (gain > _PRICE * (left_bits + _TERM_BITS)).nonzero()[:, 0]
        live, left, right = live[kept], left[kept], right[kept]
        terms.append((live, left, right))
        bits += (left_bits + right_bits + _TERM_BITS)[kept].sum().item()
        if not len(kept):
            break
        if len(kept) < len(matrices):
            matrices, v, direction = matrices[kept], v[kept], direction[kept]
        matrices.addcmul_(direction[:, :, None], as_vectors(right)[:, None], value=-1)

    owners, left, right = map(torch.cat, zip(*terms))
    order = owners.argsort(stable=True)
    ranks = owners.bincount(minlength=half.shape[:2].numel()).reshape(half.shape[:2])
    return Half(ranks.cpu().numpy(), _to_array(left[order]), _to_array(right[order])), bits


def _round_left(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Round ``σ u``, which gives a vector of larger σ more digits.

    Its length and phase are free, so its largest entry is made one of ``PEAKS``.
    """
    size, pivot = vectors.abs().max(1, keepdim=True)
    peaks = torch.from_numpy(PEAKS).to(size)
    peak = peaks[torch.bucketize(size * _LEFT_FINENESS, (peaks[1:] * peaks[:-1]).sqrt())]
    scaled = as_parts(vectors * (peak / vectors.gather(1, pivot))).nan_to_num(0, 0, 0)
    rounded, _, bits = _round(scaled, (size / peak).square())
    left = as_vectors(rounded)
    return as_parts(left.scatter_(1, pivot, peak.to(left.dtype))), bits


def _round(parts: Tensor, weight: Tensor | float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Integers, cut off where the tail costs more than it gives; their net gain and their bits."""
    values = parts.flatten(1)
    sizes = values.abs()
    rounded = (sizes + _ROUNDING).floor_()
    bits = rounded.clamp(min=1).log2_().mul_(2).add_(_ZERO_BITS)
    bits.add_(rounded.sign(), alpha=_NONZERO_BITS - _ZERO_BITS)
    gains = (rounded * (2 * sizes - rounded) * weight).sub_(bits, alpha=_PRICE)
    gain, last = gains.cumsum(1).max(1, keepdim=True)
    kept = torch.arange(values.shape[1], device=values.device) <= last
    return (rounded * kept).copysign_(values).view(parts.shape), gain[:, 0], (bits * kept).sum(1)


def _to_array(integers: Tensor) -> Array:
    """In 16 bits if they fit, since a whole chunk of these is held at once."""
    fits = not integers.numel() or integers.abs().max() < 2**15
    return integers.to(torch.int16 if fits else torch.int32).cpu().numpy()
