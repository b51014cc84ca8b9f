"""The frames of a video file, with their times."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

import av
from av.container import InputContainer
from torch import Tensor

from rbtorch.video._arguments import check_size
from rbtorch.video._container import best_video, open_input, start_time
from rbtorch.video._info import DEFAULT_FPS, Frame, Info
from rbtorch.video._rgb import Converter, bit_depth, color_tags
from rbtorch.video._truncation import is_truncated


class VideoFile:
    def __init__(self, path: Path) -> None:
        self.path = path

    def probe(self) -> Info:
        with open_input(self.path) as container:
            stream = best_video(container, self.path)
            frame = next(self._decode(container, stream))
            fps, aspect = _rate(stream), Fraction(stream.sample_aspect_ratio or 1)
            height, width = frame.height, frame.width
            if Converter(frame).transposes:
                height, width, aspect = width, height, 1 / aspect
            seconds = Fraction(container.duration or 0, av.time_base)
            return Info(
                height=height,
                width=width,
                fps=fps,
                estimated_frames=stream.frames or max(round(seconds * fps), 0) or None,
                pixel_aspect=aspect,
                bit_depth=bit_depth(frame),
                color=color_tags(frame),
                has_audio=bool(container.streams.audio),
            )

    def count(self, stop: int) -> int:
        """The number of packets, up to ``stop``: close to that of frames, without decoding."""
        with open_input(self.path) as container:
            packets = container.demux(best_video(container, self.path))
            try:
                return sum(1 for _ in itertools.islice((p for p in packets if p.size), stop))
            except av.FFmpegError as error:
                raise self._damage(error.strerror) from error

    def frames(self, start: int, stop: int | None) -> Generator[Frame, None, None]:
        with open_input(self.path) as container, ExitStack() as cleanup:
            stream = best_video(container, self.path)
            # PyAV 18.0 frees a decoder while holding the GIL. If av.logging is on, a thread
            # that is still busy waits for the GIL to log, for ever. This lets them finish first.
            cleanup.callback(stream.codec_context.flush_buffers)
            truncated = is_truncated(self.path)
            if truncated and stop is None:
                raise self._damage("")
            stream.thread_type = "AUTO"
            clock = _Clock(container, stream)
            for index, frame in enumerate(self._decode(container, stream)):
                size, time = f"{frame.width}x{frame.height}", clock.tick(frame)
                if index == 0:
                    first_size, converter = size, Converter(frame)
                elif size != first_size:
                    raise ValueError(
                        f"{self.path}: the frame size changes from {first_size} to {size} "
                        f"at frame {index}"
                    )
                if index >= start:
                    yield Frame(self._convert(frame, converter), time)
                if index + 1 == stop:
                    return
            if truncated:
                raise self._damage("")

    def _decode(self, container: InputContainer, stream: av.VideoStream) -> Iterator[av.VideoFrame]:
        count = 0
        try:
            for packet in container.demux(stream):
                if packet.is_corrupt and is_truncated(self.path):
                    raise self._damage("")
                try:
                    frames = stream.decode(packet)
                except av.InvalidDataError:
                    if count or packet.is_keyframe:
                        raise
                    continue  # a recording may begin between two key frames
                for frame in frames:
                    check_size(self.path, frame.height, frame.width)
                    count += 1
                    yield frame
        except av.FFmpegError as error:
            raise self._damage(f"{error.strerror} near frame {count}") from error
        if not count:
            raise self._damage("no frame can be decoded")

    def _convert(self, frame: av.VideoFrame, converter: Converter) -> Tensor:
        try:
            return converter(frame)
        except av.FFmpegError as error:
            raise ValueError(
                f"{self.path}: FFmpeg cannot convert {frame.format.name} video with colour "
                f"matrix {frame.colorspace} to RGB"
            ) from error

    def _damage(self, detail: str | None) -> ValueError:
        if is_truncated(self.path):
            return ValueError(f"{self.path}: the video file is truncated")
        return ValueError(f"{self.path}: the video is damaged or truncated ({detail})")


class _Clock:
    """Increasing times for a stream's frames; the frame rate stands in for a bad timestamp."""

    def __init__(self, container: InputContainer, stream: av.VideoStream) -> None:
        self.origin, self.period = start_time(container), 1 / _rate(stream)
        # AVI has only decoding times, which B-frames put out of order.
        self.trusted = not (container.format.name == "avi" and stream.has_b_frames)
        self.previous: Fraction | None = None

    def tick(self, frame: av.VideoFrame) -> Fraction:
        time = Fraction(0) if self.previous is None else self.previous + self.period
        if self.trusted and frame.pts is not None and frame.time_base:
            stamp = max(frame.pts * Fraction(frame.time_base) - self.origin, Fraction(0))
            if self.previous is None or stamp > self.previous:
                time = stamp
        self.previous = time
        return time


def _rate(stream: av.VideoStream) -> Fraction:
    rates = (stream.average_rate, stream.guessed_rate)
    return next((Fraction(rate) for rate in rates if rate and 0.001 <= rate <= 1000), DEFAULT_FPS)
