"""Writing frames to a video file with FFmpeg."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from pathlib import Path

import av
import numpy as np
from av.video.reformatter import ColorRange, Colorspace, Interpolation, VideoReformatter
from PIL import Image

from rbtorch.video import _yuv
from rbtorch.video._audio import AudioCopier
from rbtorch.video._container import local_url, open_input
from rbtorch.video._info import ColorTags, Frame, Info

_MATRICES = {
    1: Colorspace.ITU709,
    5: Colorspace.ITU601,
    6: Colorspace.ITU601,
    7: Colorspace.SMPTE240M,
    9: Colorspace.BT2020,
}
_LEAST_GIF_DELAY = 2  # hundredths of a second; browsers turn a shorter one into ten
_EXACT = Interpolation.AREA | Interpolation.ACCURATE_RND | Interpolation.FULL_CHR_H_INP


class VideoEncoder:
    """H.264 in most containers, VP9 in WebM, and a palette for each frame in GIF."""

    def __init__(
        self,
        path: Path,
        name: Path,
        muxer: str,
        info: Info,
        crf: int,
        audio: Path | None,
        audio_start: Fraction | None,
        warn: Callable[[str], None],
    ) -> None:
        self._name, self._muxer, self._fps = name, muxer, info.fps
        self._color, self._reformatter = _complete(info), VideoReformatter()
        self._warn, self._durations = warn, dict[int, int]()
        self._matrix = self._color.matrix
        if self._matrix not in _MATRICES:
            self._matrix = _yuv.assumed_matrix(info.height, info.width)
        self._tick, self._last_pts = _time_base(muxer, info.fps), -1
        with ExitStack() as stack, self._plain_errors():
            repeats = {"loop": str(-1 if info.plays == 1 else min(max(info.plays - 1, 0), 65535))}
            options = repeats if muxer == "gif" else {}
            self._output = stack.enter_context(
                av.open(local_url(path), "w", format=muxer, container_options=options)
            )
            self._stream = self._add_stream(info, crf)
            self._audio = None
            if audio is not None:
                self._audio = AudioCopier(
                    audio, stack.enter_context(open_input(audio)), self._output, audio_start, warn
                )
            self._files = stack.pop_all()

    def add(self, frame: Frame) -> None:
        pts = round(frame.time / self._tick)
        if self._muxer == "gif" and 0 <= self._last_pts > pts - _LEAST_GIF_DELAY:
            self._warn("some frames are left out, as browsers show at most 50 a second of a GIF")
            return
        with self._plain_errors():
            picture = self._convert(np.stack(list(frame.pixels.numpy()), axis=-1))
            self._last_pts = max(pts, self._last_pts + 1)
            least = _LEAST_GIF_DELAY if self._muxer == "gif" else 1
            duration = round((frame.details.duration or 1 / self._fps) / self._tick)
            self._durations[self._last_pts] = max(duration, least)
            picture.pts, picture.time_base = self._last_pts, self._tick
            self._mux(self._stream.encode(picture))

    def finish(self) -> None:
        with self._plain_errors():
            self._mux(self._stream.encode(None))
            if self._audio:
                self._audio.finish(self._last_pts * self._tick + 1 / self._fps)
            self._files.close()

    def close(self) -> None:
        """Let go of the files; an error here would only hide the one that stopped the work."""
        with suppress(av.FFmpegError):
            self._files.close()

    def _add_stream(self, info: Info, crf: int) -> av.VideoStream:
        # 4:2:0 plays everywhere, but H.264 allows it only at even sizes.
        layout = "yuv444p" if info.height % 2 or info.width % 2 else "yuv420p"
        layout += "10le" if info.bit_depth > 8 else ""
        # No B-frames: AVI cannot store them, and at a variable rate they cut an MP4's length short.
        codec, options = "libx264", {"crf": str(crf), "preset": "superfast", "bf": "0"}
        if self._muxer == "webm":
            codec, options = "libvpx-vp9", {"crf": str(crf), "cpu-used": "5", "row-mt": "1"}
        elif self._muxer == "gif":
            codec, options, layout = "gif", {}, "pal8"
        stream = self._output.add_stream(codec, rate=info.fps, options=options)
        assert isinstance(stream, av.VideoStream)
        context = stream.codec_context
        context.width, context.height, context.pix_fmt = info.width, info.height, layout
        context.thread_type = "FRAME"  # encodes in the background while the caller computes
        context.time_base = stream.time_base = self._tick
        if info.pixel_aspect != 1:
            context.sample_aspect_ratio = info.pixel_aspect
        if codec != "gif":
            context.colorspace, context.color_primaries, context.color_trc = self._color[:3]
            context.color_range = ColorRange.JPEG if self._color.full_range else ColorRange.MPEG
        return stream

    def _convert(self, pixels: np.ndarray) -> av.VideoFrame:
        if self._muxer == "gif":
            return _with_palette(pixels)
        if pixels.itemsize == 1:
            source = av.VideoFrame.from_ndarray(pixels, "rgb24")
        else:
            source = _yuv.ten_bit_frame(pixels, self._matrix, self._color.full_range)
        picture = self._reformatter.reformat(
            source,
            format=self._stream.codec_context.pix_fmt,
            dst_colorspace=_MATRICES[self._matrix],
            dst_color_range=self._stream.codec_context.color_range,
            interpolation=_EXACT,
            threads=1,
        )
        picture.colorspace, picture.color_primaries, picture.color_trc = self._color[:3]
        return picture

    def _mux(self, packets: list[av.Packet]) -> None:
        for packet in packets:
            # Without a duration, the last frame of an MP4 is shown for no time at all.
            packet.duration = self._durations.pop(packet.pts or 0, 1)
            time = (packet.dts or 0) * self._tick
            self._output.mux(packet)
            if self._audio:
                self._audio.advance(time)

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except av.FFmpegError as error:
            if isinstance(error, OSError):
                raise OSError(error.errno, error.strerror, str(self._name)) from error
            raise ValueError(f"{self._name}: FFmpeg cannot write it ({error.strerror})") from error


def _complete(info: Info) -> ColorTags:
    """Untagged video stays so, which every player shows as before. RGB gets a matrix named."""
    color = info.color
    if color.matrix in _MATRICES or info.is_untagged:
        return color
    primaries, transfer = (1 if tag in (0, 2, 3) else tag for tag in color[1:3])
    return ColorTags(9 if primaries == 9 else 1, primaries, transfer, color.full_range)


def _time_base(muxer: str, fps: Fraction) -> Fraction:
    """A tick that counts whole frames exactly and is fine enough for a variable rate."""
    if muxer == "avi":
        return 1 / fps
    if muxer == "gif":
        return Fraction(1, 100)
    ticks = math.lcm(fps.numerator, 90_000)
    return Fraction(1, ticks if ticks < 2**21 else fps.numerator * -(-90_000 // fps.numerator))


def _with_palette(pixels: np.ndarray) -> av.VideoFrame:
    image = Image.fromarray(pixels).quantize(255, method=Image.Quantize.FASTOCTREE)
    colors = np.array(image.getpalette(), np.uint8).reshape(-1, 3)
    palette = np.full((256, 4), 255, np.uint8)  # alpha, red, green, blue
    palette[: len(colors), 1:] = colors
    return av.VideoFrame.from_ndarray((np.array(image), palette), "pal8")  # type: ignore[arg-type]
