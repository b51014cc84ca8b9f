"""Streams of chunks give the right frames, and hold none longer than they must."""

import weakref

import pytest
import torch

from rbtorch._common.clips import peek, windows


@pytest.mark.parametrize("read_only", [False, True])
@pytest.mark.parametrize("chunk", [1, 4, 11])
def test_windows_are_runs_with_their_context(chunk, read_only):
    found = windows(torch.arange(11).split(chunk), 3, 2, read_only=read_only)
    assert [(window.tolist(), window[run].tolist()) for window, run in found] == [
        ([0, 1, 2, 3, 4], [0, 1, 2]),
        ([1, 2, 3, 4, 5, 6, 7], [3, 4, 5]),
        ([4, 5, 6, 7, 8, 9, 10], [6, 7, 8]),
        ([7, 8, 9, 10], [9, 10]),
    ]


@pytest.mark.parametrize("read_only", [False, True])
def test_only_a_read_only_window_shares_its_frames_with_the_next(read_only):
    found = windows([torch.ones(9)], 3, 1, read_only=read_only)
    next(found)[0].zero_()
    assert next(found)[0].tolist() == ([0, 0, 1, 1, 1] if read_only else [1] * 5)


def test_peeking_lets_go_of_the_first_chunk():
    first, chunks = peek(torch.full((2,), n) for n in range(3))
    assert next(chunks) is first
    first = weakref.ref(first)
    assert next(chunks).tolist() == [1, 1]
    assert first() is None
