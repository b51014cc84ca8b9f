import json
import math

import pytest
import torch

from rbtorch import video
from rbtorch.cli import main


@pytest.fixture(autouse=True)
def clips(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, level in (("a", 100), ("-b c", 105), ("-é.png", 100)):
        video.write(name, torch.full((1, 3, 12, 12), level, dtype=torch.uint8))


def test_the_table_has_the_figures_and_a_pipe_gets_no_bar(capsys):
    assert main(["compare", "a", "-b c"]) == 0
    out, err = capsys.readouterr()
    assert f"{20 * math.log10(255 / 5):.2f} dB" in out and "0.0500" in out
    assert err == ""


def test_json_has_each_frame_and_the_papers_peak(capsys):
    main(["compare", "a", "-b c", "--json", "--peak", "paper"])
    result = json.loads(capsys.readouterr().out)
    assert result["frames"] == 1
    assert result["per_frame"]["psnr"] == [pytest.approx(20 * math.log10(100 / 5), abs=1e-3)]


def test_identical_clips_give_standard_json(capsys):
    main(["compare", "-é.png", "a", "--json"])
    result = json.loads(capsys.readouterr().out, parse_constant=pytest.fail)
    assert (result["psnr"], result["ssim"], result["relative_error"]) == (None, 1, 0)


def test_a_missing_file_is_one_line(capsys):
    assert main(["compare", "a", "gone.mp4"]) == 1
    assert capsys.readouterr().err == "error: gone.mp4: no such file or folder\n"
