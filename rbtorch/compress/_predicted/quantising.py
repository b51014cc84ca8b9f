"""Choosing tiles, and truncating and rounding their SVDs, trading error against bits.

All values here are in units of the quantiser's step, so one price serves every tile.
It runs on the CPU: each term's choices steer the next, so a GPU would be waited for at every one.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rbtorch._kernels.workers import mapped
from rbtorch.compress._predicted.residual import (
    EMPTY,
    PLANES,
    RANK_ZERO,
    SIZES,
    SPLIT,
    Layer,
    Residual,
    block_steps,
)
from rbtorch.compress._terms import PEAKS, Array, as_parts, as_vectors, dct_matrix

RD_LAMBDA = 0.11  # rate-distortion λ: the squared error that one bit is worth
_ROUNDING = 0.45  # below a half, because a smaller integer is cheaper
_LEFT_FINENESS = 0.7  # the right vector is fitted afterwards, so the left one may be coarser
# Rough prices in bits; they steer the choices, and the entropy coder pays the real ones.
_ZERO_BITS, _NONZERO_BITS, _TERM_BITS, _TILE_BITS, _SPLIT_BITS = 0.7, 3.5, 3.5, 3.0, 2.0
_NOISE = 0.45  # smaller coefficients do not steer the power iteration
_LEAST_EXCESS = 3.0
_CACHED_ENTRIES = 1 << 17
_SPLIT_EXCESS = {(1, 32): 4, (1, 16): 6, (2, 32): 8}  # by parts and size; others never split


class _Spectra(NamedTuple):
    excess: Tensor  # of each tile
    constants: Tensor
    matrices: Tensor  # only of the tiles that are worth decomposing


class _Fit(NamedTuple):
    gains: Array  # each tile's fall in squared error, less the price of its bits
    means: Array
    owners: Array  # each term's tile, in order
    left: Array
    right: Array


def _round(parts: Tensor, weight: Tensor | float = 1.0) -> tuple[Tensor, Tensor, Tensor]:
    """Integers, cut off where the tail costs more than it gives; their net gain and their bits."""
    values = parts.flatten(1)
    sizes = values.abs()
    rounded = (sizes + _ROUNDING).floor_()
    bits = rounded.clamp(min=1).log2_().mul_(2).add_(_ZERO_BITS)
    bits.add_(rounded.sign(), alpha=_NONZERO_BITS - _ZERO_BITS)
    gains = (rounded * (2 * sizes - rounded) * weight).sub_(bits, alpha=RD_LAMBDA)
    gain, last = gains.cumsum(1).max(1, keepdim=True)
    kept = torch.arange(values.shape[1], device=values.device) <= last
    return (rounded * kept).copysign_(values).view(parts.shape), gain[:, 0], (bits * kept).sum(1)


def _energy(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def _unit(vectors: Tensor) -> Tensor:
    return vectors * _energy(vectors).sum(1, keepdim=True).clamp_(min=1e-30).rsqrt_()


def _round_left(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Round ``σ u``, which gives a vector of larger σ more digits.

    Its length and phase are free, so its largest entry is made one of ``PEAKS``.
    """
    energy, pivot = _energy(vectors).max(1, keepdim=True)
    size, peaks = energy.sqrt(), torch.from_numpy(PEAKS).to(energy)
    peak = peaks[torch.bucketize(size * _LEFT_FINENESS, (peaks[1:] * peaks[:-1]).sqrt())]
    scaled = as_parts(vectors * (peak / vectors.gather(1, pivot))).nan_to_num(0, 0, 0)
    rounded, _, bits = _round(scaled, energy / peak.square())
    left = as_vectors(rounded)
    return left.scatter_(1, pivot, peak.to(left.dtype)), bits


def _times(vectors: Tensor, matrices: Tensor) -> Tensor:
    return (vectors.conj()[:, None] @ matrices)[:, 0]


def _leading_right(matrices: Tensor) -> Tensor:
    """By power iteration, on the coefficients that stand out: those are the ones to be coded."""
    clear = as_vectors(torch.nn.functional.softshrink(as_parts(matrices), _NOISE))
    strongest = torch.linalg.vector_norm(as_parts(clear).flatten(2), dim=2).argmax(1)
    right = _unit(clear[torch.arange(len(clear), device=clear.device), strongest])
    return _unit(_times(_times(right, clear.mT), clear))


def _excess_energy(matrices: Tensor) -> Tensor:
    """Each tile's energy above the dead zone. With little, it is not worth decomposing."""
    values = as_parts(matrices).flatten(1)
    return (values * values).sub_(0.25).relu_().sum(1)


def _spectra(blocks: Array, where: tuple[Array, ...]) -> _Spectra:
    """The DCT leaves the singular values as they are, and makes the singular vectors sparse."""
    _, parts, _, size = blocks.shape[:4]
    basis, step, found = dct_matrix(size), _CACHED_ENTRIES // (parts * size**2), []
    for start in range(0, max(len(where[0]), 1), step):
        frame, row, column = (index[start : start + step] for index in where)
        tiles = torch.from_numpy(blocks[frame, :, row, :, column])
        across = (tiles.flatten(0, 2) @ basis.T).view(-1, size, size)
        spectra = torch.bmm(basis.expand_as(across), across).view(tiles.shape)
        excess = _excess_energy(spectra)
        worthwhile = spectra.index_select(0, (excess > _LEAST_EXCESS).nonzero()[:, 0])
        found.append((excess, spectra[..., 0, 0].clone(), as_vectors(worthwhile.movedim(1, -1))))
    return _Spectra(*map(torch.cat, zip(*found)))


def _fit(spectra: _Spectra) -> _Fit:
    """Term by term, each fitted to what the earlier ones left over, their rounding included."""
    excess, constants, matrices = spectra
    matrices[:, 0, 0] = 0
    means, gains, _ = _round(constants)
    means *= (gains > 0)[:, None]
    gains, live = gains.clamp(min=0), (excess > _LEAST_EXCESS).nonzero()[:, 0]
    blank = as_parts(matrices[:0, 0])
    terms = [(live[:0], blank, blank)]
    for _ in range(matrices.shape[-1]):
        if not len(live):
            break
        left, left_bits = _round_left(_times(_leading_right(matrices), matrices.mT))
        direction = _unit(left)
        right, gain, _ = _round(as_parts(_times(direction, matrices)))
        gain -= RD_LAMBDA * (left_bits + _TERM_BITS)
        kept = (gain > 0).nonzero()[:, 0]
        matrices.addcmul_(direction[:, :, None], as_vectors(right)[:, None], value=-1)
        terms.append((live[kept], as_parts(left)[kept], right[kept]))
        gains.index_add_(0, live, gain.clamp(min=0))
        worthwhile = ((_excess_energy(matrices) > _LEAST_EXCESS) & (gain > 0)).nonzero()[:, 0]
        live, matrices = live[worthwhile], matrices.index_select(0, worthwhile)
    owners, left, right = map(torch.cat, zip(*terms))
    order = owners.argsort(stable=True)
    integers = map(_to_array, (left[order], right[order]))
    return _Fit(gains.numpy(), _to_array(means), owners[order].numpy(), *integers)


def _to_array(integers: Tensor) -> Array:
    """In 16 bits if they fit, since a whole chunk of these is held at once."""
    fits = not integers.numel() or integers.abs().max() < 2**15
    return integers.to(torch.int16 if fits else torch.int32).numpy()


def _doubled(cells: Array) -> Array:
    return cells.repeat(2, -2).repeat(2, -1)


def _in_fours(cells: Array) -> Array:
    frames, rows, columns = cells.shape
    return cells.reshape(frames, rows // 2, 2, columns // 2, 2).sum((2, 4))


def _quantise_half(planes: Array) -> list[Layer]:
    """``planes`` is ``(frames, parts, H, W)``, in whole blocks."""
    frames, parts, height, width = planes.shape
    tried, fits = [np.ones((frames, height // SIZES[0], width // SIZES[0]), bool)], []
    for size in SIZES:
        blocks = planes.reshape(frames, parts, height // size, size, width // size, size)
        spectra, is_split_hopeful = _spectra(blocks, np.nonzero(tried[-1])), tried[-1].copy()
        least = _SPLIT_EXCESS.get((parts, size), np.inf)
        is_split_hopeful[tried[-1]] = (spectra.excess > least).numpy()
        fits.append(_fit(spectra))
        tried.append(_doubled(is_split_hopeful))
    # From small to large: the better of the tile itself and of its four quarters.
    choices, below = [], None
    for fit, is_tried in reversed(list(zip(fits, tried))):
        own = np.zeros(is_tried.shape, "f")
        own[is_tried] = fit.gains - RD_LAMBDA * _TILE_BITS
        split = -np.ones_like(own) if below is None else _in_fours(below) - RD_LAMBDA * _SPLIT_BITS
        options = np.stack([np.zeros_like(own), split, own])
        choices.append(options.argmax(0))
        below = options.max(0)
    layers, is_open = [], tried[0]
    for fit, is_tried, choice in zip(fits, tried, reversed(choices)):
        kinds = np.where(is_open, choice, EMPTY).astype(np.int8)
        is_chosen, is_open = kinds[is_tried] == RANK_ZERO, _doubled(kinds == SPLIT)
        ranks = np.bincount(fit.owners, minlength=len(is_chosen))
        kinds[kinds == RANK_ZERO] += ranks[is_chosen].astype(np.int8)
        kept = is_chosen[fit.owners]
        layers.append(Layer(kinds, fit.means[is_chosen], fit.left[kept], fit.right[kept]))
    return layers


def quantise(errors: Iterable[Array], qp_offsets: Array, step: float) -> Residual:
    """``errors`` are pictures; ``qp_offsets`` are those wished for their blocks."""
    (frames, rows, columns), side = qp_offsets.shape, SIZES[0]
    scaled = np.empty((frames, 3, rows * side, columns * side), "f")
    for into, error in zip(scaled, errors):
        height, width = error.shape[1:]
        into[:, :height, :width] = error
        # Repeating the last row and column adds nothing to the rank.
        into[:, height:, :width] = error[:, -1:]
        into[..., width:] = into[..., width - 1 : width]
    strips = scaled.reshape(frames, 3, rows, side, -1)
    strips /= block_steps(qp_offsets, step).repeat(side, -1)[:, None, :, None]
    luma, chroma = mapped(lambda half: _quantise_half(scaled[:, half]), PLANES, len(PLANES))
    return Residual(qp_offsets * ((luma[0].kinds > 0) | (chroma[0].kinds > 0)), luma + chroma)
