import math
from fractions import Fraction

import av
import pytest
import torch

from rbtorch import video
from tests.video.files import decode, make, make_flat, noise, ramp, sound_of


def lagging(chunks):
    """Inverts the frames, and returns them three late."""
    held = next(chunks)
    for chunk in chunks:
        held = torch.cat([held, chunk])
        yield 1 - held[:-3]
        held = held[-3:]
    yield 1 - held


def test_chunks_may_lag_and_change_length(tmp_path):
    video.write(tmp_path / "in", noise(11))
    assert video.transform(tmp_path / "in", tmp_path / "out", lagging, chunk_size=2) == 11
    torch.testing.assert_close(video.read(tmp_path / "out").frames, 1 - noise(11))


def test_writing_keeps_pace_with_reading(tmp_path):
    path, outstanding = make(tmp_path / "a.mp4", ramp(40)), []

    def watch(chunks):
        for index, chunk in enumerate(chunks):
            outstanding.append(4 * index - len(list(tmp_path.rglob("*.png"))))
            yield chunk

    video.transform(path, tmp_path / "out", watch, chunk_size=4)
    assert len(outstanding) == 10 and max(outstanding) <= 8


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".ts", ".gif"])
def test_a_variable_rate_is_carried(tmp_path, suffix):
    times = [0, 40, 60, 200, 230, 1000]
    source = make(tmp_path / "in.mkv", ramp(), times=times)
    video.transform(source, tmp_path / f"out{suffix}", lagging, chunk_size=2)
    frames = decode(tmp_path / f"out{suffix}")
    assert [round(1000 * (frame.time - frames[0].time)) for frame in frames] == times


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".avi", ".ts"])
def test_the_pixel_aspect_ratio_is_carried(tmp_path, suffix):
    def prepare(stream):
        stream.codec_context.sample_aspect_ratio = Fraction(4, 3)

    video.transform(
        make(tmp_path / "in.mp4", ramp(), prepare=prepare), tmp_path / f"a{suffix}", iter
    )
    with av.open(str(tmp_path / f"a{suffix}")) as container:
        assert container.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


@pytest.mark.parametrize("suffix", [".mp4", ".mov", ".mkv", ".webm", ".avi", ".ts"])
@pytest.mark.parametrize(
    ("name", "codec"),
    [("in.mp4", "aac"), ("in.ts", "aac"), ("in.mkv", "libopus"), ("in.avi", "pcm_s16le")],
)
def test_the_sound_is_carried(tmp_path, name, codec, suffix):
    video.transform(make(tmp_path / name, ramp(12), audio=codec), tmp_path / f"a{suffix}", iter)
    seconds, pitch = sound_of(tmp_path / f"a{suffix}")
    assert seconds == pytest.approx(0.5, abs=0.07)
    assert pitch == pytest.approx(440, abs=3)
    with av.open(str(tmp_path / f"a{suffix}")) as container:
        picture, sound = (float(s.start_time * s.time_base) for s in container.streams)
    assert picture == pytest.approx(sound, abs=0.045)


def test_sound_is_copied_without_loss_where_it_fits(tmp_path):
    def packets(path):
        with av.open(str(path)) as container:
            return [(packet.pts, bytes(packet)) for packet in container.demux(audio=0)]

    source = make(tmp_path / "in.mp4", ramp(12), audio="aac")
    video.transform(source, tmp_path / "out.mp4", iter)
    assert packets(tmp_path / "out.mp4") == packets(source)
    with pytest.warns(UserWarning, match="audio is left out"):
        video.transform(source, tmp_path / "folder", iter)


def test_hdr_keeps_its_tags_and_depth(tmp_path):
    tags = {"colorspace": 9, "color_primaries": 9, "color_trc": 18, "color_range": 1}
    source = make_flat(tmp_path / "in.mkv", [(500, 400, 600)], "yuv420p10le", **tags)
    video.transform(source, tmp_path / "out.mp4", iter)
    (frame,) = decode(tmp_path / "out.mp4")
    assert {name: getattr(frame, name) for name in tags} == tags
    assert frame.format.name == "yuv420p10le"


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda chunks: (chunk[1:] for chunk in chunks), "fewer"),
        (lambda chunks: [next(chunks)], "fewer"),
        (lambda chunks: (chunk.repeat(2, 1, 1, 1) for chunk in chunks), "more"),
    ],
)
def test_a_function_may_not_lose_or_invent_frames(tmp_path, function, message):
    source = make(tmp_path / "in.mp4", ramp(12))
    with pytest.raises(ValueError, match=message):
        video.transform(source, tmp_path / "out.mp4", function)
    assert list(tmp_path.iterdir()) == [source]


def test_the_source_is_never_the_target(tmp_path):
    source = make(tmp_path / "in.mp4", ramp())
    with pytest.raises(ValueError, match="overwrite the input"):
        video.transform(source, source, iter, overwrite=True)


def test_compare_gives_the_figures_of_the_definitions(tmp_path):
    reference = torch.full((2, 3, 12, 12), 100, dtype=torch.uint8)
    video.write(tmp_path / "a", reference)
    video.write(tmp_path / "b", [reference[:1] + 3, reference[1:] - 4])
    result = video.compare(tmp_path / "a", tmp_path / "b")
    expected = [20 * math.log10(255 / error) for error in (3, 4)]
    assert result.per_frame["psnr"] == pytest.approx(expected, abs=1e-3)
    assert result.psnr == pytest.approx(sum(expected) / 2, abs=1e-3)
    assert result.relative_error == pytest.approx(math.sqrt(12.5) / 100, rel=1e-4)


@pytest.mark.parametrize(("other", "cause"), [(ramp(5), "b has 5 frames"), (ramp(6, 8), "48x8")])
def test_compare_refuses_clips_that_do_not_match(tmp_path, other, cause):
    video.write(tmp_path / "a", ramp())
    video.write(tmp_path / "b", other)
    with pytest.raises(ValueError, match=cause):
        video.compare(tmp_path / "a", tmp_path / "b")
