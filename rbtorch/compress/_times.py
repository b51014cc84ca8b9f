"""The payload of a times chunk: when each of the next chunk's frames starts, and the last ends."""

import math
import struct
import zlib
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

_HEAD = struct.Struct("<I")
_MICROSECONDS, _LATEST = 10**6, 2**56


def pack(times: Sequence[Fraction]) -> bytes:
    ticks = math.lcm(*(time.denominator for time in times))
    ticks = ticks if ticks < 2**32 else _MICROSECONDS
    stamps = np.array([round(time * ticks) for time in times], "<i8")
    return _HEAD.pack(ticks) + zlib.compress(
        np.diff(stamps, prepend=0).astype("<i8").tobytes(), 9, -15
    )


def unpack(payload: bytes, frames: int) -> list[Fraction]:
    length = 8 * (frames + 1)
    try:
        (ticks,) = _HEAD.unpack_from(payload)
        content = zlib.decompressobj(-15).decompress(payload[_HEAD.size :], length + 1)
    except (struct.error, zlib.error):
        raise ValueError("its times cannot be read") from None
    steps = np.frombuffer(content[:length].ljust(length, b"\0"), "<i8")
    if (
        not ticks
        or len(content) != length
        or steps[0] < 0
        or steps[1:].min() < 1
        or steps.max() >= _LATEST
    ):
        raise ValueError("its times are out of order")
    return [Fraction(stamp, ticks) for stamp in steps.cumsum().tolist()]
