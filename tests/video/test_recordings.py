"""Recordings with the faults of real ones, in their colour, their clock and their sound."""

from fractions import Fraction

import av
import numpy as np
import pytest
import torch

import rbtorch as rb
from rbtorch import video
from rbtorch.cli import main
from tests.video.files import as_arrays, decode, make, make_flat, ramp, yuv_levels

SUFFIXES = [".mp4", ".mkv", ".webm", ".avi", ".ts"]


@pytest.mark.parametrize(
    ("pix_fmt", "black", "white"),
    [
        ("gray", [16], [235]),
        ("gray10le", [64], [940]),
        ("yuv420p10le", [64, 512, 512], [940, 512, 512]),
    ],
)
def test_limited_range_reaches_black_and_white(pix_fmt, black, white, tmp_path):
    clip = video.read(make_flat(tmp_path / "a.mkv", [black, white], pix_fmt, color_range=1))
    assert [frame.unique().tolist() for frame in clip.frames] == [[0], [1]]


@pytest.mark.parametrize(("size", "matrix"), [((480, 640), 6), ((720, 1280), 1)])
def test_untagged_video_is_read_as_players_show_it_and_stays_untagged(size, matrix, tmp_path):
    colour = [0.1, 0.75, 0.1]
    levels = yuv_levels(colour, matrix, False, 8)
    source = make_flat(tmp_path / "in.mkv", [levels], "yuv420p", size)
    assert video.read(source).frames.mean((0, 2, 3)).tolist() == pytest.approx(colour, abs=0.01)
    video.transform(source, tmp_path / "out.mp4", iter)
    (frame,) = decode(tmp_path / "out.mp4")
    assert frame.colorspace == 2
    assert [bytes(plane)[0] for plane in frame.planes] == pytest.approx(levels, abs=1.5)


def test_interlaced_video_is_warned_of(tmp_path):
    def prepare(stream):
        stream.codec_context.options["x264-params"] = "tff=1"

    with pytest.warns(UserWarning, match="interlaced"):
        video.transform(
            make(tmp_path / "in.mkv", ramp(), prepare=prepare), tmp_path / "a.mp4", iter
        )


def test_a_variable_rate_survives_compression(tmp_path):
    times = [0, 40, 80, 1000, 2000, 3000]
    source = make(tmp_path / "in.webm", ramp(), "libvpx", times=times)
    assert main(["compress", source, tmp_path / "a.rbv", "--psnr", 30]) == 0
    assert rb.compress.read(tmp_path / "a.rbv", 2, 2).times == (Fraction(2, 25), 1)
    assert main(["decompress", tmp_path / "a.rbv", tmp_path / "out.mp4"]) == 0
    assert [round(1000 * frame.time) for frame in decode(tmp_path / "out.mp4")] == times
    with av.open(str(tmp_path / "out.mp4")) as result:
        assert 3 < result.duration / 1e6 < 3.1


def recording(path, codec="aac", rate=48000, layout="mono", start=0.0, edit=None):
    """One second of frames. The sound starts at ``start`` and has a click at 0.7 s."""
    with av.open(str(path), "w") as file:
        pictures = file.add_stream("libx264", rate=25, width=48, height=32)
        sound = file.add_stream(codec, rate=rate, layout=layout)
        for pixels in as_arrays(ramp(25)):
            file.mux(pictures.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        file.mux(pictures.encode())
        times = np.arange(round(start * rate), rate) / rate
        wave = np.float32(np.sin(2500 * times) * (0.02 + 0.8 * (abs(times - 0.7) < 0.005)))
        frame = av.AudioFrame.from_ndarray(
            np.stack([wave] * sound.codec_context.channels), "fltp", layout
        )
        frame.sample_rate, frame.pts, frame.time_base = rate, round(start * rate), Fraction(1, rate)
        packets = [*sound.encode(frame), *sound.encode()]
        file.mux(edit(packets) if edit else packets)
    return path


def clicks(path):
    """When, after the first frame, the sound is loud; and its channels."""
    origin, found = decode(path)[0].time if path.suffix != ".avi" else 0, []
    with av.open(str(path)) as file:
        for frame in file.decode(audio=0):
            wave = av.AudioResampler("fltp").resample(frame)[0].to_ndarray()[0]
            loud = np.flatnonzero(np.abs(wave) > 0.4)
            if len(loud) and (not found or frame.time - origin > found[-1] + 0.1):
                found.append(frame.time + loud[0] / frame.sample_rate - origin)
        return found, frame.layout.nb_channels


def repeat_a_timestamp(packets):
    packets[10].pts = packets[10].dts = packets[9].dts
    return packets


def damage_a_packet(packets):
    packets[10].update(b"\xff" * packets[10].size)
    return packets


@pytest.mark.filterwarnings("ignore:.*damaged parts of the sound")
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "options",
    [
        {"start": 0.4},
        {"edit": repeat_a_timestamp},
        {"edit": damage_a_packet},
        {"edit": lambda packets: packets[:8] + packets[20:]},
        {"codec": "libmp3lame", "rate": 8000},
        {"codec": "ac3", "layout": "5.1(side)"},
        {"codec": "flac", "layout": "quad"},
    ],
    ids=["late", "repeated time", "damaged", "gap", "low-rate MP3", "5.1", "quad"],
)
def test_the_sound_stays_in_step_and_keeps_its_channels(options, suffix, tmp_path):
    source = recording(tmp_path / "in.mkv", **options)
    video.transform(source, tmp_path / f"out{suffix}", iter)
    found, channels = clicks(tmp_path / f"out{suffix}")
    assert found == pytest.approx([0.7], abs=0.05)
    assert channels == av.AudioLayout(options.get("layout", "mono")).nb_channels


def test_joined_recordings_restart_their_clock_and_change_their_layout(tmp_path):
    parts = [recording(tmp_path / f"{layout}.ts", layout=layout) for layout in ("mono", "stereo")]
    (tmp_path / "in.ts").write_bytes(b"".join(part.read_bytes() for part in parts))
    assert video.transform(tmp_path / "in.ts", tmp_path / "out.mp4", iter) == 50
    assert clicks(tmp_path / "out.mp4") == (pytest.approx([0.7, 1.7], abs=0.08), 2)


def test_an_edit_list_that_trims_the_sound_is_honoured(tmp_path):
    video.transform(recording(tmp_path / "in.mp4", start=-0.5), tmp_path / "out.mkv", iter)
    assert clicks(tmp_path / "out.mkv")[0] == pytest.approx([0.7], abs=0.03)
    assert decode(tmp_path / "out.mkv")[0].time < 0.11


def test_the_default_track_and_the_titles_are_kept(tmp_path):
    with av.open(str(tmp_path / "in.mkv"), "w") as file:
        pictures = file.add_stream("ffv1", rate=25, width=16, height=16)
        tracks = [file.add_stream("aac", rate=48000, layout="mono") for _ in range(2)]
        tracks[0].metadata["title"], tracks[1].disposition = "Commentary", 1
        file.mux([*pictures.encode(av.VideoFrame(16, 16, "yuv420p")), *pictures.encode()])
        for track in tracks:
            frame = av.AudioFrame.from_ndarray(torch.zeros(1, 4096).numpy(), "fltp", "mono")
            frame.sample_rate = 48000
            file.mux([*track.encode(frame), *track.encode()])
    video.transform(tmp_path / "in.mkv", tmp_path / "out.mkv", iter)
    with av.open(str(tmp_path / "out.mkv")) as file:
        found = [(s.disposition.value & 1, s.metadata.get("title")) for s in file.streams.audio]
    assert found == [(0, "Commentary"), (1, None)]
