"""Which frames each frame of a chunk is predicted from."""

from itertools import pairwise
from typing import NamedTuple


class Link(NamedTuple):
    """``sources`` is empty for the first frame, the last key for a key, and otherwise two frames.

    ``parent`` is the frame whose motion predicts this one's. ``temporal_layer`` is 0 for a frame
    that no other leans on, and one more for each doubling of the distance to the sources.
    """

    frame: int
    sources: tuple[int, ...]
    parent: int | None
    temporal_layer: int


def groups(frames: int, span: int) -> list[list[list[Link]]]:
    """Each key with the frames before it, in rounds. A round needs only those before it."""
    top = (span - 1).bit_length()
    keys = [*range(0, frames - 1, span), frames - 1]
    result = [[[Link(0, (), None, top + 1)]]]
    for first, last in pairwise(keys):
        rounds, gaps = [[Link(last, (first,), first or None, top)]], [(first, last, last)]
        while links := [
            Link((a + b) // 2, (a, b), parent, (b - a - 1).bit_length() - 1)
            for a, b, parent in gaps
            if b - a > 1
        ]:
            rounds.append(links)
            gaps = [(*gap, t) for t, (a, b), _, _ in links for gap in ((a, t), (t, b))]
        result.append(rounds)
    return result


def rounds(frames: int, span: int) -> list[list[Link]]:
    """The whole chunk at once: each key alone, then each depth of all the groups together."""
    every = groups(frames, span)
    depths = range(1, max(map(len, every)))
    between = [[link for g in every if depth < len(g) for link in g[depth]] for depth in depths]
    return [group[0] for group in every] + between


def links(frames: int, span: int) -> list[Link]:
    """In the order of the frames."""
    return sorted(link for together in rounds(frames, span) for link in together)
