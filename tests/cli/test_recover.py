from fractions import Fraction

import numpy as np
import pytest
import torch
from PIL import Image

import rbtorch as rb
from rbtorch.cli import main
from tests.footage import real_clip
from tests.recover.scenes import passing_square


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(("name", "frames"), [("mask.png", 1), ("mask", 4)])
def test_complete_takes_one_mask_or_one_for_each_frame(name, frames, capsys):
    clip, mask = real_clip(4, 24, 24), (torch.rand(frames, 1, 24, 24) < 0.6).float()
    rb.video.write("in", clip * mask)
    rb.video.write(name, mask.expand(-1, 3, -1, -1))
    assert main(["complete", "in", "out", "--mask", name]) == 0
    assert "converged in" in capsys.readouterr().out
    assert rb.video.psnr(clip, rb.video.read("out").frames) > 32
    assert main(["complete", "in", "early", "--mask", name, "--max-iterations", "2"]) == 0
    assert "did not converge" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("mask", "words"),
    [
        (torch.ones(1, 3, 8, 9), "the mask is 9×8, but the video is 8×8"),
        (torch.ones(2, 3, 8, 8), "only 2 frames"),
        (torch.ones(4, 3, 8, 8), "more frames"),
        (torch.zeros(1, 3, 8, 8), "keeps nothing"),
    ],
)
def test_a_bad_mask_gives_one_line_and_no_output(mask, words, tmp_path, capsys):
    rb.video.write("in", torch.rand(3, 3, 8, 8))
    rb.video.write("mask", mask)
    assert main(["complete", "in", "out", "--mask", "mask"]) == 1
    assert words in capsys.readouterr().err and not (tmp_path / "out").exists()


def _palette(hole):
    image = Image.fromarray(hole.astype(np.uint8), "P")
    image.putpalette([0, 0, 0, 128, 0, 0])
    return image


@pytest.mark.parametrize(
    ("make", "flags", "warning"),
    [
        (lambda hole: Image.fromarray(~hole), [], ""),
        (lambda hole: Image.fromarray((~hole).astype(np.uint8)), [], ""),
        (lambda hole: Image.fromarray((~hole).astype(np.uint16)), [], ""),
        (
            lambda hole: Image.fromarray(np.dstack([hole * 0 + 90, 255 * ~hole]).astype(np.uint8)),
            [],
            "",
        ),
        (lambda hole: Image.fromarray(hole), ["--invert-mask"], ""),
        (_palette, ["--invert-mask"], ""),
        (_palette, [], "looks inverted"),
        (lambda hole: Image.fromarray(hole), [], "looks inverted"),
    ],
    ids=[
        "1 bit",
        "0 and 1",
        "16 bits",
        "erased",
        "white hole",
        "palette",
        "palette as is",
        "inverted",
    ],
)
def test_masks_as_users_save_them(make, flags, warning, capsys):
    clip, hole = real_clip(1, 32, 50), np.zeros((32, 50), bool)
    hole[4:20, 10:12] = True
    rb.video.write("in.png", clip + torch.from_numpy(hole))
    make(hole).save("mask.png")
    assert main(["complete", "in.png", "out.png", "--mask", "mask.png", *flags]) == 0
    printed, warned = capsys.readouterr()
    assert f"filling {98 if warning else 2}.0% " in printed and warning in warned
    assert warning or (not warned and rb.video.psnr(clip, rb.video.read("out.png").frames) > 35)


def test_both_outputs_of_separate_keep_a_variable_rate():
    times = [0, Fraction(1, 25), Fraction(1, 2), 2]
    rb.video.write("in.mkv", passing_square(4)[1], times=times)
    assert main(["separate", "in.mkv", "still.mp4", "moving.mp4"]) == 0
    assert [list(rb.video.read(name).times) for name in ("still.mp4", "moving.mp4")] == [times] * 2


def test_separate_writes_the_background_and_what_moves_on_black():
    background, clip, square = passing_square(16)
    rb.video.write("in", clip)
    assert main(["separate", "in", "still", "moving"]) == 0
    assert rb.video.psnr(background, rb.video.read("still").frames) > 45
    assert rb.video.psnr(clip * square, rb.video.read("moving").frames) > 45
    assert main(["separate", "in", "same", "./same"]) == 1
