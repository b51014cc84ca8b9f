"""Carrying the sound of one file into another."""

from collections.abc import Iterator
from fractions import Fraction
from typing import NamedTuple

import av
from av.container import InputContainer, OutputContainer

from rbtorch.video._container import start_time


class _Support(NamedTuple):
    copied: tuple[str, ...] | None  # None: any codec
    encoder: str


_SUPPORT = {
    "mp4": _Support(("aac", "mp3", "ac3", "eac3", "alac", "opus", "flac"), "aac"),
    "mov": _Support(("aac", "mp3", "ac3", "alac", "pcm_s16le", "pcm_s16be", "pcm_s24le"), "aac"),
    "matroska": _Support(None, "aac"),
    "webm": _Support(("opus", "vorbis"), "libopus"),
    "avi": _Support(("mp3", "ac3", "pcm_s16le"), "pcm_s16le"),
    "mpegts": _Support(("aac", "mp2", "mp3", "ac3", "eac3"), "aac"),
}


class AudioCopier:
    """Copies every sound track, re-encoding one only if the output cannot hold its codec."""

    def __init__(
        self, source: InputContainer, output: OutputContainer, excerpt_start: Fraction | None
    ) -> None:
        self._output, self._origin = output, start_time(source) + (excerpt_start or 0)
        self._is_excerpt = excerpt_start is not None
        self._copied: dict[int, av.AudioStream] = {}
        self._encoded: dict[int, av.AudioStream] = {}
        support = _SUPPORT[output.format.name]
        # A broadcast may announce a track that never carries sound.
        tracks = [s for s in source.streams.audio if s.codec_context and s.sample_rate]
        for track in tracks:
            codec = track.codec_context.codec.canonical_name
            if codec in (support.copied or output.supported_codecs):
                stream = self._copied[track.index] = output.add_stream_from_template(track)
            else:
                stream = self._encoded[track.index] = _add_encoder(output, support.encoder, track)
            if track.language:
                stream.metadata["language"] = track.language
        self._packets: Iterator[av.Packet] = source.demux(*tracks) if tracks else iter(())
        self._reached = Fraction(-1)

    def advance(self, time: Fraction | None) -> None:
        """Write the sound up to ``time``, so that it lies beside its pictures; None: all of it."""
        while time is None or self._reached < time:
            packet = next(self._packets, None)
            if packet is None:
                return
            if packet.dts is not None and packet.time_base:
                shift = round(self._origin / packet.time_base)
                packet.dts -= shift
                packet.pts = packet.dts if packet.pts is None else packet.pts - shift
                self._reached = packet.dts * packet.time_base
            if self._reached >= 0 or not self._is_excerpt:
                self._write(packet)

    def finish(self, end_of_frames: Fraction) -> None:
        self.advance(end_of_frames if self._is_excerpt else None)
        for stream in self._encoded.values():
            self._output.mux(stream.encode(None))

    def _write(self, packet: av.Packet) -> None:
        index = packet.stream.index
        if index in self._encoded:
            for frame in packet.decode():
                assert isinstance(frame, av.AudioFrame)
                self._output.mux(self._encoded[index].encode(frame))
        elif packet.size:
            packet.stream = self._copied[index]
            self._output.mux(packet)


def _add_encoder(output: OutputContainer, codec: str, track: av.AudioStream) -> av.AudioStream:
    layout = {1: "mono", 6: "5.1", 8: "7.1"}.get(track.channels, "stereo")
    stream = output.add_stream(codec, rate=48000, layout=layout)
    assert isinstance(stream, av.AudioStream)
    stream.bit_rate = 80_000 * stream.channels
    return stream
