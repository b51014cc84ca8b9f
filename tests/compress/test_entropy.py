import numpy as np
import pytest

from rbtorch.compress._entropy import TOKENS, Decoder, Encoder, Model


def test_integers_of_every_size_come_back():
    edges = np.array([(1 << shift) + near for shift in range(20) for near in (-1, 0, 1)])
    values = np.concatenate([edges, -edges, np.arange(-70, 70)])
    encoder = Encoder()
    encoder.integers(Model(TOKENS, 1), values, 0)
    decoded = Decoder(encoder.finish()).integers(Model(TOKENS, 1), 0 * values, 0)
    assert decoded.tolist() == values.tolist()


def test_the_size_nears_the_conditional_entropy():
    generator = np.random.default_rng(0)
    contexts = generator.integers(2, size=20_000)
    symbols = contexts ^ (generator.random(20_000) < 0.1)
    encoder = Encoder()
    encoder.symbols(Model(5, 2), symbols, contexts)
    entropy = -(0.1 * np.log2(0.1) + 0.9 * np.log2(0.9))
    assert 8 * len(encoder.finish()) / 20_000 == pytest.approx(entropy, rel=0.04)


def test_the_stream_is_that_of_integer_arithmetic():
    """A range decoder in Python's own integers reads it, so no float was rounded on the way."""
    symbols = np.random.default_rng(0).geometric(0.4, 300).clip(max=6)
    encoder, model = Encoder(), Model(7, 1)
    tables = []
    for symbol in symbols:
        tables.append(model.recent_frequencies()[0].astype(int) + 1)
        encoder.symbols(model, np.array([symbol]), 0)
    words = iter([*np.frombuffer(encoder.finish(), "<u4").tolist(), 0, 0])
    point, span = next(words) << 32 | next(words), 2**64 - 1
    for symbol, table in zip(symbols, tables):
        assert table.sum() == 2**24
        scale, below = span >> 24, int(table[:symbol].sum())
        assert below <= point // scale < below + table[symbol]
        point, span = point - scale * below, scale * int(table[symbol])
        if span < 2**32:
            point, span = point << 32 | next(words), span << 32
