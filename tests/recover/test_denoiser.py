"""The noise here is planted, so its level and the clean frames are known."""

from contextlib import nullcontext
from functools import cache

import pytest
import torch
from torch.nn import functional as F

import rbtorch as rb
from rbtorch.recover import Denoiser, Grain
from rbtorch.recover._denoising import alignment, merging
from rbtorch.recover._denoising import model as model_file
from rbtorch.video import psnr
from rbtorch.video._round_trip import as_bytes, as_h264, as_jpeg
from tests.footage import hard_clips, photograph, real_clip
from tests.oracle import assert_near

shipped = cache(Denoiser)


def picture(height=128, width=160):
    return F.avg_pool2d(photograph()[None], 2)[..., 150 : 150 + height, 100 : 100 + width]


def white(clean, sigma=0.06):
    return as_bytes(clean + sigma * torch.randn_like(clean)) / 255


def shared(clean):
    return as_bytes(clean + 0.05 * torch.randn_like(clean[:, :1])) / 255


def by_brightness(clean):
    return white(clean, 0.08 * clean.sqrt())


def jpeg(clean):
    return torch.stack([as_jpeg(frame, 85) for frame in as_bytes(white(clean))]) / 255


def h264(clean):
    return as_h264(as_bytes(white(clean)), 20, "medium") / 255


def best_gaussian(clean, noisy):
    """The PSNR of a blur whose width is chosen with the truth in hand."""
    blurs = (rb.deblur.blur(noisy, f"gaussian:{width}") for width in (0.5, 0.7, 1, 1.4))
    return max(psnr(clean, blurred) for blurred in blurs)


@pytest.mark.parametrize("degrade", [white, shared, by_brightness, jpeg])
def test_a_photograph_is_denoised_better_than_by_any_gaussian(degrade):
    noisy = degrade(clean := picture())
    assert psnr(clean, shipped().restore(noisy)) > best_gaussian(clean, noisy) + 1


@pytest.mark.parametrize(("degrade", "gain"), [(white, 1.5), (h264, 0.5)])
def test_neighbours_improve_on_a_frame_alone(degrade, gain):
    noisy = degrade(clean := real_clip(7, 96, 112))
    results = shipped().restore_window(noisy, slice(3, 4)), shipped().restore(noisy[3:4])
    together, alone = (psnr(clean[3:4], result.clamp(0, 1)) for result in results)
    assert together > alone + gain and alone > psnr(clean[3:4], noisy[3:4]) + 2


@pytest.mark.parametrize("sigma", [0.02, 0.05, 0.1])
def test_it_measures_white_noise(sigma):
    found = shipped().estimate(white(picture(), sigma))
    assert found.sigma.item() == pytest.approx(sigma, rel=0.12)


@pytest.mark.parametrize("size", [(68, 120), (120, 149), (49, 65), (100, 129)], ids=str)
def test_the_measured_noise_does_not_depend_on_the_frames_size(size):
    found = shipped().estimate(white(picture(*size), 0.05))
    assert found.sigma.item() == pytest.approx(0.05, rel=0.1)


def test_it_tells_shared_noise_and_noise_that_follows_brightness():
    luma, chroma = shipped().estimate(shared(picture())).levels[0, 0]
    assert luma == pytest.approx(0.05 * 3**0.5, rel=0.15) and chroma < luma / 10
    ramp = torch.linspace(0.1, 0.9, 192).expand(1, 3, 128, -1)
    curve = shipped().estimate(by_brightness(ramp)).curve[0]
    assert curve[3] / curve[1] == pytest.approx(3**0.5, rel=0.15)


def test_clean_footage_is_left_as_it_is():
    for clean in (photograph()[None], real_clip(3, 144, 176), hard_clips()["flat"]):
        assert torch.equal(shipped().restore(clean), clean)


def test_texture_that_looks_like_grain_is_left_alone_once_it_moves_with_the_scene():
    ground = white(torch.full((1, 3, 96, 140), 0.5))
    pan = torch.cat([ground[..., 3 * t : 3 * t + 128] for t in range(4)])
    assert shipped().estimate(pan[:1]).sigma > 0.04
    assert torch.equal(shipped().restore(pan), pan)


def test_a_frame_whose_grain_is_partly_hidden_takes_that_of_its_neighbours():
    clip = torch.cat([white(picture(), sigma) for sigma in (0.06, 0.04, 0.06)])
    assert shipped().estimate(clip).sigma.tolist() == pytest.approx([0.06] * 3, 0.1)


def test_faint_grain_counts_only_where_it_lasts_and_strong_grain_always():
    clean = picture().expand(3, -1, -1, -1)
    faint, strong = white(clean, 4 / 255), white(clean)
    assert shipped().estimate(faint).sigma.min() > 3 / 255
    lone = [shipped().estimate(torch.stack([clean[0], x[1], clean[2]])) for x in (faint, strong)]
    assert not lone[0].sigma.any() and lone[1].sigma.tolist() == pytest.approx([0, 0.06, 0], 0.1)


@pytest.mark.parametrize("settings", [{"noise": 0}, {"strength": 0}])
def test_no_noise_or_no_strength_changes_nothing(settings):
    noisy = white(real_clip(2, 32, 32))
    assert torch.equal(Denoiser(**settings).restore(noisy), noisy)
    assert_near(Denoiser(**settings)(noisy), noisy, 1e-6)


def test_similar_patches_bring_back_a_faint_pattern():
    clean = 0.5 + 0.04 * torch.randn(1, 1, 5, 5).repeat(1, 3, 13, 13)
    noisy = white(clean, 0.08)
    full, fast = (psnr(clean, Denoiser(0.08, fast=fast).restore(noisy)) for fast in (False, True))
    assert full > fast + 0.5


def test_strength_keeps_grain_or_smooths_more():
    noisy = white(real_clip(1, 48, 48))
    half, full, double = (Denoiser(0.06, strength=s)(noisy) for s in (0.5, 1, 2))
    assert_near(half, (noisy + full) / 2, 1e-5)
    assert_near(double, Denoiser(0.12)(noisy), 1e-5)
    assert double.diff().std() < 0.95 * full.diff().std()


def test_a_flat_wall_neither_flickers_nor_gets_blotches():
    wall = torch.tensor([0.6, 0.45, 0.3])[:, None, None].expand(6, 3, 64, 64)
    errors = shipped().restore(white(wall, 0.08)) - wall
    assert errors.diff(dim=0).std() < 0.004
    assert (errors - errors.mean(1, keepdim=True)).std() < 0.004


def test_clipped_noise_does_not_lift_black():
    dark = torch.full((1, 3, 64, 64), 0.02)
    noisy = white(dark, 0.1)
    assert noisy.mean() > 0.045 and abs(Denoiser(0.1).restore(noisy).mean() - 0.02) < 0.012


def test_another_shot_leaves_no_ghost():
    shots = white(real_clip(2, 64, 80)), white(picture(64, 80).expand(2, -1, -1, -1))
    model = Denoiser(0.06)
    assert_near(model.restore(torch.cat(shots)), torch.cat([model.restore(s) for s in shots]), 1e-5)


def test_repeated_frames_are_denoised_as_well_as_one():
    noisy = white(clean := picture(64, 64))
    repeated = Denoiser(0.06).restore_window(noisy.expand(5, -1, -1, -1), slice(2, 3))
    assert psnr(clean, repeated.clamp(0, 1)) > psnr(clean, Denoiser(0.06).restore(noisy)) - 0.7


def test_merging_cancels_misalignments_that_a_mean_would_keep():
    """Both neighbours are off along one pattern, by 1 and 2, so weights of 2 to -1 are exact."""
    clean, pattern = torch.rand(2, 1, 3, 64, 64)
    stack = torch.stack([clean, clean + pattern, clean + 2 * pattern], 1)
    stack = stack + 0.02 * torch.randn_like(stack)
    levels, conditions = torch.full((1, 3, 2, 16, 16), 0.02), torch.zeros(1, 1, 16, 16)
    merged = merging.Merger(1)(stack[:, 0], stack[:, 1:], levels, conditions)[0]
    # Least squares gives the three the weights 5/6, 1/3 and -1/6, which leave 5/6 of the variance.
    assert (merged - clean).var().item() == pytest.approx(5 / 6 * 0.02**2, rel=0.05)


def test_the_batched_solver_agrees_with_lapack():
    factors, targets = torch.randn(7, 5, 9).double(), torch.randn(7, 5).double()
    matrices = factors @ factors.mT
    found = merging._solved(matrices.movedim(0, -1), targets.T)
    assert_near(found.T, torch.linalg.solve(matrices, targets))


@pytest.mark.parametrize("most_flow_pixels", [1 << 22, 100])
def test_neighbours_are_moved_onto_the_frame(most_flow_pixels, monkeypatch):
    monkeypatch.setattr(alignment, "_MOST_FLOW_PIXELS", most_flow_pixels)
    scene = real_clip(1, 97, 160)[0]
    pan = torch.stack([scene[..., 4 * n : 4 * n + 128] for n in range(5)])
    errors = (shipped().neighbours(pan, 2) - pan[2])[..., 16:-16]
    assert len(errors) == 4 and errors.std() < 0.01 < (pan[1] - pan[2]).std() / 5


def test_tiles_leave_no_seams(monkeypatch):
    noisy = white(picture(48, 400).expand(2, -1, -1, -1))
    whole = shipped()(noisy).clamp(0, 1)
    monkeypatch.setattr(model_file, "_TILE_SIDE", 32)
    assert 0 < (shipped().restore(noisy) - whole).abs().max() < 0.5 / 255


def test_windows_and_chunks_do_not_change_the_result(monkeypatch):
    noisy, model = white(real_clip(7, 32, 48)), Denoiser(context=2)
    whole = model(noisy).clamp(0, 1)
    monkeypatch.setattr(model, "window", lambda height, width: (2, 2))
    assert_near(torch.cat(list(model.stream(noisy.split(3)))), whole, 1e-5)


@pytest.mark.parametrize("shape", [(1, 3, 1, 1), (2, 3, 5, 37), (2, 1, 33, 18), (2, 2, 3, 17, 20)])
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_any_size_grey_and_batches(shape, sigma):
    result = shipped()(torch.rand(shape).double(), sigma)
    assert result.shape == shape and result.dtype == torch.float64 and result.isfinite().all()


def test_grey_noise_is_taken_as_shared():
    noisy = white(clean := picture(64, 96).mean(1, keepdim=True))
    told, blind = ((m.restore(noisy) - clean).std().item() for m in (Denoiser(0.06), shipped()))
    assert told < 0.06 / 2 and blind == pytest.approx(told, rel=0.05)


@pytest.mark.parametrize("channels", [1, 3])
def test_its_own_neighbours_may_be_passed_in(channels):
    noisy = white(real_clip(3, 32, 32))[:, :channels]
    given = shipped()(noisy[1:2], neighbours=shipped().neighbours(noisy, 1)[None])
    assert_near(given, shipped()(noisy)[1:2], 1e-5)


def test_a_batch_of_pictures_takes_a_sigma_for_each():
    noisy, sigmas = white(torch.cat([picture(32, 32), real_clip(1, 32, 32)])), [0.03, 0.1]
    expected = torch.cat([shipped()(x[None], sigma) for x, sigma in zip(noisy, sigmas)])
    for shape in ((2,), (2, 1, 1, 1)):
        assert_near(Denoiser(context=0)(noisy, torch.tensor(sigmas).view(shape)), expected, 1e-5)


@pytest.mark.parametrize("frames", [1, 3])
def test_gradients_match_finite_differences(frames):
    model, noisy = Denoiser().double(), white(real_clip(frames, 16, 16)).double()
    inputs = noisy[:1] * 0.9 + 0.05, noisy[None, 1:].clone(), torch.tensor(0.06).double()
    assert torch.autograd.gradcheck(
        lambda frame, others, sigma: model(frame, sigma, neighbours=others),
        [x.requires_grad_() for x in inputs],
        fast_mode=True,
    )


@pytest.mark.parametrize("name", ["still", "black", "letterboxed"])
@pytest.mark.parametrize("level", [0.0, 0.05])
@pytest.mark.parametrize("frames", [1, 3])
def test_gradients_are_finite_on_degenerate_clips(name, level, frames):
    clip, model = hard_clips(frames)[name].requires_grad_(), Denoiser()
    sigma = torch.tensor(level, requires_grad=True)
    model(clip, sigma).square().sum().backward()
    reached = clip, sigma, *(x for x in model.parameters() if x.grad is not None)
    assert len(reached) > 30 and all(x.grad.isfinite().all() for x in reached)


@pytest.mark.parametrize("frames", [1, 2])
def test_it_and_its_gradient_agree_with_the_cpu(frames, gpu):
    noisy = white(real_clip(frames, 32, 32))

    def denoised(context):
        with context as device:
            model = Denoiser().to(device)
            result = model(noisy.to(device))
            result.square().sum().backward()
            assert result.device.type == device
            return result.detach().cpu(), model.network.last.tail.weight.grad.cpu()

    for found, expected in zip(denoised(gpu), denoised(nullcontext("cpu"))):
        assert_near(found, expected, 1e-2)


def test_fine_tuning_learns_a_camera_and_its_file_opens(tmp_path):
    clean = real_clip(3, 48, 48)
    striped = white(clean + 0.04 * torch.randn(3, 1, 48, 1), 0.03)
    seen, unseen = [(clean[:2], striped[:2])], [(clean[2:], striped[2:])]
    tuned = rb.deblur.train(Denoiser(0.03, context=1, fast=True), seen, unseen, steps=20, lr=3e-3)
    assert tuned.history[-1].psnr > tuned.history[0].psnr + 0.2
    rb.deblur.save(tuned.filter, tmp_path / "camera.safetensors")
    loaded = rb.deblur.load(tmp_path / "camera.safetensors")
    assert (loaded.noise, loaded.context) == (0.03, 1)
    assert torch.equal(loaded.restore(striped), tuned.filter.restore(striped))


def test_the_weights_are_small():
    assert sum(weight.nbytes for weight in shipped().state_dict().values()) < 4e6


CLIP = torch.zeros(2, 3, 16, 16)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Denoiser(25), "divide by 255"),
        (lambda: Denoiser(-0.1), "noise"),
        (lambda: Denoiser(strength=5), "strength must be from 0 to 4"),
        (lambda: Denoiser(context=9), "context"),
        (lambda: shipped()(CLIP, 25), "divide by 255"),
        (lambda: shipped()(CLIP, float("nan")), "sigma"),
        (lambda: shipped()(CLIP, torch.tensor([0.1, -0.1])), "sigma"),
        (lambda: shipped()(CLIP, torch.full((3,), 0.1)), "one for each clip or frame"),
        (lambda: shipped()(CLIP, Grain(torch.ones(1, 3, 2), torch.ones(1, 5))), "shapes"),
        (lambda: shipped()(CLIP / 0), "video"),
        (lambda: shipped()(CLIP[:, :2]), "video"),
        (lambda: shipped()(CLIP, neighbours=CLIP), "neighbours must be"),
        (lambda: shipped()(CLIP, 0.1, neighbours=CLIP[:, None] / 0), "neighbours"),
        (lambda: shipped().neighbours(CLIP, 2), "frame"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
