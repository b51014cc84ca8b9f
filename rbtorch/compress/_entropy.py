"""Adaptive range coding of whole arrays at a time.

Encoder and decoder have one interface: each call takes the values and returns them, and the
decoder ignores those it is given. So the stream's syntax is written once, for both.

All probabilities are integers, so every machine derives the same ones.
"""

import math
from abc import ABC, abstractmethod

import constriction
import numpy as np

Array = np.ndarray
Context = Array | int

_PRECISION = 1 << 24  # constriction's; it adds 1 to each frequency
_PRIOR_WEIGHT = 16
_CATEGORICAL = constriction.stream.model.Categorical(perfect=False)
_UNIFORM = constriction.stream.model.Uniform()

# A magnitude is a token, which is modelled, and an offset within the token's range, which is not.
_OFFSET_BITS = np.array([0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 6, 7, 8, 9, 10, 11, 12, 20])
_TOKEN_STARTS = np.cumsum(1 << _OFFSET_BITS) - (1 << _OFFSET_BITS)
_TOKEN_OF = np.searchsorted(_TOKEN_STARTS, np.arange(_TOKEN_STARTS[-1] + 1), side="right") - 1
TOKENS = len(_OFFSET_BITS)


class Model:
    """Counts of symbols under nested contexts, the most telling first.

    A context that has seen little leans on the one above it, so that small clips learn fast.
    """

    def __init__(self, alphabet: int, *sizes: int) -> None:
        self.alphabet, self.sizes, self.seen = alphabet, sizes, 0
        self.counts = np.zeros((math.prod(sizes), alphabet), np.int64)
        self._table, self._stale_at = np.empty(0, np.float32), 0

    def rows(self, contexts: tuple[Context, ...], length: int) -> Array:
        rows = np.zeros(length, np.int64)
        for size, context in zip(self.sizes, contexts, strict=True):
            rows *= size
            rows += np.minimum(context, size - 1)
        return rows

    def frequencies(self) -> Array:
        """One row for each context. Rows sum to the coder's own total, so it rounds nothing."""
        total = _PRECISION - self.alphabet
        levels = [self.counts]
        for size in reversed(self.sizes):
            levels.append(levels[-1].reshape(-1, size, self.alphabet).sum(1))
        table = np.full((1, self.alphabet), total // self.alphabet)
        for counts in reversed(levels):
            prior = _PRIOR_WEIGHT * table.repeat(len(counts) // len(table), axis=0)
            table = (counts * total + prior) // (counts.sum(1, keepdims=True) + _PRIOR_WEIGHT)
        table[:, 0] += total - table.sum(1)
        return table.astype(np.float32)

    def recent_frequencies(self) -> Array:
        """As they were when last worked out, until a sixteenth more symbols have been seen."""
        if self.seen >= self._stale_at:
            self._table, self._stale_at = self.frequencies(), self.seen + 8 + self.seen // 16
        return self._table

    def learn(self, rows: Array, symbols: Array) -> None:
        np.add.at(self.counts.reshape(-1), rows * self.alphabet + symbols, 1)
        self.seen += len(rows)


class Coder(ABC):
    is_eager = False  # as for a tiles chunk: work out the frequencies afresh for every run

    def symbols(self, model: Model, values: Array, *contexts: Context) -> Array:
        """Code values from ``0`` to ``model.alphabet - 1``."""
        rows = model.rows(contexts, len(values))
        result, start = np.empty(len(values), np.int64), 0
        while start < len(values):
            # The model learns between runs: often while it knows little, then rarely.
            run = slice(start, start + min(16 + model.seen // 4, 1 << 14))
            table = model.frequencies() if self.is_eager else model.recent_frequencies()
            result[run] = self._code(values[run], _CATEGORICAL, table.take(rows[run], axis=0))
            model.learn(rows[run], result[run])
            start = run.stop
        return result

    def integers(self, model: Model, values: Array, *contexts: Context) -> Array:
        """Code signed integers below 2²⁰, with a model of ``TOKENS`` symbols."""
        sizes = np.abs(values.astype(np.int64))
        tokens = self.symbols(model, _TOKEN_OF.take(sizes, mode="clip"), *contexts)
        result = _TOKEN_STARTS[tokens]
        if len(nonzero := np.flatnonzero(tokens)):
            starts, ranges = result[nonzero], 2 << _OFFSET_BITS[tokens[nonzero]]
            rest = 2 * (sizes[nonzero] - starts) + (values[nonzero] < 0)
            rest = self._code(rest, _UNIFORM, ranges.astype(np.int32))
            result[nonzero] = (starts + (rest >> 1)) * (1 - 2 * (rest & 1))
        return result

    @abstractmethod
    def _code(self, values: Array, family: object, parameters: Array) -> Array: ...


class Encoder(Coder):
    def __init__(self) -> None:
        self._coder = constriction.stream.queue.RangeEncoder()

    def _code(self, values: Array, family: object, parameters: Array) -> Array:
        self._coder.encode(values.astype(np.int32), family, parameters)
        return values

    def finish(self) -> bytes:
        return self._coder.get_compressed().astype("<u4").tobytes()


class Decoder(Coder):
    def __init__(self, content: bytes, *, is_eager: bool = False) -> None:
        self.is_eager = is_eager
        words = np.frombuffer(content, "<u4").astype(np.uint32)
        self._coder = constriction.stream.queue.RangeDecoder(words)

    def _code(self, values: Array, family: object, parameters: Array) -> Array:
        try:
            return self._coder.decode(family, parameters)
        except AssertionError as error:  # constriction's report of an impossible stream
            raise ValueError("the range coder's stream is invalid") from error


def _log_table(per_octave: int) -> Array:
    return np.array([((1 + n) ** per_octave).bit_length() - 1 for n in range(4096)])


_OCTAVES, _HALF_OCTAVES = _log_table(1), _log_table(2)


def octaves(values: Array) -> Array:
    """``floor(log2(1 + value))``, exactly, with values clipped to 0..4095."""
    return _OCTAVES.take(values, mode="clip")


def half_octaves(values: Array) -> Array:
    """``floor(2 log2(1 + value))``, exactly, with values clipped to 0..4095."""
    return _HALF_OCTAVES.take(values, mode="clip")
