"""What all deblurring filters share: running on clips of any length."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor, nn

from rbtorch._clips import as_clip, map_windows, peek


class Filter(nn.Module):
    """What :class:`Deblurrer` and :class:`PaperFilter` share; not meant for other subclasses.

    Calling a filter maps blurred clips ``(*, T, 3, H, W)`` to sharp ones, differentiably and all
    at once. :meth:`restore` and :meth:`stream` do the same for use, in bounded working memory.
    """

    def _window(self, pixels: int) -> tuple[int, int]:
        """How many frames to restore at a time, and how many more to look at on either side."""
        raise NotImplementedError

    def _restore_window(self, video: Tensor) -> Tensor:
        return self(video)

    def _settings(self) -> dict[str, Any]:
        """What a file must hold beside the weights."""
        raise NotImplementedError

    def _rate_factors(self) -> list[tuple[list[nn.Parameter], float]]:
        """Groups of parameters, each with its multiple of the learning rate."""
        return [(list(self.parameters()), 1.0)]

    def stream(self, chunks: Iterable[Tensor]) -> Iterator[Tensor]:
        """Deblur a clip that comes as chunks ``(T, 3, H, W)``; yield it in chunks, within [0, 1].

        The result does not depend on how the clip was cut into chunks.
        """
        weight = next(self.parameters())

        @torch.no_grad()
        def restore(video: Tensor) -> Tensor:
            return self._restore_window(video.to(weight)).clamp_(0, 1).to(video)

        first, clips = peek(as_clip("video", chunk) for chunk in chunks)
        if first is not None:
            yield from map_windows(restore, clips, *self._window(first.shape[-2:].numel()))

    def restore(self, video: Tensor) -> Tensor:
        """Deblur a clip ``(T, 3, H, W)``, without gradients; the result is within [0, 1]."""
        return torch.cat(list(self.stream([video])))


def require_filter(filter: object) -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a Deblurrer or PaperFilter, got {type(filter).__name__}")
