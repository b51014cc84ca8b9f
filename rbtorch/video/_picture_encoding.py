"""Writing single pictures and folders of PNG frames."""

from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import av
import numpy as np
import torch
from PIL import Image

from rbtorch._files import frame_name
from rbtorch.video._info import Frame


class PictureEncoder:
    """Writes numbered frames or, if ``path`` has a suffix, one picture; a few at a time."""

    def __init__(self, path: Path) -> None:
        self._path, self._count, self._workers = path, 0, min(torch.get_num_threads(), 8)
        self._pool = ThreadPoolExecutor(self._workers)
        self._pending: deque[Future[None]] = deque()
        if not path.suffix:
            path.mkdir()

    def add(self, frame: Frame) -> None:
        file = self._path if self._path.suffix else self._path / frame_name(self._count)
        self._count += 1
        # Stacking copies, so the caller may reuse its tensor at once.
        pixels = np.stack(list(frame.pixels.numpy()), axis=-1)
        self._pending.append(self._pool.submit(_save, file, pixels))
        if len(self._pending) > self._workers:
            self._pending.popleft().result()

    def finish(self) -> None:
        while self._pending:
            self._pending.popleft().result()

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)


def _save(file: Path, pixels: np.ndarray) -> None:
    if file.suffix.lower() != ".png":
        Image.fromarray(pixels).save(file, quality=95)
        return
    # FFmpeg's PNG encoder takes 16-bit colour, which Pillow's does not, and is faster.
    frame = av.VideoFrame.from_ndarray(pixels, "rgb24" if pixels.itemsize == 1 else "rgb48be")
    codec = av.CodecContext.create("png", "w")
    codec.width, codec.height, codec.pix_fmt = frame.width, frame.height, frame.format.name
    codec.options, codec.thread_count = {"compression_level": "1", "pred": "paeth"}, 1
    file.write_bytes(b"".join(map(bytes, [*codec.encode(frame), *codec.encode(None)])))
