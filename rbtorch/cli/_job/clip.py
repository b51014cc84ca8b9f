"""One clip, window by window. Only the first process writes, so machines need share no folder."""

import json
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

import rbtorch as rb
from rbtorch._common import distributed
from rbtorch._common.clips import windows
from rbtorch._common.files import StrPath
from rbtorch._kernels.backend import release_freed_memory
from rbtorch._restoring.filter import run_window
from rbtorch.cli._job.pieces import Pieces, key_in, key_of, pack, unpack
from rbtorch.video._streaming import clips_after_lead, transform_in_context, with_opacity

# As Filter.restore_window, with a function to call with what it finds in frames, as (T, k).
# One that takes weights is given a transparent clip's opacity by that name.
Restore = Callable[..., Tensor]

_READ_FRAMES = 2


@dataclass
class ClipJob:
    """Restores ``count`` frames of ``source`` from ``start``; frames outside serve as context.

    Attributes:
        settings: all that the result depends on but the frames.
        pieces: where finished windows are kept; None keeps none.
        done: the keys of the pieces that are there already.
        findings: what ``restore`` reported, a window at a time, once the job has run.
    """

    model: rb.deblur.Filter
    restore: Restore
    takes_weights: bool
    settings: dict[str, Any]
    source: StrPath
    pieces: Pieces | None
    start: int = 0
    count: int | None = None
    done: Collection[int] = ()
    rank: int = 0
    processes: int = 1
    findings: list[Tensor] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._info = rb.video.probe(self.source)
        self._size, self._context = self.model.window(self._info.height, self._info.width)
        self._lead = min(self._context, self.start)
        self._with_alpha = self.takes_weights and self._info.has_alpha

    def write(self, target: StrPath, side_by_side: bool, **options: Any) -> None:
        """On the first process. ``options`` are the writer's."""
        transform_in_context(
            self.source,
            target,
            lambda chunks: self._frames(chunks, side_by_side),
            _READ_FRAMES,
            self.start,
            self.count,
            self._context,
            progress=True,
            with_alpha=self._with_alpha,
            **options,
        )

    def assist(self) -> None:
        """On each other process: send the first one this one's share."""
        stop = self.count and self.start + self.count + self._context
        clips = clips_after_lead(self.source, _READ_FRAMES, self.start, stop, self._lead)
        chunks = (with_opacity(clip) if self._with_alpha else clip.frames for clip in clips)
        for _, key, owner, video, frames in self._windows(chunks):
            if owner == self.rank:
                distributed.send(self._restored(key, video, frames))
            del video

    def _windows(
        self, chunks: Iterable[Tensor]
    ) -> Iterator[tuple[int, int, int | None, Tensor, slice]]:
        """Each one's index and key, the process whose turn it is unless it is done, and frames."""
        index, turn, remaining = 0, 0, self.count
        for video, run in windows(
            chunks, self._size, self._context, lead=self._lead, read_only=True
        ):
            if not (kept := range(len(video))[run][:remaining]):
                return
            remaining = None if remaining is None else remaining - len(kept)
            facts = self.settings, index, kept.start, kept.stop, video.shape, self._info.bit_depth
            key = key_of(json.dumps(facts).encode(), video.numpy())
            owner = None if key in self.done else turn % self.processes
            index, turn = index + 1, turn + (owner is not None)
            # From a list, so that no name here keeps the window alive beside its result.
            window = [video]
            del video
            yield index - 1, key, owner, window.pop(), slice(kept.start, kept.stop)

    def _restored(self, key: int, video: Tensor, frames: slice) -> bytes:
        findings: list[Tensor] = []

        def report(found: Tensor) -> None:
            findings.append(found.float().cpu())

        is_transparent = self._with_alpha and bool((video[:, 3] < 1).any())
        options = {"weights": video[:, 3:]} if is_transparent else {}

        def restore(*window: Any) -> Tensor:
            release_freed_memory()
            restored = self.restore(*window, report, **options)
            release_freed_memory()
            return restored

        restored = run_window(self.model, restore, video[:, :3], frames)
        return pack(key, restored, findings, 8 if self._info.bit_depth <= 8 else 16)

    def _frames(self, chunks: Iterable[Tensor], side_by_side: bool) -> Iterator[Tensor]:
        pieces = self.pieces
        for index, key, owner, video, frames in self._windows(chunks):
            result = unpack(pieces.load(index), key) if pieces and owner is None else None
            if result is None:
                if pieces:
                    pieces.allow_replacing(index, key)
                piece = distributed.receive(owner) if owner else self._restored(key, video, frames)
                if key_in(piece) != key:
                    raise ValueError(f"{self.source}: process {owner} has other frames or settings")
                if pieces:
                    pieces.save(index, piece)
                result = unpack(piece, key)
                del piece
            assert result is not None
            (restored, findings), given = result, list(video[frames, :3]) if side_by_side else []
            del video, result
            self.findings.append(findings)
            for frame in restored:
                yield (torch.cat([given.pop(0), frame], -1) if side_by_side else frame)[None]
