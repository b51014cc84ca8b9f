"""The order in which a chunk's tiles are coded, and the context of each number.

The arrays start as zeros, and are filled in as they are decoded.
"""

import math
import struct

import numpy as np

from rbtorch.compress._entropy import TOKENS, Coder, Decoder, Model, half_octaves, octaves
from rbtorch.compress._terms import Array, Half
from rbtorch.compress._tubes.tiles import LONGEST_GROUP, MAX_STEP, Grid, Tiles
from rbtorch.compress._vectors import code_vectors

TILE_SIZES = (16, 32)
_PREFIX = struct.Struct("<HH")


def unpack(payload: bytes, frames: int, height: int, width: int) -> tuple[Tiles, Grid]:
    size, period = _PREFIX.unpack(payload[: _PREFIX.size].ljust(_PREFIX.size, b"\0"))
    start = _PREFIX.size + 4 * period
    if size not in TILE_SIZES or not period or start > len(payload) or len(payload) % 4:
        raise ValueError("its tile size or length is invalid")
    steps = np.frombuffer(payload, "<u4", period, _PREFIX.size).astype(np.int64)
    if steps.min() < 1 or steps.max() > MAX_STEP:
        raise ValueError("a quantiser step is out of range")
    grid = Grid(frames, height, width, size)
    count = grid.rows * grid.columns
    blanks = (np.zeros((0, size, parts), np.int32) for parts in (1, 2))
    tiles = Tiles(
        np.resize(steps, count),
        np.ones(count, np.int64),
        np.zeros(count, bool),
        np.zeros((count, frames, 3), np.int64),
        tuple(Half(np.zeros((count, frames), np.int64), blank, blank) for blank in blanks),
    )
    return _code(Decoder(payload[start:], is_eager=True), tiles, grid), grid


def _code(coder: Coder, tiles: Tiles, grid: Grid) -> Tiles:
    powers = coder.symbols(Model(LONGEST_GROUP.bit_length(), 1), octaves(tiles.groups - 1), 0)
    groups = 1 << powers
    fades = coder.symbols(Model(2, 7), tiles.fades, powers).astype(bool)
    frequencies = np.arange(grid.frames) % groups[:, None]
    luma = _code_ranks(coder, tiles.halves[0].ranks, groups, grid, None)
    chroma = _code_ranks(coder, tiles.halves[1].ranks, groups, grid, luma)
    means = _code_means(coder, tiles.means, tiles.steps, groups, grid, (luma, chroma, chroma))
    halves = tuple(
        code_vectors(coder, half._replace(ranks=ranks), frequencies == 0)
        for half, ranks in zip(tiles.halves, (luma, chroma))
    )
    return Tiles(tiles.steps, groups, fades, means, halves)


def _code_ranks(coder: Coder, given: Array, groups: Array, grid: Grid, luma: Array | None) -> Array:
    model, ranks, tiles = (
        Model(grid.tile + 1, 12, 4, 5),
        np.zeros_like(given),
        np.arange(len(given)),
    )
    for frame in range(grid.frames):
        frequency = frame % groups
        # A group's first slice resembles the previous group's; a later one, the slices before it.
        last = ranks[tiles, np.maximum(frame - np.where(frequency, 1, groups), 0)]
        before_last = np.where(frequency > 2, ranks[:, max(frame - 2, 0)], last)
        beside = _around(last, grid) if luma is None else luma[:, frame]
        ranks[:, frame] = coder.symbols(
            model,
            given[:, frame],
            half_octaves(2 * last + before_last),
            np.minimum(frequency, 2) if frame else 3,
            octaves(beside),
        )
    return ranks


def _code_means(
    coder: Coder, given: Array, steps: Array, groups: Array, grid: Grid, ranks: tuple[Array, ...]
) -> Array:
    means, changes = np.zeros(given.shape, np.int64), np.zeros(given.shape, np.int64)
    means[:, 0] = _code_first_means(coder, given[:, 0], steps, grid, ranks[0][:, 0])
    model, tiles = Model(TOKENS, 14, 4, 2), np.arange(len(given))
    # A last, shorter group has a smaller constant coefficient: by the root of its length.
    roots = np.array([math.isqrt(length << 16) for length in range(LONGEST_GROUP + 1)])
    for frame in range(1, grid.frames):
        earlier = means[tiles, np.maximum(frame - groups, 0)]
        earlier = earlier * roots[np.minimum(groups, grid.frames - frame), None]
        guess = np.where(frame % groups[:, None], 0, earlier // roots[groups, None])
        nearby = np.abs(changes[:, max(frame - 2, 0) : frame]).sum(1)
        for part in range(3):
            busy = nearby[:, part] + np.abs(changes[:, frame, max(part - 1, 0)])
            changes[:, frame, part] = coder.integers(
                model,
                given[:, frame, part] - guess[:, part],
                half_octaves(busy),
                octaves(ranks[part][:, frame]),
                part,
            )
        means[:, frame] = guess + changes[:, frame]
    return means


def _code_first_means(coder: Coder, given: Array, steps: Array, grid: Grid, ranks: Array) -> Array:
    """Each tile's colour against that of the tile to its left, whose step may differ."""
    shape = (grid.rows, grid.columns, -1)
    given, steps, ranks = given.reshape(shape), steps.reshape(shape), ranks.reshape(shape)
    model, means = Model(TOKENS, 2, 12, 4), np.zeros(given.shape, np.int64)
    guess, change = np.zeros((2, grid.rows, 3), np.int64)
    for column in range(grid.columns):
        if column:
            value = means[:, column - 1] * steps[:, column - 1]
            guess = (2 * value + steps[:, column]) // (2 * steps[:, column])
            guess = guess.clip(-(1 << 19), 1 << 19)
        change = coder.integers(
            model,
            (given[:, column] - guess).ravel(),
            np.tile([0, 1, 1], grid.rows),
            half_octaves(np.abs(change).ravel()),
            octaves(ranks[:, column].repeat(3)),
        ).reshape(-1, 3)
        means[:, column] = guess + change
    return means.reshape(-1, 3)


def _around(values: Array, grid: Grid) -> Array:
    """The sum over each tile's four neighbours."""
    padded = np.pad(values.reshape(grid.rows, grid.columns), 1)
    return (padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]).ravel()
