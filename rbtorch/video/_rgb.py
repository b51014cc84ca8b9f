"""A decoded frame as upright RGB pixels."""

import struct

import av
import numpy as np
import torch
from av.video.reformatter import ColorRange, Interpolation, VideoReformatter
from torch import Tensor

from rbtorch.video._info import ColorTags

# Chroma samples cover this many rows, and two columns.
_CHROMA_ROWS = {"yuv420p": 2, "yuvj420p": 2, "yuv422p": 1, "yuvj422p": 1}


class Converter:
    """Converts the frames of one stream, whose first frame gives the orientation."""

    def __init__(self, first: av.VideoFrame) -> None:
        self._reformatter = VideoReformatter()
        self.transposes, self._flips = _orientation(first)

    def __call__(self, frame: av.VideoFrame) -> Tensor:
        """Shape ``(3, H, W)``: uint8, or uint16 if the frame has more than 8 bits."""
        pixels = self._to_rgb(frame)
        pixels = np.flip(pixels.swapaxes(0, 1) if self.transposes else pixels, self._flips)
        return torch.from_numpy(pixels.copy()).permute(2, 0, 1)

    def _to_rgb(self, frame: av.VideoFrame) -> np.ndarray:
        flags = Interpolation.BILINEAR | Interpolation.ACCURATE_RND
        if bit_depth(frame) > 8:
            # An odd width sends packed 48-bit RGB down a path of swscale that overflows.
            layout = "gbrp16le" if frame.width % 2 else "rgb48le"
        else:
            # swscale's route for subsampled chroma rounds down by about one level, which would
            # darken a video each time it is processed. Its route for full chroma does not.
            layout, flags = "rgb24", flags | Interpolation.FULL_CHR_H_INT
            if frame.format.name in _CHROMA_ROWS and frame.height % 2 == 0:
                frame = _repeat_chroma(frame)
        rgb = self._reformatter.reformat(frame, format=layout, interpolation=flags, threads=1)
        return rgb.to_ndarray()


def bit_depth(frame: av.VideoFrame) -> int:
    return max(8, *(component.bits for component in frame.format.components))


def color_tags(frame: av.VideoFrame) -> ColorTags:
    is_yuv = frame.format.name.startswith(("yuv", "nv", "p0", "uyvy", "yuyv"))
    return ColorTags(
        matrix=int(frame.colorspace) if is_yuv else 2,
        primaries=int(frame.color_primaries),
        transfer=int(frame.color_trc),
        full_range=is_yuv and frame.color_range == ColorRange.JPEG,
    )


def _repeat_chroma(frame: av.VideoFrame) -> av.VideoFrame:
    """The frame in 4:4:4, each chroma sample repeated, as FFmpeg's default conversion does."""
    full = av.VideoFrame(frame.width, frame.height, "yuv444p")
    full.colorspace = frame.colorspace
    full.color_range = ColorRange.JPEG if "j" in frame.format.name else frame.color_range
    (luma, *chroma), (full_luma, *full_chroma) = _planes(frame), _planes(full)
    full_luma[:] = luma
    rows = _CHROMA_ROWS[frame.format.name]
    for plane, full_plane in zip(chroma, full_chroma):
        wide = plane.repeat(2, axis=1)[:, : frame.width]
        for row in range(rows):
            full_plane[row::rows] = wide
    return full


def _planes(frame: av.VideoFrame) -> list[np.ndarray]:
    return [
        np.frombuffer(memoryview(plane), np.uint8).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def _orientation(frame: av.VideoFrame) -> tuple[bool, tuple[int, ...]]:
    """Whether to transpose, and which axes then to flip, from the display matrix."""
    matrix = frame.side_data.get("DISPLAYMATRIX")
    if matrix is None:
        return False, ()
    # The stored pixel (x, y) is shown at (a x + c y, b x + d y).
    a, b, _, c, d = struct.unpack("=5i", bytes(matrix)[:20])
    transposes = abs(b) > abs(a)
    down, across = (b, c) if transposes else (d, a)
    return transposes, tuple(axis for axis, sign in enumerate((down, across)) if sign < 0)
