import pytest
import torch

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


def test_separate_writes_the_background_and_what_moves_on_black():
    background, clip, square = passing_square(16)
    rb.video.write("in", clip)
    assert main(["separate", "in", "still", "moving"]) == 0
    assert rb.video.psnr(background, rb.video.read("still").frames) > 45
    assert rb.video.psnr(clip * square, rb.video.read("moving").frames) > 45
    assert main(["separate", "in", "same", "./same"]) == 1
