import re
import time

import pytest
import torch
from PIL import Image
from torch.nn.functional import avg_pool2d

import rbtorch as rb
from rbtorch._restoring.tensor_files import read_tensors
from rbtorch.cli import main
from tests.deblur.pairs import SHAKE, shoot
from tests.footage import photograph, real_clip
from tests.oracle import assert_near
from tests.processes import finish, start, torchrun


@pytest.fixture
def pair(tmp_path, monkeypatch, _seeded):
    monkeypatch.chdir(tmp_path)
    for name, clip in zip(("sharp", "blurred"), shoot(size=(32, 40))):
        rb.video.write(name, clip)
    return tmp_path / "sharp", tmp_path / "blurred"


def score(path):
    return rb.video.compare("sharp", path).psnr


def weights(path):
    return torch.cat([p.detach().flatten() for p in rb.deblur.load(path).parameters()])


def test_blur_then_deblur_with_the_known_blur_and_unknown_noise(pair):
    assert main(["blur", "sharp", "soft", "--blur", "motion:7,30", "--noise", "0.01"]) == 0
    assert main(["deblur", "soft", "restored", "--blur", "motion:7,30"]) == 0
    assert score("restored") > score("soft") + 3


def test_fit_reports_held_back_frames_and_its_filter_deblurs(pair, capsys):
    assert main(["fit", *pair, "-o", "f.safetensors", "--plot", "kernel.png"]) == 0
    assert "PSNR on 1 held-back frame" in capsys.readouterr().out
    assert rb.video.probe("kernel.png").width > 100
    assert main(["deblur", "blurred", "restored", "--filter", "f.safetensors"]) == 0
    assert score("restored") > score("blurred") + 3


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("fit blurred sharp -o out.safetensors", "swapped"),
        ("fit sharp short -o out.safetensors", "differs in length"),
        ("fit sharp blurred -o clip.mp4", "ending in .safetensors"),
        ("finetune paper sharp blurred -o sharp/f.safetensors", "overwrite the input"),
        ("fit sharp blurred -o out.safetensors --method paper --plot k.png", "has none"),
        ("deblur blurred out --filter cut", "truncated"),
        ("deblur blurred out --filter absent", "no such filter"),
        ("deblur blurred out --filter paper", "30 pixels high, got 32"),
        ("deblur blurred cut --filter cut --force", "truncated"),
        ("deblur blurred paper --filter paper --force", "overwrite the input"),
        ("deblur blurred out --blur disk:2 --shutter 0.5", "--shutter does not apply to --blur"),
        ("deblur blurred out --shutter 180", "divide by 360"),
        ("deblur blurred out --save-kernel k.png", ".npy or .csv"),
        ("deblur blurred out --blur disk:2 --save-kernel k.npy", "does not apply"),
        ("deblur blurred out --start 99", "99"),
        ("blur sharp out --blur wobble:3", "unknown blur"),
        ("blur sharp out --blur disk:3 --noise 5", "divide by 255"),
        ("finetune cut sharp blurred -o out.safetensors", "truncated"),
        ("finetune paper sharp blurred -o out.safetensors", "30 pixels high"),
    ],
)
def test_bad_input_gives_one_line_and_leaves_nothing(command, words, pair, tmp_path, capsys):
    rb.video.write("short", torch.rand(2, 3, 32, 40))
    rb.deblur.save(rb.deblur.PaperFilter(30, tubes=2), "paper")
    (tmp_path / "cut").write_bytes((tmp_path / "paper").read_bytes()[:500])
    before = sorted(tmp_path.rglob("*"))
    assert main(command.split()) != 0
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line and sorted(tmp_path.rglob("*")) == before


def test_finetune_pairs_the_clips_of_two_folders_by_name(pair, tmp_path, capsys):
    for side, folder in zip(pair, ("truths", "shots")):
        (tmp_path / folder).mkdir()
        rb.video.write(f"{folder}/one.mp4", rb.video.read(side).frames)
        rb.video.write(f"{folder}/two", rb.video.read(side).frames[:3, :, :30])
    command = list(finetune_command(("truths", "shots"), tmp_path, "tuned", 2))
    assert main(command) == 0 and (tmp_path / "tuned.safetensors").exists()
    (tmp_path / "shots" / "one.mp4").unlink()
    assert main([*command, "--force"]) == 1
    assert "truths has the clip 'one', but shots has none" in capsys.readouterr().err


def finetune_command(pair, folder, name, steps):
    given = folder / "given.safetensors"
    if not given.exists():
        rb.deblur.save(rb.deblur.Deblurrer(SHAKE, noise=0.04), given)
    return "finetune", given, *pair, "-o", folder / f"{name}.safetensors", "--steps", steps


def test_a_killed_run_resumes_to_the_weights_of_an_unbroken_one(pair, tmp_path):
    unbroken = start("-m", "rbtorch", *finetune_command(pair, tmp_path, "unbroken", 8))
    command = "-m", "rbtorch", *finetune_command(pair, tmp_path, "broken", 8)
    victim, checkpoint = start(*command), tmp_path / "broken.checkpoint.safetensors"
    while not (checkpoint.exists() and read_tensors(checkpoint, "checkpoint")[1]["step"] >= 2):
        assert victim.poll() is None, victim.stdout.read()
        time.sleep(0.02)
    victim.kill()
    victim.communicate()
    assert not (tmp_path / "broken.safetensors").exists()
    assert main(command[2:]) == 1  # neither --resume nor --force
    finish(start(*command, "--resume"))
    finish(unbroken)
    assert torch.equal(weights("broken.safetensors"), weights("unbroken.safetensors"))
    assert not torch.equal(weights("broken.safetensors"), weights("given.safetensors"))
    assert not checkpoint.exists() and (tmp_path / "broken.png").exists()


@pytest.mark.skipif(not torch.distributed.is_available(), reason="needs torch.distributed")
def test_torchrun_on_two_processes_equals_one_with_twice_the_batch(pair, tmp_path):
    output = torchrun("rbtorch", *finetune_command(pair, tmp_path, "two", 4))
    assert output.count("wrote") == 1
    assert main([*finetune_command(pair, tmp_path, "one", 4), "--batch-size", 2]) == 0
    one, two = (weights(f"{n}.safetensors") - weights("given.safetensors") for n in ("one", "two"))
    assert_near(two / one.norm(), one / one.norm(), 0.02)


@pytest.mark.parametrize(("suffix", "kind"), [("png", "PNG"), ("jpeg", "JPEG")])
def test_what_the_blind_filter_found_is_drawn(suffix, kind, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rb.video.write("in", real_clip(3, 64, 80))
    assert main(["deblur", "in", "out", "--plot", f"found.{suffix}"]) == 0
    with Image.open(f"found.{suffix}") as plot:
        assert plot.format == kind and plot.width > 2 * plot.height  # three panels


def test_a_shaken_photograph_needs_no_argument_and_its_kernel_can_be_saved(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    sharp = avg_pool2d(photograph()[None, :, 280:680, 40:480], 2)
    rb.video.write("sharp.png", sharp)
    rb.video.write("shaken.png", rb.deblur.blur(sharp, "motion:11,60", noise=0.003))
    assert main(["deblur", "shaken.png", "blind.png", "--save-kernel", "k.csv"]) == 0
    assert 9 <= int(re.search(r"about (\d+) pixels long", capsys.readouterr().out)[1]) <= 13
    assert main(["deblur", "shaken.png", "told.png", "--blur", "k.csv"]) == 0
    before, *after = (
        rb.video.compare("sharp.png", f"{n}.png").psnr for n in ("shaken", "blind", "told")
    )
    assert min(after) > before + 2

    assert main(["deblur", "sharp.png", "same.png"]) == 0
    assert "left as they were, as no blur was found" in capsys.readouterr().out
    assert main(["deblur", "sharp.png", "rung.png", "--blur", "k.csv", "--insist"]) == 0
    same, rung = (rb.video.compare("sharp.png", f"{n}.png").psnr for n in ("same", "rung"))
    assert same > 100 and rung < 35


@pytest.mark.parametrize("flags", [[], ["--blur", "gaussian:2"]])
def test_the_colour_under_transparency_does_not_matter(flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sharp = avg_pool2d(photograph()[None, :, 300:620, 40:480], 2)
    soft, results = rb.deblur.blur(sharp, "gaussian:2", noise=0.003), []
    shown = torch.hypot(torch.arange(-80.0, 80)[:, None], torch.arange(-110.0, 110)) < 90
    for hidden in (0, 1):
        pixels = torch.cat([soft[0].where(shown, hidden), shown[None]]).mul(255).round().byte()
        Image.fromarray(pixels.movedim(0, -1).numpy()).save("in.png")
        assert main(["deblur", "in.png", f"{hidden}.png", *flags]) == 0
        results.append(rb.video.read(f"{hidden}.png").frames[..., None, shown])
    before, after = (
        rb.video.psnr(sharp[..., None, shown], x) for x in (soft[..., None, shown], results[0])
    )
    assert after > before + 1 and rb.video.psnr(*results) > 45
