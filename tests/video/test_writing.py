import errno
import signal
import warnings
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from PIL import Image

from rbtorch import video
from tests.video.files import as_arrays, decode, noise, ramp, yuv_levels

SUFFIXES = [".mp4", ".mov", ".mkv", ".webm", ".avi", ".ts", ".gif"]


@pytest.mark.parametrize("size", [(32, 48), (17, 31), (2, 2), (1, 1)])
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_keeps_the_exact_size_and_every_frame(tmp_path, suffix, size):
    frames = ramp()[..., : size[0], : size[1]]
    video.write(tmp_path / f"-é: a{suffix}", frames)
    decoded = np.stack([f.to_ndarray(format="rgb24") for f in decode(tmp_path / f"-é: a{suffix}")])
    assert decoded.shape == (6, *size, 3)
    assert np.abs(decoded.astype(int) - as_arrays(frames)).mean() < 4


def test_a_folder_holds_the_exact_pixels(tmp_path):
    video.write(tmp_path / "out", noise(5).split(2))
    files = sorted((tmp_path / "out").iterdir())
    assert [file.name for file in files] == [f"0000{index}.png" for index in range(5)]
    assert np.array_equal([np.array(Image.open(file)) for file in files], as_arrays(noise(5)))


def test_values_are_clamped_and_the_callers_tensor_is_untouched(tmp_path):
    frames = torch.tensor([-1.0, 0.5, 2.0]).reshape(1, 3, 1, 1).requires_grad_()
    video.write(tmp_path / "a.png", frames)
    assert Image.open(tmp_path / "a.png").getpixel((0, 0)) == (0, 128, 255)
    assert frames.flatten().tolist() == [-1, 0.5, 2]


@pytest.mark.parametrize("suffix", [".mp4", ".mkv", ".avi"])
@pytest.mark.parametrize(
    ("fps", "expected"),
    [
        (12, 12),
        (12.5, Fraction(25, 2)),
        (30000 / 1001, Fraction(30000, 1001)),
        (Fraction(179, 6),) * 2,
    ],
)
def test_the_rate_may_be_an_int_a_float_or_a_fraction(tmp_path, suffix, fps, expected):
    video.write(tmp_path / f"a{suffix}", ramp(), fps=fps)
    with av.open(str(tmp_path / f"a{suffix}")) as container:
        assert container.streams.video[0].average_rate == expected
        assert container.duration / 1e6 == pytest.approx(6 / expected, abs=0.002)


@pytest.mark.parametrize("bits", [8, 10])
@pytest.mark.parametrize("full", [False, True])
@pytest.mark.parametrize("matrix", [1, 6, 9])
def test_colour_is_converted_as_it_is_tagged(tmp_path, matrix, full, bits):
    color = [0.8, 0.2, 0.4]
    like = video.Info(
        height=16, width=16, bit_depth=bits, color=video.ColorTags(matrix, 9, 16, full)
    )
    frames = torch.tensor(color)[:, None, None].expand(1, 3, 16, 16)
    video.write(tmp_path / "a.mp4", frames, like=like, crf=0)
    (frame,) = decode(tmp_path / "a.mp4")
    tags = frame.colorspace, frame.color_primaries, frame.color_trc, frame.color_range
    assert tags == (matrix, 9, 16, 1 + full)
    levels = [
        np.frombuffer(plane, np.uint8 if bits == 8 else np.uint16)[0] for plane in frame.planes
    ]
    assert levels == pytest.approx(yuv_levels(color, matrix, full, bits), abs=2 ** (bits - 8))


@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
def test_the_default_is_tagged_bt709(tmp_path, suffix):
    video.write(tmp_path / f"a{suffix}", ramp(1))
    assert decode(tmp_path / f"a{suffix}")[0].colorspace == 1


@pytest.mark.parametrize("width", [16, 15])
@pytest.mark.parametrize("name", ["a.mp4", "folder"])
def test_deep_video_keeps_steps_that_eight_bits_would_lose(tmp_path, name, width):
    levels = 0.5 + torch.arange(4) / 876
    frames = levels[:, None, None, None].expand(4, 3, 16, width)
    video.write(tmp_path / name, frames, like=video.Info(height=1, width=1, bit_depth=10), crf=0)
    again = video.read(tmp_path / name).frames
    assert (again - frames).abs().max() < 0.4 / 255
    assert (again.mean((1, 2, 3)).diff() > 0).all()


@pytest.mark.parametrize(
    ("traits", "loss"), [({"bit_depth": 10}, "precision"), ({"pixel_aspect": 2}, "aspect ratio")]
)
def test_what_webm_leaves_out_is_said(tmp_path, traits, loss):
    with pytest.warns(UserWarning, match=loss):
        video.write(tmp_path / "a.webm", ramp(), like=video.Info(height=32, width=48, **traits))
    assert len(decode(tmp_path / "a.webm")) == 6


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("colours", [2, 100, 256])
def test_a_gif_keeps_frames_whose_colours_fit_its_palette(colours, tmp_path):
    palette = torch.randint(100, 140, (colours, 3), dtype=torch.uint8)  # near each other
    pixels = palette[torch.randint(colours, (3, 48, 64))]
    video.write(tmp_path / "a.gif", pixels.movedim(-1, 1) / 255)
    with Image.open(tmp_path / "a.gif") as gif:
        for number, expected in enumerate(pixels.numpy()):
            gif.seek(number)
            assert np.array_equal(gif.convert("RGB"), expected)


def test_a_gif_keeps_the_pixel_aspect_ratio(tmp_path):
    video.write(tmp_path / "a.gif", ramp(), like=video.Info(height=32, width=48, pixel_aspect=2))
    with av.open(tmp_path / "a.gif") as container:
        assert container.streams.video[0].sample_aspect_ratio == 2


@pytest.mark.parametrize(("fps", "last"), [(None, Fraction(9, 10)), (5, 1)])
def test_a_clip_is_written_with_its_times_and_info(tmp_path, fps, last):
    times = tuple(Fraction(n, 10) for n in (3, 4, 5, 7, 8, 12))
    info = video.Info(height=32, width=48, fps=Fraction(10), pixel_aspect=Fraction(2))
    video.write(tmp_path / "a.mp4", video.Clip(ramp(), times, info), fps)
    again = video.read(tmp_path / "a.mp4")
    assert (again.times[0], again.times[-1], again.info.pixel_aspect) == (0, last, 2)


@pytest.mark.parametrize(
    ("name", "frames", "options", "message"),
    [
        ("a.mp4", ramp().movedim(1, -1), {}, "channels last"),
        ("a.mp4", ramp()[0], {}, r"\(T, 3, H, W\)"),
        ("a.mp4", ramp()[:0], {}, "no frames"),
        ("a.mp4", ramp().long(), {}, "int64"),
        ("a.mp4", ramp().numpy(), {}, "must be a tensor"),
        ("a.mp4", [ramp(), ramp() * torch.nan], {}, "NaN"),
        ("a.mp4", [ramp(), ramp(1, 8, 8)], {}, "48x32 to 8x8"),
        ("a.mp4", ramp(), {"fps": 0}, "fps"),
        ("a.mp4", ramp(), {"fps": "25"}, "fps"),
        ("a.mp4", ramp(), {"crf": 99}, "crf"),
        ("a.mp4", ramp(2), {"times": [1, 1]}, "increase"),
        ("a.mp4", ramp(2), {"times": [0, torch.nan]}, "increase"),
        ("a.mkv", ramp(2), {"times": [0, 1e15]}, "past the limit"),
        ("a.mp4", ramp(2), {"times": [0, 1, 2]}, "3 entries for 2"),
        ("a.xyz", ramp(), {}, "cannot write '.xyz'"),
        ("a.png", ramp(), {}, "one frame"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(tmp_path, name, frames, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        video.write(tmp_path / name, frames, **options)
    assert not any(tmp_path.iterdir())


def test_ctrl_c_harms_no_existing_file(tmp_path):
    (tmp_path / "a.mp4").write_bytes(b"precious")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        video.write(tmp_path / "a.mp4", ramp())
    with pytest.raises(KeyboardInterrupt), video.Writer(tmp_path / "a.mp4", overwrite=True) as out:
        out.write(ramp(60))
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"precious"]


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "folder"])
def test_a_full_disk_is_reported_and_leaves_nothing(tmp_path, name):
    resource = pytest.importorskip("resource")
    assert signal.getsignal(signal.SIGXFSZ) == signal.SIG_IGN
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))  # writes past it fail
    try:
        with pytest.raises(OSError) as caught:
            video.write(tmp_path / name, noise())
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (caught.value.errno, caught.value.filename) == (errno.EFBIG, str(tmp_path / name))
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("fps", [Fraction(1, 1000), 0.001, 1000])
def test_the_ends_of_the_range_of_rates_can_be_written_again(fps, tmp_path):
    video.write(tmp_path / "a.mp4", ramp(3), fps)
    video.transform(tmp_path / "a.mp4", tmp_path / "b.mp4", iter)
    assert [frame.time for frame in decode(tmp_path / "b.mp4")] == [0, 1 / fps, 2 / fps]


@pytest.mark.parametrize(
    ("name", "aspect"),
    [
        *(("a.mp4", aspect) for aspect in (2**32, Fraction(1, 2**32), 0, torch.nan, 33)),
        ("a.mkv", Fraction(1, 49)),
        ("a.gif", 5),
    ],
)
def test_a_pixel_aspect_that_does_not_fit_is_warned_of(name, aspect, tmp_path):
    like = video.Info(height=32, width=48, pixel_aspect=aspect)
    with pytest.warns(UserWarning, match="pixel aspect ratio"):
        video.write(tmp_path / name, ramp(2), like=like)
    assert video.probe(tmp_path / name).pixel_aspect == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a.mp4", "a.y4m"])
@pytest.mark.parametrize(
    ("aspect", "stored"), [(128 / 117, Fraction(128, 117)), (32, 32), (1 / 48, Fraction(1, 48))]
)
def test_a_pixel_aspect_may_be_any_number(aspect, stored, name, tmp_path):
    video.write(tmp_path / name, ramp(2), like=video.Info(height=1, width=1, pixel_aspect=aspect))
    with av.open(tmp_path / name) as file:
        assert file.streams.video[0].sample_aspect_ratio == stored


@pytest.mark.parametrize("start", [0, 3000])
@pytest.mark.parametrize(
    ("suffix", "longest"),
    [
        (".mp4", 23861),
        (".mov", 23861),
        (".ts", 23861),
        (".avi", 2400),
        (".gif", 655),
        (".mkv", None),
    ],
)
def test_a_pause_of_days_is_kept_or_shortened_with_a_warning(suffix, longest, start, tmp_path):
    times = [start + time for time in (0, 259_200, 259_201)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        video.write(tmp_path / f"a{suffix}", ramp(3), times=times)
    assert ["pause" in str(warning.message) for warning in caught] == [True] * bool(longest)
    found = video.read(tmp_path / f"a{suffix}").times
    assert [round(step) for step in np.diff(found)] == [longest or 259_200, 1]


@pytest.mark.parametrize(
    ("name", "size", "codec"), [("a.mov", (32, 48), "prores"), ("a.mp4", (17, 31), None)]
)
def test_a_chroma_that_cannot_be_had_is_warned_of(name, size, codec, tmp_path):
    with pytest.warns(UserWarning, match="420 does not fit"):
        video.write(tmp_path / name, ramp(1, *size), codec=codec, chroma="420")
