"""Choosing each frame's motion and blends by what they cost and save, in bits."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch

from rbtorch.compress._predicted import fields
from rbtorch.compress._predicted.fields import BLEND_CELL, CELLS, SUBPIXELS, UNITS, Array, Motion
from rbtorch.compress._predicted.prediction import BLENDS, cell_means, enlarged
from rbtorch.motion import optical_flow

_BITS_A_NAT = 0.3  # of a pixel's residual; a white Gaussian one would take 0.72
_NODE_BITS, _SIZE_BITS, _APART_BITS = 7.0, 2.0, 3.0
_BLEND_BITS, _EDGE_BITS = 0.5, 3.0  # for any but the usual blend, and for each unlike neighbour
_FLOW_SHRINK, _FLOW_VARIANCE = 4, 4.0
_CELL = CELLS[-1]
# The levels of the mesh that are corrected at half size, and then at full size. Half of the frames
# have none that lean on them, and their inherited motion is nearly right, so they get fewer.
_LEVELS, _FEWER_LEVELS = ((0, 1, 2, 3), (1, 3)), ((1, 3), (2,))


def residual_bits(variances: Array, rd_lambda: float, pixels: int) -> Array:
    """A small error is left as it is, and costs its square. A large one costs its logarithm."""
    return (_BITS_A_NAT * pixels) * np.log1p(variances * np.float32(1 / (_BITS_A_NAT * rd_lambda)))


def gathered(cells: Array, level: int) -> Array:
    """Sums over the finest cells ``(..., rows, columns)``, weighted by each node's hat function."""
    ratio = CELLS[level] // _CELL
    rows, columns = (_hats(count, ratio) for count in cells.shape[-2:])
    return rows @ cells @ columns.T


@cache
def _hats(cells: int, ratio: int) -> Array:
    nodes = np.arange(-(-cells // ratio) + 1)[:, None]
    return (1 - np.abs((np.arange(cells) + 0.5) / ratio - nodes)).clip(min=0).astype("f")


def _at_cells(nodes: Array) -> Array:
    rows = nodes[..., 1:, :] + nodes[..., :-1, :]
    return (rows[..., 1:] + rows[..., :-1]).astype("f") / 4


def _applied(curvature: Array, shift: Array) -> Array:
    """Symmetric 2×2 matrices, as ``(..., 3, rows, columns)``, times vectors."""
    (xx, xy, yy), (x, y) = np.moveaxis(curvature, -3, 0), np.moveaxis(shift, -3, 0)
    return np.stack([xx * x + xy * y, xy * x + yy * y], -3)


def _solved(curvature: Array, slope: Array) -> Array:
    xx, xy, yy = np.moveaxis(curvature, -3, 0)
    damping = 0.02 * (xx + yy) + 1e-3
    xx, yy = xx + damping, yy + damping
    return _applied(np.stack([yy, -xy, xx], -3), slope) / (xx * yy - xy * xy)[..., None, :, :]


def _correction_bits(corrections: Array) -> Array:
    first = corrections[0]
    bits = _NODE_BITS + _SIZE_BITS * np.log2(1 + np.abs(first), dtype="f").sum(0)
    if len(corrections) == 2:
        apart = np.abs(corrections[1] - first)
        bits += _SIZE_BITS * np.log2(1 + apart, dtype="f").sum(0) + _APART_BITS * apart.any(0)
    return bits * corrections.any((0, 1))


def _choose_blends(
    target: Array, views: list[Array], mean: Array, cell: int, rd_lambda: float
) -> Array:
    """From each cell's inner products, which give the error of every blend at once."""
    parts = [target - mean, *(view - mean for view in views)]
    signs = np.concatenate([-np.ones((len(BLENDS[len(views)]), 1), "f"), BLENDS[len(views)]], 1)
    variances = sum(
        np.multiply.outer(signs[:, i] * signs[:, j] * (1 + (i > j)), cell_means(a * b, cell))
        for i, a in enumerate(parts)
        for j, b in enumerate(parts[: i + 1])
    )
    bits = residual_bits(np.maximum(variances, 0), rd_lambda, BLEND_CELL**2)
    bits[1:] += _BLEND_BITS
    kinds, blends = np.arange(len(bits))[:, None, None], bits.argmin(0)
    parity = np.indices(blends.shape).sum(0) % 2
    for turn in range(4):
        same = np.pad(blends == kinds, ((0, 0), (1, 1), (1, 1))).astype("f")
        alike = same[:, :-2, 1:-1] + same[:, 2:, 1:-1] + same[:, 1:-1, :-2] + same[:, 1:-1, 2:]
        blends = np.where(parity == turn % 2, (bits - _EDGE_BITS * alike).argmin(0), blends)
    return blends.astype(np.int8)


class _Search:
    """Corrections are proposed by a quadratic model, and kept only where a warp confirms them."""

    def __init__(self, planes: list[Array], rd_lambda: float, shrink: int, start: "_State") -> None:
        """``planes`` are the frame's luma and its sources', in whole cells and already shrunk."""
        import cv2

        self.target, *self.sources = planes
        self.rd_lambda, self.shrink, self.cell = rd_lambda, shrink, _CELL // shrink
        self.size, self.guess, self.corrections, self.blends = start
        scale = 1 / (8 * shrink)  # to levels a pixel of the full frame
        self.slopes = [cv2.Sobel(self.target, -1, *axis, scale=scale) for axis in ((1, 0), (0, 1))]
        x, y = self.slopes
        self.curvature = np.stack([cell_means(p, self.cell) for p in (x * x, x * y, y * y)])
        self.field, self.views = self._warp(self.guess, self.corrections)
        self._weigh()

    @property
    def state(self) -> "_State":
        return _State(self.size, self.guess, self.corrections, self.blends)

    def _warp(self, guess: Array, corrections: list[Array]) -> tuple[Array, list[Array]]:
        """As the decoder's, without the rounding that only the format needs."""
        import cv2

        field, cell = fields.corrected(guess, corrections, self.size), self.cell
        (height, width), views = self.target.shape, []
        nodes = np.indices(field.shape[2:], "f")[::-1] * cell - np.float32(0.5)
        for source, own in zip(self.sources, field):
            if own.any():
                places = nodes + own.astype("f") * np.float32(1 / (SUBPIXELS * self.shrink))
                whole = (enlarged(p, cell, (height + cell, width + cell)) for p in places)
                x, y = (p[cell // 2 :, cell // 2 :][:height, :width] for p in whole)
                source = cv2.remap(source, x, y, cv2.INTER_CUBIC, None, cv2.BORDER_REPLICATE)
            views.append(source)
        return field, views

    def _mean(self) -> Array:
        cell = BLEND_CELL // self.shrink
        cells = np.mean([cell_means(view, cell) for view in self.views], 0)
        return enlarged(cells, cell, self.target.shape)

    def _weigh(self) -> None:
        shares = np.moveaxis(BLENDS[len(self.sources)][self.blends], -1, 0)
        cell, size = BLEND_CELL // self.shrink, self.target.shape
        self.weights = [enlarged(share, cell, size) for share in shares]
        self.offset = enlarged(1 - shares.sum(0), cell, size) * self._mean() - self.target
        self.bits = self._bits(self.views)

    def _bits(self, views: list[Array]) -> Array:
        import cv2

        error = self.offset.copy()
        for weight, view in zip(self.weights, views):
            cv2.accumulateProduct(weight, view, error)
        variances = cell_means(np.square(error, out=error), self.cell)
        return residual_bits(variances, self.rd_lambda, _CELL**2)

    def _try(self, guess: Array, corrections: list[Array]) -> tuple[Array, list[Array], Array]:
        field, views = self._warp(guess, corrections)
        return field, views, self._bits(views)

    def inherit(self, guess: Array) -> bool:
        trial = self._try(guess, self.corrections)
        if is_better := bool(trial[2].sum() < self.bits.sum()):
            self.guess, (self.field, self.views, self.bits) = guess, trial
        return is_better

    def _shares(self) -> Array:
        """How much each source counts in each of the finest cells."""
        ratio, (rows, columns) = BLEND_CELL // _CELL, self.bits.shape
        shares = np.moveaxis(BLENDS[len(self.sources)][self.blends], -1, 0) + np.float32(0.05)
        return shares.repeat(ratio, 1).repeat(ratio, 2)[:, None, :rows, :columns]

    def _toward_alignment(self) -> tuple[Array, Array]:
        """Gauss-Newton's model of each source's bits, in pixels."""
        slopes, variances = [], []
        for view in self.views:
            error = self.target - view
            slopes.append([cell_means(error * slope, self.cell) for slope in self.slopes])
            variances.append([cell_means(error * error, self.cell)])
        weights = self._shares() * _CELL**2 / (self.rd_lambda + np.array(variances) / _BITS_A_NAT)
        return weights * self.curvature, weights * np.array(slopes)

    def _toward(self, flow: Array) -> tuple[Array, Array]:
        """The same for a move to ``flow``. A far miss is no worse than a near one."""
        miss = flow - _at_cells(self.field) / SUBPIXELS
        slopes = _applied(self.curvature, miss)
        variances = (slopes * miss).sum(1, keepdims=True)
        variance = _FLOW_VARIANCE * (
            self.rd_lambda + np.sqrt(variances.clip(min=0) * self.rd_lambda / _BITS_A_NAT)
        )
        weights = self._shares() * _CELL**2 / variance
        return weights * self.curvature, weights * slopes

    def _correct(self, level: int, curvature: Array, slope: Array) -> None:
        unit, before = UNITS[level] / SUBPIXELS, self.corrections[level]
        curvature, slope = gathered(curvature, level) * unit**2, gathered(slope, level) * unit
        moves = [np.zeros_like(slope), _solved(curvature, slope)]
        if len(self.sources) == 2:
            moves.append(np.broadcast_to(_solved(curvature.sum(0), slope.sum(0)), slope.shape))
        rounded = np.rint(moves).clip(-4096, 4096).astype(np.int32)
        costs = np.array([_correction_bits(before + move) for move in rounded])
        gains = (rounded * (2 * slope - _applied(curvature, rounded))).sum((1, 2))
        best = (gains - costs).argmax(0)
        if not best.any():
            return
        move = np.take_along_axis(rounded, best[None, None, None], 0)[0]
        extra = np.take_along_axis(costs, best[None], 0)[0] - costs[0]
        corrections = [*self.corrections[:level], before + move, *self.corrections[level + 1 :]]
        field, views, bits = self._try(self.guess, corrections)
        rows, columns = (_hats(count, CELLS[level] // _CELL) for count in bits.shape)
        is_moved = move.any((0, 1))
        # A cell's saving is shared among those of its nodes that moved.
        reach = np.maximum(rows.T @ is_moved.astype("f") @ columns, 1e-3)
        pays = is_moved & (gathered((self.bits - bits) / reach, level) > extra)
        if not pays.any():
            return
        if (pays != is_moved).any():
            corrections[level] = before + move * pays
            field, views, bits = self._try(self.guess, corrections)
        if (self.bits - bits).sum() > (extra * pays).sum():
            self.corrections, self.field, self.views, self.bits = corrections, field, views, bits

    def follow_flow(self, levels: Iterable[int]) -> None:
        small = [
            cell_means(plane, _FLOW_SHRINK // self.shrink) for plane in (self.target, *self.sources)
        ]
        planes = torch.from_numpy(np.stack(small))[:, None] / (255 * 3**0.5)
        flows = optical_flow(planes[:1].expand_as(planes[1:]), planes[1:]).numpy() * _FLOW_SHRINK
        flow = np.array(
            [[cell_means(part, _CELL // _FLOW_SHRINK) for part in own] for own in flows]
        )
        for level in levels:
            self._correct(level, *self._toward(flow))

    def align(self, levels: Iterable[int]) -> None:
        for level in levels:
            self._correct(level, *self._toward_alignment())

    def blend(self) -> None:
        cell = BLEND_CELL // self.shrink
        self.blends = _choose_blends(self.target, self.views, self._mean(), cell, self.rd_lambda)
        self._weigh()


class _State(NamedTuple):
    size: tuple[int, int]
    guess: Array
    corrections: list[Array]
    blends: Array


def find_motion(
    planes: list[Array], guess: Array | None, rd_lambda: float, temporal_layer: int
) -> tuple[Motion, Array]:
    """From the luma of a frame and its sources. ``rd_lambda`` is the squared error worth a bit."""
    size = planes[0].shape[0], planes[0].shape[1]
    planes = [np.pad(plane, [(0, -side % _CELL) for side in size], "edge") for plane in planes]
    _, corrections, blends = fields.no_motion(len(planes) - 1, size)
    start = _State(size, np.zeros_like(corrections[-1]), corrections, blends)
    rough = _Search([cell_means(plane, 2) for plane in planes], rd_lambda, 2, start)
    inherits = guess is not None and bool(guess.any()) and rough.inherit(guess)
    at_half_size, at_full_size = _LEVELS if temporal_layer else _FEWER_LEVELS
    if temporal_layer or not inherits:
        rough.follow_flow(at_half_size)
    rough.blend()
    rough.align(at_half_size)
    fine = _Search(planes, rd_lambda, 1, rough.state)
    fine.align(at_full_size)
    if temporal_layer:
        fine.blend()
    return Motion(inherits, fine.corrections, fine.blends), fine.field
