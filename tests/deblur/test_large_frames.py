"""Large frames go in tiles that fade into each other, and small ones a frame to a worker."""

import pytest
import torch
from torch.nn.functional import avg_pool2d, conv2d

from rbtorch._restoring import tiling
from rbtorch.deblur import BlindDeblurrer, Deblurrer, GridBlur, blur, estimate_noise
from rbtorch.video import psnr
from tests.deblur.pairs import hand_held, photograph


@pytest.fixture
def in_small_tiles(monkeypatch):
    def shrink():
        monkeypatch.setattr("rbtorch.deblur._blind.restoration.tiles._SIDE", 128)
        monkeypatch.setattr("rbtorch.deblur._uniform.cells._SIDE", 128)
        monkeypatch.setattr("rbtorch.deblur._blind.restoration.tiles._LARGEST_WHOLE", 1)
        monkeypatch.setattr("rbtorch.deblur._uniform.cells._LARGEST_CELL", 1)

    return shrink


def assert_no_seam(sharp, blurred, whole, tiled):
    assert psnr(sharp, tiled) > max(psnr(sharp, whole) - 0.1, psnr(sharp, blurred) + 2)
    before, after = ((x - sharp).abs().mean((0, 1, 2)) for x in (whole, tiled))
    assert not torch.equal(before, after) and (after - before).max() < 0.5 / 255


@pytest.mark.parametrize("cell", [1, 16])
@pytest.mark.parametrize("size", [(129, 500), (300, 257), (40, 128)])
def test_the_shares_of_tiles_sum_to_one(size, cell):
    total = torch.zeros([-(-side // cell) for side in size])
    for tile in tiling.faded_tiles(tiling.whole(size, total), 1, 128, 64):
        tile.add_to(total, torch.ones(size), cell)
    assert torch.allclose(total, torch.ones(()))


def test_a_clip_in_tiles_has_no_seam(in_small_tiles):
    sharp, blurred = hand_held(frames=3, size=(70, 250), corner=(330, 0), speed=3.0)
    model = BlindDeblurrer(shutter=1.0)
    whole = model.restore(blurred)
    in_small_tiles()
    tiled = model.restore(blurred)
    assert_no_seam(sharp, blurred, whole, tiled)


@pytest.mark.parametrize("columns", [1, 2])
def test_a_photograph_in_tiles_has_no_seam(columns, in_small_tiles):
    sharp = avg_pool2d(photograph()[None, :, 300:460, :500], 2)
    kernels = torch.stack([torch.eye(7), torch.eye(7).flip(0)])[None, :columns]
    blurred = GridBlur(kernels)(sharp)
    model = Deblurrer(GridBlur(kernels), noise=0.01)
    whole = model.restore(blurred)
    in_small_tiles()
    tiled = model.restore(blurred)
    assert_no_seam(sharp, blurred, whole, tiled)


def test_workers_give_what_the_calling_thread_does(tuned_on_two_threads):
    blurred, model = hand_held(frames=5, size=(64, 80))[1], BlindDeblurrer(shutter=1.0)
    with_gradients = model(blurred).detach().clamp(0, 1)
    assert not torch.equal(with_gradients, blurred)
    assert torch.allclose(model.restore(blurred), with_gradients, atol=1e-3)


def test_noise_is_read_from_every_strip_of_a_tall_frame():
    frame = 0.5 + torch.randn(1, 1, 1000, 34) * torch.linspace(0.04, 0.01, 1000)[:, None]
    taps = torch.tensor([1.0, -2, 1])
    variances = avg_pool2d((conv2d(frame, torch.outer(taps, taps)[None, None]) / 6).square(), 16)
    expected = (variances.quantile(0.25, interpolation="lower") / 0.9).sqrt()
    assert estimate_noise(frame) == pytest.approx(expected.item(), rel=1e-4)


def test_fusion_leaves_a_defocus_as_the_solver_restored_it():
    clip = blur(hand_held(1, frames=3, size=(96, 96))[0], "disk:3.5", noise=0.01)
    one_pass = BlindDeblurrer(shutter=0)
    one_pass.fusion.silence()
    restored = BlindDeblurrer(shutter=0).restore(clip)
    assert not torch.equal(restored, clip) and torch.equal(restored, one_pass.restore(clip))
