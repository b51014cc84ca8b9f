import math
from fractions import Fraction

import numpy as np
import pytest
import torch

from rbtorch import compress, linalg, video
from tests.compress.clips import face, noise, phone, psnr


@pytest.fixture
def path(tmp_path):
    return tmp_path / "clip.rbv"


@pytest.mark.parametrize(
    ("frames", "wanted"),
    [
        (face, 22),
        (face, 35),
        (face, 52),
        (lambda: face(1), 35),
        (lambda: face(1).expand(64, -1, -1, -1), 40),
        (lambda: face(11, 1, 50), 35),
        (lambda: noise(3, 3, 20, 20), 20),
        (lambda: noise(3, 3, 20, 20), 52),
        (lambda: noise(4, 3, 16, 16).round(), 30),
    ],
    ids=["low", "middle", "high", "picture", "still", "line", "noise", "not 8-bit", "saturated"],
)
def test_the_decoded_psnr_is_just_above_the_request(path, frames, wanted):
    summary = compress.write(path, frames(), psnr=wanted)
    decoded = compress.read(path).frames
    assert torch.equal(decoded, (255 * decoded).round() / 255)
    assert wanted <= psnr(frames(), decoded) <= wanted + 0.5
    assert summary.psnr == pytest.approx(psnr(frames(), decoded), abs=0.002)
    assert summary.size == path.stat().st_size
    assert summary.ratio == frames().numel() / summary.size


@pytest.mark.parametrize("goal", [{"psnr": 34}, {"ratio": 15}, {"rank": 3}], ids=str)
def test_autocast_changes_neither_the_file_nor_what_is_read(tmp_path, goal):
    def round_trip(path):
        compress.write(path, face(), chunk_size=6, **goal)
        return path.read_bytes(), compress.read(path).frames

    file, pixels = round_trip(tmp_path / "plain.rbv")
    with torch.autocast("cpu", torch.bfloat16):
        found_file, found_pixels = round_trip(tmp_path / "autocast.rbv")
    assert found_file == file
    assert torch.equal(found_pixels, pixels)


def test_the_request_is_met_across_unlike_chunks(path):
    frames = torch.cat([face(4), face(4) * (torch.arange(50) < 20), noise(2, 3, 37, 50), face(3)])
    compress.write(path, frames, psnr=36, chunk_size=4)
    assert 36 <= psnr(frames, compress.read(path).frames) <= 36.5


def test_black_frames_do_not_excuse_the_others(path):
    frames = torch.cat([torch.zeros_like(face(4)), face(4)])
    compress.write(path, frames, psnr=35)
    decoded = compress.read(path).frames
    inexact = (decoded != frames).flatten(1).any(1)
    assert not inexact.all()
    assert 35 <= psnr(frames[inexact], decoded[inexact]) <= 35.5


@pytest.mark.parametrize("level", [0.004, 0.996])
def test_nearly_blank_frames_do_not_excuse_the_others(path, level):
    frames = torch.cat([level + noise(11, 3, 37, 50) / 255, face(6)])
    compress.write(path, frames, psnr=36)
    assert 36 <= psnr(face(6), compress.read(path, 11).frames) <= 36.5


def test_a_ratio_does_not_starve_the_last_frames(path):
    frames = face(1).expand(18, -1, -1, -1)
    compress.write(path, frames, ratio=60, chunk_size=16)
    first, last = (psnr(face(1), frame) for frame in compress.read(path).frames[[0, -1], None])
    assert abs(first - last) < 1.5


def test_the_video_reader_says_to_decompress_first(path):
    compress.write(path, face(1), psnr=30)
    with pytest.raises(ValueError, match="decompress it first"):
        video.read(path)


@pytest.mark.parametrize("level", [0, 77, 255])
@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (5, 3, 20, 20)])
def test_flat_clips_meet_the_request(path, shape, level):
    compress.write(path, torch.full(shape, level, dtype=torch.uint8), psnr=40)
    assert (compress.read(path).frames - level / 255).square().mean() <= 1e-4


def test_a_still_scene_costs_little_more_than_one_frame(path):
    one = compress.write(path, phone()[:1], psnr=35).size
    many = compress.write(path, phone()[:1].expand(32, -1, -1, -1), psnr=35, overwrite=True).size
    assert many < 1.25 * one


def test_a_still_scene_does_not_jump_between_chunks(path):
    grain = noise(48, 3, 37, 50) / 100
    frames = face(1) + grain + torch.linspace(0, 0.02, 48)[:, None, None, None]
    summary = compress.write(path, frames, psnr=33, chunk_size=16)
    decoded = compress.read(path).frames
    assert 33 <= psnr(frames.clamp(0, 1), decoded) == pytest.approx(summary.psnr, abs=0.002)
    # Unfaded, the coding error of 5.7 levels would be drawn afresh at frames 16 and 32.
    assert 255 * decoded.diff(dim=0).square().mean((1, 2, 3)).sqrt().max() < 1.2
    assert torch.equal(compress.read(path, 35, 9).frames, decoded[35:44])


def test_a_cut_between_chunks_leaves_no_ghost(path):
    frames = torch.cat([face(8), 1 - face(8)])
    compress.write(path, frames, psnr=35, chunk_size=8)
    assert psnr(frames[8:9], compress.read(path, 8, 1).frames) > 34


@pytest.mark.parametrize("ratio", [4, 20, 80])
def test_the_ratio_is_met_without_waste(path, ratio):
    frames = face(12, 64, 64)
    compress.write(path, frames.split(5), ratio=ratio, chunk_size=8)
    assert ratio <= frames.numel() / path.stat().st_size <= 1.1 * ratio


def test_rank_is_the_papers_algorithm_2(path):
    frames, k = face(5).double(), 4
    red, green, blue = frames.numpy().transpose(1, 0, 2, 3)
    halves = []
    for half in (green + 1j * (red + blue), -green + 1j * (red - blue)):
        u, s, vh = np.linalg.svd(np.fft.fft(half, axis=0))
        halves.append(np.fft.ifft((u[..., :k] * s[:, None, :k]) @ vh[:, :k], axis=0))
    a, b = (halves[0] + halves[1]) / 2, (halves[0] - halves[1]) / 2
    expected = np.stack([a.imag, b.real, b.imag], 1).clip(0, 1)
    summary = compress.write(path, frames, rank=k)
    decoded = compress.read(path).frames
    assert np.abs(decoded.numpy() - expected).max() < 0.65 / 255
    assert summary.psnr == pytest.approx(psnr(frames, decoded), abs=0.002)


@pytest.mark.parametrize("goal", [{"psnr": 33}, {"psnr": 20}, {"rank": 3}])
def test_the_factors_multiply_to_the_decoded_video(path, goal):
    compress.write(path, face(), chunk_size=7, **goal)
    canvas, visits = torch.zeros(2, 11, 3, 64, 64)
    for factors in compress.read_factors(path):
        assert linalg.is_f_diagonal(factors.S).all()
        for (top, left), tile in zip(factors.corners.tolist(), factors.to_rgb()):
            length, _, height, width = tile.shape
            frames = slice(factors.start, factors.start + length)
            canvas[frames, :, top : top + height, left : left + width] = tile
            visits[frames, :, top : top + height, left : left + width] += 1
    assert (visits[..., :37, :50] == 1).all()
    difference = canvas[..., :37, :50].clamp(0, 1) - compress.read(path).frames
    assert difference[[*range(7), 10]].abs().max() < 0.501 / 255  # frames 7 to 9 fade in


def test_the_rate_tags_and_depth_are_kept(path):
    traits = {"fps": Fraction(30000, 1001), "pixel_aspect": Fraction(4, 3), "bit_depth": 10}
    like = video.Info(height=8, width=8, color=video.ColorTags(9, 9, 16, True), **traits)
    frames = noise(2, 3, 8, 8)
    compress.write(path, frames, psnr=64, like=like)
    clip = compress.read(path)
    assert 64 <= psnr(frames, clip.frames) <= 64.5  # past the 59 dB of 8-bit rounding
    assert {name: getattr(clip.info, name) for name in traits} == traits
    assert (clip.info.color, clip.info.estimated_frames) == (like.color, 2)


def test_the_file_depends_on_the_pixels_alone(tmp_path):
    state = torch.get_rng_state()
    compress.write(tmp_path / "a.rbv", face().requires_grad_(), psnr=30)
    compress.write(tmp_path / "b.rbv", (255 * face()).round().byte().split(4), psnr=30)
    assert (tmp_path / "a.rbv").read_bytes() == (tmp_path / "b.rbv").read_bytes()
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("goal", [{"psnr": 30}, {"rank": 2}])
def test_the_default_dtype_and_inference_mode_make_no_difference(tmp_path, goal):
    frames = (255 * face(4)).round().byte()
    compress.write(tmp_path / "a.rbv", frames, chunk_size=2, **goal)
    expected = compress.read(tmp_path / "a.rbv").frames
    torch.set_default_dtype(torch.float64)
    try:
        with torch.inference_mode():
            compress.write(tmp_path / "b.rbv", frames, chunk_size=2, **goal)
            torch.testing.assert_close(compress.read(tmp_path / "b.rbv").frames, expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize(
    ("frames", "goal", "message"),
    [
        (noise(1, 3, 8, 8), {}, "one of psnr, ratio and rank"),
        (noise(1, 3, 8, 8), {"psnr": 30, "rank": 2}, "one of psnr, ratio and rank"),
        (noise(1, 3, 8, 8), {"psnr": math.nan}, "from 10 to 70"),
        (noise(1, 3, 8, 8), {"psnr": "30"}, "must be a number"),
        (noise(1, 3, 8, 8), {"psnr": 65}, "out of reach"),
        (noise(1, 3, 8, 8), {"ratio": 0.5}, "1 or more"),
        (noise(1, 3, 8, 8), {"ratio": 50}, "out of reach"),
        (noise(1, 3, 8, 8), {"rank": 9}, "at most 8"),
        (noise(1, 3, 8, 8), {"rank": 0}, "at least 1"),
        (noise(1, 8, 8, 3), {"psnr": 30}, "channels last"),
        (noise(0, 3, 8, 8), {"psnr": 30}, "no frames"),
        (noise(1, 3, 8, 8) / 0, {"psnr": 30}, "finite"),
        (noise(1, 3, 1, 16385), {"psnr": 30}, "limit"),
        ([noise(1, 3, 8, 8), noise(1, 3, 8, 9)], {"psnr": 30}, "8x8 to 9x8"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing(path, frames, goal, message):
    with pytest.raises((ValueError, TypeError), match=message):
        compress.write(path, frames, **goal)
    assert not any(path.parent.iterdir())
