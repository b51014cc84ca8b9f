"""The order in which a predicted chunk is coded, and the context of each number.

This is part of the file format. One function serves both directions: the encoder passes the real
arrays, and the decoder passes zeros, so a context may use only what was coded before it.
"""

import struct
from collections.abc import Callable
from itertools import product

import numpy as np

from rbtorch.compress._entropy import TOKENS, Coder, Context, Decoder, Encoder, Model, octaves
from rbtorch.compress._predicted import hierarchy
from rbtorch.compress._predicted.chunk import PredictedChunk
from rbtorch.compress._predicted.fields import (
    CELLS,
    Array,
    Motion,
    cell_count,
    no_motion,
)
from rbtorch.compress._predicted.hierarchy import Link
from rbtorch.compress._predicted.prediction import BLENDS, THUMBNAIL_CELL
from rbtorch.compress._predicted.residual import (
    MAX_STEP,
    QP_OFFSETS,
    RANK_ZERO,
    SIZES,
    SPLIT,
    Layer,
    Residual,
)
from rbtorch.compress._predicted.smoothing import STRENGTHS
from rbtorch.compress._terms import Half
from rbtorch.compress._vectors import code_vectors

LONGEST_SPAN = 64
_PREFIX = struct.Struct("<II")
_KINDS = RANK_ZERO + 4  # the last stands for every higher rank too

Size = tuple[int, int]
Rule = Callable[[Array, Array, Array], tuple[Context, ...]]


def pack(chunk: PredictedChunk) -> bytes:
    encoder = Encoder()
    _code(encoder, chunk)
    return _PREFIX.pack(chunk.span, chunk.step) + encoder.finish()


def unpack(payload: bytes, frames: int, height: int, width: int) -> PredictedChunk:
    span, step = _PREFIX.unpack(payload[: _PREFIX.size].ljust(_PREFIX.size, b"\0"))
    if not (1 <= span <= LONGEST_SPAN and 1 <= step <= MAX_STEP) or len(payload) % 4:
        raise ValueError("its span, step or length is invalid")
    size = height, width
    motions = {
        link.frame: no_motion(len(link.sources), size) for link in hierarchy.links(frames, span)[1:]
    }
    residuals = _blank_residual(1, cell_count(size, THUMBNAIL_CELL)), _blank_residual(frames, size)
    blanks = np.zeros((frames, 2), np.int64), np.zeros(cell_count(size, SIZES[0]), bool)
    blank = PredictedChunk(size, span, step, motions, *residuals, *blanks)
    return _code(Decoder(payload[_PREFIX.size :]), blank)


def _blank_residual(frames: int, size: Size) -> Residual:
    rows, columns = cell_count(size, SIZES[0])
    layers = []
    for parts, side in product((1, 2), SIZES):
        kinds = np.zeros((frames, rows * SIZES[0] // side, columns * SIZES[0] // side), np.int8)
        vectors = np.zeros((0, side, parts), np.int32)
        layers.append(Layer(kinds, np.zeros((0, parts), np.int32), vectors, vectors))
    return Residual(np.zeros((frames, rows, columns), np.int8), layers)


def _code_map(coder: Coder, model: Model, given: Array, is_coded: Array, rule: Rule) -> Array:
    """Symbols ``(frames, rows, columns)``, an anti-diagonal of every frame at a time.

    ``rule`` gives the contexts from the places, and the symbols to their left and above. Those
    count as -1 outside the map and where nothing is coded.
    """
    frames, rows, columns = given.shape
    known = np.full((frames, rows + 1, columns + 1), -1, np.int8)
    frame, row, column = np.nonzero(is_coded)
    order = np.argsort((row + column).astype(np.int16), kind="stable")
    places = ((frame * rows + row) * columns + column)[order]
    slots = ((frame * (rows + 1) + row + 1) * (columns + 1) + column + 1)[order]
    flat, values, start = known.ravel(), given.ravel(), 0
    for stop in np.unique(np.bincount(row + column).cumsum()).tolist():
        at, into, start = places[start:stop], slots[start:stop], stop
        contexts = rule(
            at, flat[into - 1].astype(np.int64), flat[into - columns - 1].astype(np.int64)
        )
        flat[into] = coder.symbols(model, values[at], *contexts)
    return known[:, 1:, 1:].clip(min=0)


def _any(values: Array) -> Array:
    """Over the two dimensions that follow the frames."""
    return np.asarray(values.any((1, 2)))


def _each(values: Array, like: Array) -> Array:
    """One value for each frame, or for each cell, as a flat array over the cells of ``like``."""
    return np.broadcast_to(
        values.reshape(values.shape + (1,) * (3 - values.ndim)), like.shape
    ).ravel()


def _finer(cells: Array, like: Array) -> Array:
    ratio = like.shape[1] // cells.shape[1]
    return cells.repeat(ratio, 1).repeat(ratio, 2)


def _code_corrections(
    coder: Coder, given: Array, coarser: Array, temporal_layers: Array, is_pair: Array
) -> Array:
    """Of one level: ``(frames, 2, 2, rows, columns)``, the second source's less the first's."""
    is_moved = _any(given)
    used = coder.symbols(Model(2, 4), _any(is_moved), temporal_layers).astype(bool)
    temporal, near = _each(temporal_layers, is_moved), coarser.ravel()
    is_moved = _code_map(
        coder,
        Model(2, 3, 3, 5),
        is_moved,
        np.broadcast_to(used[:, None, None], is_moved.shape),
        lambda at, left, above: ((left > 0) * 1 + (above > 0), near[at], temporal[at]),
    )
    frame, row, column = np.nonzero(is_moved)
    result, sizes = np.zeros(given.shape, np.int32), np.zeros(len(frame), np.int64)
    for source, axis in product(range(2), range(2)):
        own = np.flatnonzero(is_pair[frame] | (source == 0))
        where = frame[own], source, axis, row[own], column[own]
        result[where] = coder.integers(
            Model(TOKENS, 6, 4), given[where], octaves(sizes[own]), temporal_layers[frame[own]]
        )
        sizes[own] += np.abs(result[where])
    return result


def _code_motion(coder: Coder, motions: dict[int, Motion], links: list[Link]) -> dict[int, Motion]:
    given, temporal_layers = (
        [motions[link.frame] for link in links],
        np.array([k.temporal_layer for k in links]),
    )
    is_pair = np.array([len(link.sources) == 2 for link in links])
    inherits = coder.symbols(Model(2, 2), np.array([own.inherits for own in given]), is_pair)
    levels, is_moved = [], np.zeros((len(links), *given[0].corrections[0].shape[2:]), bool)
    for level in range(len(CELLS)):
        own = (motion.corrections[level] for motion in given)
        stacked = np.array([(first, (rest or [first])[0] - first) for first, *rest in own])
        rows, columns = (np.arange(n) / (2 if level else 1) for n in stacked.shape[-2:])
        near = sum(  # how many of the coarser nodes around each node have moved
            is_moved[:, down(rows).astype(int)][..., across(columns).astype(int)].astype(np.int8)
            for down, across in product((np.floor, np.ceil), repeat=2)
        )
        coded = _code_corrections(coder, stacked, np.add(near, 1) // 2, temporal_layers, is_pair)
        levels.append(coded.cumsum(1, np.int32))
        is_moved = _any(coded)
    blends = np.array([own.blends for own in given])
    for sources, chosen in ((1, ~is_pair), (2, is_pair)):
        count, own_blends = len(BLENDS[sources]), blends[chosen]
        used = coder.symbols(Model(2, 4), _any(own_blends), temporal_layers[chosen]).astype(bool)
        temporal = _each(temporal_layers[chosen], own_blends)
        blends[chosen] = _code_map(
            coder,
            Model(count, count, count, 3),
            own_blends,
            np.broadcast_to(used[:, None, None], own_blends.shape),
            lambda at, left, above, temporal=temporal: (
                left.clip(min=0),
                above.clip(min=0),
                temporal[at],
            ),  # type: ignore[misc]
        )
    return {
        link.frame: Motion(
            bool(inherits[n]), [own[n, : len(link.sources)] for own in levels], blends[n]
        )
        for n, link in enumerate(links)
    }


def _code_kinds(
    coder: Coder,
    models: tuple[Model, Model],
    given: Array,
    is_open: Array,
    hints: tuple[Array, Array],
    side: int,
) -> Array:
    first, second = (_each(hint, given) for hint in hints)
    busy = np.array([0, 2, 1, 2, 3, 4, 3])  # by kind; the last is for -1

    def rule(at: Array, left: Array, above: Array) -> tuple[Context, ...]:
        beside = np.where(left < 0, above, left), np.where(above < 0, left, above)
        splits = (beside[0] == SPLIT) * 1 + (beside[1] == SPLIT)
        level = np.where(beside[0] < 0, 7, np.minimum(busy[beside[0]] + busy[beside[1]], 6))
        return level, first[at], second[at], splits

    kinds = _code_map(coder, models[0], np.minimum(given, _KINDS - 1), is_open, rule)
    is_high = kinds == _KINDS - 1
    kinds[is_high] += coder.symbols(models[1], given[is_high] - kinds[is_high], 0).astype(np.int8)
    if side == SIZES[-1] and (kinds == SPLIT).any():
        raise ValueError("a tile of the smallest size is split")
    return kinds


def _code_layout(coder: Coder, given: Residual, temporal_layers: Array, models: list) -> Residual:
    """The kinds and the QP offsets."""
    layers: list[Layer] = []
    for index, layer in enumerate(given.layers):
        level = index % len(SIZES)
        if level:
            is_open = _finer(layers[-1].kinds == SPLIT, layer.kinds)
        else:
            used = coder.symbols(Model(2, 3), _any(layer.kinds), temporal_layers).astype(bool)
            is_open = np.broadcast_to(used[:, None, None], layer.kinds.shape)
        luma = layers[level].kinds.clip(max=3) if index >= len(SIZES) else np.zeros(1, np.int8)
        kinds = _code_kinds(
            coder, models[index], layer.kinds, is_open, (temporal_layers, luma), SIZES[level]
        )
        layers.append(layer._replace(kinds=kinds))
    temporal = _each(temporal_layers, given.qp_offsets)
    qp_offsets = _code_map(
        coder,
        Model(QP_OFFSETS, QP_OFFSETS + 1, QP_OFFSETS + 1, 7),
        given.qp_offsets,
        (layers[0].kinds > 0) | (layers[len(SIZES)].kinds > 0),
        lambda at, left, above: (np.where(left < 0, above, left) + 1, above + 1, temporal[at]),
    )
    return Residual(qp_offsets, layers)


def _code_numbers(coder: Coder, layers: list[Layer], is_key: list[Array]) -> list[Layer]:
    """The means and the vectors of the thumbnail's layer and of the frames', under one model."""
    ranks = np.concatenate([layer.terms.ranks for layer in layers])
    owners = [np.nonzero(layer.kinds >= RANK_ZERO)[0] for layer in layers]
    of_key = np.concatenate([key[own] for key, own in zip(is_key, owners)])
    means, left, right = (np.concatenate(same) for same in list(zip(*layers))[1:])
    given, means = means, np.zeros((len(ranks), means.shape[1]), np.int32)
    model, is_small = Model(TOKENS, 4, 3, 2), np.arange(len(ranks)) < len(owners[0])
    for part in range(means.shape[1]):
        values = (given if len(given) else means)[:, part]
        before = 1 + (means[:, 0] != 0) if part else 0
        means[:, part] = coder.integers(
            model, values, np.where(is_small, 3, ranks.clip(max=2)), before, of_key
        )
    _, left, right = code_vectors(coder, Half(ranks, left, right), of_key)
    tiles = len(owners[0])
    terms = ranks[:tiles].sum()
    parts = np.split(means, [tiles]), np.split(left, [terms]), np.split(right, [terms])
    return [Layer(layer.kinds, *own) for layer, *own in zip(layers, *parts)]


def _code(coder: Coder, chunk: PredictedChunk) -> PredictedChunk:
    links = hierarchy.links(len(chunk.strengths), chunk.span)
    temporal_layers = np.array([link.temporal_layer for link in links])
    motions = _code_motion(coder, chunk.motions, links[1:]) if chunk.motions else {}
    models = [
        (Model(_KINDS, 8, 7, 4, 3), Model(side + RANK_ZERO + 2 - _KINDS, 1)) for side in SIZES * 2
    ]
    small = _code_layout(coder, chunk.thumbnail, temporal_layers[:1], models)
    large = _code_layout(coder, chunk.residual, temporal_layers, models)
    is_key = [np.ones(1, bool), np.array([len(link.sources) < 2 for link in links])]
    pairs = [_code_numbers(coder, list(pair), is_key) for pair in zip(small.layers, large.layers)]
    thumbnail, residual = (
        own._replace(layers=list(layers)) for own, layers in zip((small, large), zip(*pairs))
    )
    is_used = np.stack([_any(large.half(half)[0].kinds) for half in range(2)], 1)
    strengths = np.zeros_like(chunk.strengths)
    strengths[is_used] = coder.symbols(
        Model(STRENGTHS, 2, 2),
        chunk.strengths[is_used],
        np.nonzero(is_used)[1],
        temporal_layers[np.nonzero(is_used)[0]],
    )
    fades = _code_map(
        coder,
        Model(2, 3),
        chunk.fades[None],
        np.ones((1, *chunk.fades.shape), bool),
        lambda _, left, above: ((left > 0) * 1 + (above > 0),),
    )[0].astype(bool)
    return chunk._replace(
        motions=motions, thumbnail=thumbnail, residual=residual, strengths=strengths, fades=fades
    )
