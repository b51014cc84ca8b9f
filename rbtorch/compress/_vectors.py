"""The coding of the singular vectors; part of the file format, like ``_syntax``.

A left vector is its peak value, the peak's place, and its other entries. Those, and a right
vector, are an extent, past which all is zero, and the entries within it.
"""

from collections.abc import Callable, Iterator

import numpy as np

from rbtorch.compress._entropy import TOKENS, Coder, Model, half_octaves, octaves
from rbtorch.compress._terms import PEAKS, Array, Half, ramps

Contexts = tuple[Array | int, ...]


def code_vectors(coder: Coder, half: Half, is_first: Array) -> Half:
    """``is_first`` marks the slices that begin a group. The decoder's ``half`` has only ranks."""
    ranks = half.ranks.ravel()
    count, (size, parts) = int(ranks.sum()), half.left.shape[1:]
    if not count:
        return half
    given = _describe(half) if len(half.left) else _blank(count, size, parts)
    levels, pivots, others, other_extents, right, right_extents = given
    place = ramps(ranks)  # of each term within its slice
    layers = [np.flatnonzero(place == index) for index in range(ranks.max())]
    rank_class = octaves(ranks - 1).repeat(ranks)

    levels = _code_levels(coder, levels, layers, is_first.ravel().repeat(ranks))
    peaks, level_class = PEAKS[levels], half_octaves(levels)

    model = Model(size, 7, 5, 3)
    for terms, previous in _by_layer(layers, pivots):
        pivots[terms] = coder.symbols(
            model, pivots[terms], half_octaves(previous), rank_class[terms], levels[terms] // 2
        )

    extents, model = other_extents, Model(others.shape[1] + 1, 6, 8, 5)
    for terms, previous in _by_layer(layers, extents):
        extents[terms] = coder.symbols(
            model,
            extents[terms],
            level_class[terms],
            octaves(pivots[terms]),
            _band(previous, parts),
        )
    _code_entries(
        coder, Model(TOKENS, 16, 8, 3), others, extents, _left_contexts(peaks, pivots, parts)
    )
    left = np.zeros((count, size * parts), others.dtype)
    left[_is_other(pivots, size, parts)] = others.ravel()
    left[np.arange(count), pivots * parts] = peaks

    extents, model = right_extents, Model(right.shape[1] + 1, 6, 6, 4)
    for terms, previous in _by_layer(layers, extents):
        extents[terms] = coder.symbols(
            model, extents[terms], _band(previous, parts), level_class[terms], rank_class[terms]
        )
    energy = np.einsum("ij,ij->i", left, left, dtype=np.int64)
    _code_entries(coder, Model(TOKENS, 14, 7, 4), right, extents, _right_contexts(energy, pivots))
    return Half(half.ranks, left.reshape(count, size, parts), right.reshape(count, size, parts))


def _describe(half: Half) -> tuple[Array, ...]:
    """Each term's level, pivot, other left entries and their extent, right entries and theirs."""
    left, (count, size, parts) = half.left, half.left.shape
    peaks = left[..., 0].max(1)
    pivots = ((left[..., 0] == peaks[:, None]) & ~left[..., 1:].any(2)).argmax(1)
    others = left.reshape(count, -1)[_is_other(pivots, size, parts)].reshape(count, -1)
    right = half.right.reshape(count, -1)
    return np.searchsorted(PEAKS, peaks), pivots, others, _extents(others), right, _extents(right)


def _blank(count: int, size: int, parts: int) -> tuple[Array, ...]:
    levels, pivots, other_extents, right_extents = np.zeros((4, count), np.int64)
    others, right = (np.zeros((count, length * parts), np.int32) for length in (size - 1, size))
    return levels, pivots, others, other_extents, right, right_extents


def _is_other(pivots: Array, size: int, parts: int) -> Array:
    return np.arange(size).repeat(parts) != pivots[:, None]


def _code_levels(coder: Coder, levels: Array, layers: list[Array], is_first: Array) -> Array:
    """From a slice's last term to its first, since each is a little larger than the next."""
    model, following = Model(len(PEAKS), 14, 5, 2), np.zeros(len(levels) + 1, np.int64)
    for index, terms in reversed(list(enumerate(layers))):
        levels[terms] = coder.symbols(
            model, levels[terms], following[terms], index, is_first[terms]
        )
        if index:
            following[terms - 1] = levels[terms] + 1
    return levels


def _by_layer(layers: list[Array], values: Array) -> Iterator[tuple[Array, Array]]:
    """Each slice's first term, then its second, and so on, with 1 + the previous term's value."""
    for index, terms in enumerate(layers):
        yield terms, values[terms - 1] + 1 if index else np.zeros(len(terms), np.int64)


def _band(extents: Array, parts: int) -> Array:
    return octaves(-(-extents // parts))


def _extents(vectors: Array) -> Array:
    nonzero = vectors != 0
    return nonzero.any(1) * (vectors.shape[1] - nonzero[:, ::-1].argmax(1))


# From the position, the terms, their entries still to come, a fading sum of their recent
# magnitudes, and the sum of their squares so far.
ContextRule = Callable[[int, Array, Array, Array, Array], Contexts]


def _code_entries(
    coder: Coder, model: Model, vectors: Array, extents: Array, rule: ContextRule
) -> None:
    """Position by position, across all the vectors that reach it."""
    terms = np.flatnonzero(extents)
    remaining, (recent, spent) = extents[terms], np.zeros((2, len(terms)), np.int64)
    for position in range(extents.max()):
        contexts = rule(position, terms, remaining, recent, spent)
        values = coder.integers(model, vectors[terms, position], *contexts)
        vectors[terms, position] = values
        going = np.flatnonzero(remaining > 1)
        terms, remaining, values = terms[going], remaining[going] - 1, values[going]
        recent, spent = recent[going] * 5 // 8 + 6 * np.abs(values), spent[going] + values**2


def _left_contexts(peaks: Array, pivots: Array, parts: int) -> ContextRule:
    def rule(position: int, terms: Array, remaining: Array, recent: Array, _: Array) -> Contexts:
        peak, distance = peaks[terms], position // parts - pivots[terms]
        side = np.where(distance < 0, 1 + (distance == -1), 3 + octaves(distance))
        return half_octaves((recent + 2 * peak) // 4), side * (remaining > 1), octaves(peak // 2)

    return rule


def _right_contexts(energy: Array, pivots: Array) -> ContextRule:
    """Both vectors of a term are about σ long, so the left one says how much is still to come."""

    def rule(
        position: int, terms: Array, remaining: Array, recent: Array, spent: Array
    ) -> Contexts:
        expected = octaves((6 * energy[terms] - 4 * spent) // remaining)
        if position:
            trend, detail = 2 + (half_octaves(recent) - expected - 2).clip(0, 9) // 2, remaining - 1
        else:
            trend, detail = np.ones_like(terms), pivots[terms]
        return expected, trend * (remaining > 1), octaves(detail)

    return rule
