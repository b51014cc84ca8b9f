import os
from fractions import Fraction
from pathlib import Path

import av
import pytest

from rbtorch import compress, video
from rbtorch.cli import main
from tests.compress.clips import face, psnr
from tests.video.files import make


@pytest.fixture(autouse=True)
def clip(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    video.write("in", face(6))


@pytest.mark.parametrize("goal", ["--psnr=33", "--ratio=20", "--rank=2"])
def test_the_printed_figures_are_those_of_the_files(capsys, goal):
    assert main(["compress", "in", "-a é.rbv", goal]) == 0
    out, err = capsys.readouterr()
    assert main(["decompress", "-a é.rbv", "out"]) == 0
    size, reached = os.path.getsize("-a é.rbv"), psnr(face(6), video.read("out").frames)
    assert f"{size:,} bytes, ratio {face(6).numel() / size:.1f}" in out
    assert f"PSNR {reached:.2f} dB" in out
    assert err == ""


def test_the_frame_rate_is_restored():
    video.write("in.mp4", face(6), fps=Fraction(24000, 1001))
    main(["compress", "in.mp4", "a.rbv", "--psnr", "30"])
    main(["decompress", "a.rbv", "out.mp4", "--start", "1", "--count", "4"])
    with av.open("out.mp4") as container:
        assert container.streams.video[0].average_rate == Fraction(24000, 1001)
        assert len(list(container.decode(video=0))) == 4


def test_a_pictures_gamma_is_not_dropped_in_silence(capsys):
    with video.Writer("in.png") as writer:
        writer.write(face(1), details=[video.Details(gamma=1.0)])
    assert main(["compress", "in.png", "a.rbv", "--psnr", "30"]) == 0
    assert "the gamma is left out" in capsys.readouterr().err


def test_lost_audio_and_a_larger_output_are_said(capsys):
    make(Path("in.mp4"), face(6, 36, 50), audio="aac")
    assert main(["compress", "in.mp4", "a.rbv", "--rank", "30"]) == 0
    audio, larger = capsys.readouterr().err.splitlines()
    assert audio.startswith("warning: the audio is left out")
    assert f"larger than the input's {os.path.getsize('in.mp4'):,} bytes" in larger


def test_an_existing_output_needs_force(capsys):
    Path("a.rbv").write_text("precious")
    assert main(["compress", "in", "a.rbv", "--psnr", "30"]) == 1
    assert "--force" in capsys.readouterr().err and Path("a.rbv").read_text() == "precious"
    assert main(["compress", "in", "a.rbv", "--psnr", "30", "--force"]) == 0
    assert main(["decompress", "a.rbv", "in"]) == 1
    assert main(["decompress", "a.rbv", "a.rbv", "--force"]) == 1
    assert len(compress.read("a.rbv").frames) == 6


def test_a_truncated_file_is_refused_unless_salvaged(capsys):
    compress.write("a.rbv", face(6), psnr=30, chunk_size=4)
    Path("a.rbv").write_bytes(Path("a.rbv").read_bytes()[:-30])
    assert main(["decompress", "a.rbv", "out"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "truncated" in line and "--salvage" in line and not Path("out").exists()
    assert main(["decompress", "a.rbv", "out", "--salvage"]) == 0
    assert capsys.readouterr().err.startswith("warning:") and len(os.listdir("out")) == 4


def test_ctrl_c_leaves_no_partial_file(monkeypatch):
    def interrupted(*_):
        yield video.read("in", count=2)
        raise KeyboardInterrupt

    monkeypatch.setattr(video, "read_clips", interrupted)
    assert main(["compress", "in", "a.rbv", "--psnr", "30"]) == 130
    assert os.listdir() == ["in"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("compress in a.rbv", "--psnr --ratio --rank is required"),
        ("compress in a.rbv --psnr nan", "a number above 0"),
        ("compress in a.rbv --rank 38", "at most 37"),
        ("compress in a.mp4 --psnr 30", "must end in .rbv"),
        ("decompress in/00000.png out", "not an .rbv file"),
        ("decompress gone.rbv out", "gone.rbv: No such file"),
    ],
)
def test_a_mistake_gets_one_line(capsys, words, cause):
    assert main(words.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert cause in line and os.listdir() == ["in"]
