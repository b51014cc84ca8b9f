import numpy as np
import pytest
import torch

import rbtorch as rb
from rbtorch.deblur import Blur, blur, blur_stream, estimate_noise
from tests.deblur.pairs import SHAKE, TRAIL, convolve
from tests.footage import real_clip
from tests.oracle import assert_near


def moments(kernel):
    """The covariance of (right, up)."""
    y, x = torch.meshgrid(*(torch.arange(n) - n // 2 for n in kernel.shape), indexing="ij")
    return [(kernel * a * b).sum().item() for a, b in ((x, x), (x, -y), (y, y))]


def test_named_blurs_have_the_stated_size_and_direction():
    assert moments(Blur.from_spec("gaussian:2").space) == pytest.approx([4, 0, 4], abs=0.06)
    assert moments(Blur.from_spec("disk:6").space) == pytest.approx([9, 0, 9], abs=0.15)
    assert moments(Blur.from_spec(" Motion:21, 45").space) == pytest.approx([18.4] * 3, abs=0.4)
    assert_near(Blur.from_spec("motion:15,90").space, torch.full((15, 1), 1 / 15), 1e-6)
    assert Blur.from_spec("temporal:4").time.tolist() == [0.25, 0.25, 0.25, 0.25, 0]


@pytest.mark.parametrize("spec", ["gaussian:0.01", "disk:0.01", "motion:0.01,30", "temporal:1"])
def test_a_tiny_blur_changes_nothing(spec):
    clip = real_clip(2, 8, 8)
    assert_near(blur(clip, spec), clip, 0.01)


def test_kernels_come_from_npy_files_and_pictures(tmp_path):
    np.save(tmp_path / "k.npy", (SHAKE * 15).round().numpy().astype(">i2"))
    rb.video.write(tmp_path / "k.png", (SHAKE * 5).expand(1, 3, 5, 5))
    for name in ("k.npy", "k.png"):
        assert_near(Blur.from_spec(str(tmp_path / name)).space, SHAKE, 1e-6)
    np.save(tmp_path / "column.npy", np.ones((3, 1)))
    assert Blur.from_spec(tmp_path / "column.npy").space.shape == (3, 1)


def test_blur_is_a_convolution_with_mirrored_borders():
    clip = real_clip(7, 10, 12)
    mirrored = np.pad(clip.numpy(), [(1, 1), (0, 0), (2, 2), (2, 2)], "symmetric")
    assert_near(
        blur(clip, Blur(SHAKE, TRAIL)), convolve(torch.tensor(mirrored), SHAKE, TRAIL), 1e-5
    )


def test_blur_and_its_noise_do_not_depend_on_the_chunks():
    clip, spec = real_clip(13, 8, 8), Blur(SHAKE, torch.ones(11))
    whole = blur(clip, spec, noise=0.02, seed=3)
    assert torch.equal(torch.cat(list(blur_stream(clip.split(3), spec, noise=0.02, seed=3))), whole)
    assert (whole - blur(clip, spec)).std().item() == pytest.approx(0.02, rel=0.1)
    assert not torch.equal(whole, blur(clip, spec, noise=0.02, seed=4))


@pytest.mark.parametrize("noise", [0.005, 0.03])
def test_noise_is_estimated_despite_letterbox_bars(noise):
    clip = blur(real_clip(4, 96, 160), "gaussian:1.5", noise=noise)
    boxed = torch.nn.functional.pad(clip, (0, 0, 48, 48))
    assert estimate_noise(boxed) == pytest.approx(noise, rel=0.1)
    assert estimate_noise(torch.zeros(1, 3, 20, 20)) == 0


@pytest.mark.parametrize(
    ("spec", "error", "words"),
    [
        ("gausian:2", ValueError, "unknown blur 'gausian:2'; expected gaussian:SIGMA"),
        ("gaussian", ValueError, "cannot read"),
        ("gaussian:1,5", ValueError, "cannot read"),
        ("gaussian:nan", ValueError, "cannot read"),
        ("gaussian:-1", ValueError, "above 0"),
        ("disk:1e9", ValueError, "at most 128"),
        ("temporal:2.5", ValueError, "whole number"),
        ("missing.npy", FileNotFoundError, "missing.npy"),
        (torch.zeros(3, 3), ValueError, "sum above zero"),
        (torch.ones(3, 3, 3), ValueError, "2-D"),
        (3, TypeError, "a blur must be"),
    ],
)
def test_a_bad_blur_is_named(spec, error, words):
    with pytest.raises(error, match=words):
        blur(torch.rand(1, 3, 4, 4), spec)


def test_a_damaged_or_pickled_kernel_file_is_refused(tmp_path):
    np.save(tmp_path / "object.npy", np.array([{}]))
    (tmp_path / "empty.npy").touch()
    for name in ("object.npy", "empty.npy"):
        with pytest.raises(ValueError, match=name):
            Blur.from_spec(tmp_path / name)
