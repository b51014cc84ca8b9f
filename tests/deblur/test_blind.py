from functools import cache

import pytest
import torch
from torch.nn.functional import avg_pool2d, interpolate, pad

from rbtorch.deblur import BlindDeblurrer, Blur, blur
from rbtorch.deblur._blind import patches
from rbtorch.deblur._blind.analysis.paths import interpolate_paths
from rbtorch.deblur._blind.analysis.tracks import Tracks, is_repeat, track
from rbtorch.deblur._blind.grids import PATH_POINTS
from rbtorch.deblur._blind.restoration import pyramid
from rbtorch.deblur._physics.fourier import defocus_transfer
from rbtorch.video import psnr
from tests.deblur.pairs import hand_held, likeness
from tests.footage import hard_clips, photograph
from tests.oracle import assert_near

model = cache(BlindDeblurrer)


@cache
def shaky():
    sharp, blurred = hand_held()
    return sharp, blurred, model().restore(blurred)


def gains(sharp, blurred, restored):
    return psnr(sharp, restored, per_frame=True) - psnr(sharp, blurred, per_frame=True)


def test_every_frame_of_a_shaken_clip_improves():
    found = gains(*shaky())
    assert found.mean() > 3 and found.min() > 1


@pytest.mark.parametrize("open_for", [3, 5, 7])
def test_the_shutter_is_found(open_for):
    exposure = model().exposure(hand_held(open_for)[1])
    assert exposure.shutter.mean().item() == pytest.approx(open_for / 7, abs=0.15)
    assert not exposure.defocus.any()


def test_a_given_shutter_overrides_the_estimate():
    blurred = shaky()[1]
    assert torch.equal(model(shutter=0.0).restore(blurred), blurred)
    assert_near(model(shutter=0.3).exposure(blurred).shutter, torch.full((6,), 0.3))


def test_the_fast_setting_still_helps():
    sharp, blurred = hand_held(speed=3.5, size=(130, 170))
    assert gains(sharp, blurred, model(fast=True).restore(blurred)).mean() > 1


def test_the_fast_setting_helps_large_frames_whose_sides_three_does_not_divide():
    sharp, blurred = (interpolate(clip[:4], (481, 641), mode="bicubic") for clip in shaky()[:2])
    assert gains(sharp, blurred, model(fast=True).restore(blurred)).min() > 1


@pytest.mark.parametrize(("spec", "width", "share"), [("disk:4", 2, 1), ("gaussian:2", 2, 0)])
def test_a_photograph_out_of_focus_is_recognised_and_restored(spec, width, share):
    sharp = avg_pool2d(photograph()[None, :, 200:, :700], 2)
    blurred = blur(sharp, spec, noise=0.005)
    found = model().exposure(blurred)
    assert found.defocus.item() == pytest.approx(width, rel=0.15)
    assert round(found.disk_share.item()) == share
    sharp, blurred = sharp[..., 100:, 60:260], blurred[..., 100:, 60:260]
    assert gains(sharp, blurred, model().restore(blurred)) > 1
    assert torch.equal(model(defocus=False).restore(blurred), blurred)


@pytest.mark.parametrize("kind", ["fast and sharp", "still", "one picture"])
def test_a_clip_without_blur_is_returned_as_it_came(kind):
    sharp = hand_held(1, speed=4)[1]
    clip = {"fast and sharp": sharp, "still": sharp[[0] * 4], "one picture": sharp[:1]}[kind]
    assert torch.equal(model().restore(clip), clip)


def test_a_cut_parts_two_shots_entirely():
    _, blurred, alone = shaky()
    other = hand_held(1, corner=(60, 700))[1]
    joined = model().restore(torch.cat([blurred, other]))
    assert psnr(alone, joined[:6]) > 50 and torch.equal(joined[6:], other)


def test_repeated_frames_are_restored_like_their_originals():
    _, blurred, alone = shaky()
    order = [0, 1, 1, 2, 3, 3, 3, 4, 5]
    assert is_repeat(blurred[order].mean(1, True)) == [a == b for a, b in zip([-1, *order], order)]
    assert_near(model().restore(blurred[order]), alone[order], 1e-4)


def test_repeats_that_a_codec_changed_are_found_at_the_ends_too():
    order = [0, 0, 0, 1, 1, 2, 3, 3, 3]
    luma = shaky()[1][order].mean(1, True)
    found = is_repeat(luma + 0.002 * torch.randn_like(luma))
    assert found == [a == b for a, b in zip([-1, *order], order)]


@pytest.mark.parametrize(("gain", "haze"), [(0.12, 0), (0.3, 0), (0.15, 0.6)])
@pytest.mark.parametrize("noise", [0, 0.008])
def test_a_dark_or_hazy_picture_is_not_taken_for_a_soft_one(gain, haze, noise):
    picture = gain * avg_pool2d(photograph()[None, :, 200:, :700], 2) + haze
    picture = (255 * (picture + noise * torch.randn_like(picture))).round().clamp(0, 255) / 255
    assert not model().exposure(picture).defocus.any()


@pytest.mark.parametrize(("gain", "haze"), [(0.15, 0), (0.15, 0.6)])
@pytest.mark.parametrize(("open_for", "shutter"), [(1, 0), (3, 3 / 7)])
def test_the_shutter_is_found_in_darkness_and_haze(gain, haze, open_for, shutter):
    clip = gain * hand_held(open_for)[1] + haze
    clip = (255 * (clip + 0.004 * torch.randn_like(clip))).round() / 255
    assert model().exposure(clip).shutter.mean() == pytest.approx(shutter, abs=0.08)


def test_clouds_are_not_taken_for_a_defocus():
    octaves = [
        n * interpolate(torch.randn(1, 1, 256 // n, 256 // n), 256, mode="bicubic")
        for n in (8, 16, 32, 64)
    ]
    clouds = (150 + sum(octaves) / 3).round().expand(1, 3, -1, -1) / 255
    assert not model().exposure(clouds).defocus.any()


@pytest.mark.parametrize("spec", [None, "disk:4"])
def test_a_loss_has_a_gradient_without_motion_blur_too(spec):
    sharp, own = avg_pool2d(photograph()[None, :, 300:620, 40:480], 2), BlindDeblurrer()
    (own(blur(sharp, spec, noise=0.005) if spec else sharp) - sharp).square().sum().backward()
    assert any(p.grad is not None and p.grad.any() for p in own.parameters()) == bool(spec)


def test_a_flash_does_no_harm():
    sharp, blurred = (clip.clone() for clip in shaky()[:2])
    for clip in (sharp, blurred):
        clip[3] = (1.5 * clip[3] + 0.15).clamp(max=1)
    found = gains(sharp, blurred, model().restore(blurred))
    assert found.min() >= 0 and found.mean() > 1


def test_flicker_is_no_cut():
    sharp, blurred, steady = shaky()
    light = 1 - 0.12 * (torch.arange(6) % 2).view(-1, 1, 1, 1)
    found = gains(light * sharp, light * blurred, model().restore(light * blurred))
    assert found.mean() > gains(sharp, blurred, steady).mean() - 0.3


def test_stabilised_footage_is_deblurred_from_its_spectra():
    scene = avg_pool2d(photograph()[None, :, 300:620, 40:480], 2)
    specs = ["motion:9,20", "motion:3,100", "motion:7,130", "motion:11,70", "motion:5,0"]
    blurred = torch.cat([blur(scene, spec, noise=0.004, seed=n) for n, spec in enumerate(specs)])
    analysis = model().analyse(blurred)
    for frame in (0, 2, 3):
        kernels = analysis.blur.kernel_at(frame, 80, 110), Blur.from_spec(specs[frame]).space
        assert likeness(*kernels) > 0.85
    assert gains(scene.expand_as(blurred), blurred, model().restore(blurred)).mean() > 3


def test_frames_two_away_are_fused():
    sharp, blurred, fused = shaky()
    alone = BlindDeblurrer()
    alone.fusion.silence()
    assert gains(sharp, alone.restore(blurred), fused).mean() > 0.2
    clip = blurred.clone().requires_grad_()
    for filter, reach in ((alone, 1), (model(), 3)):
        middle = filter(clip, filter.analyse(blurred), slice(1, 2))
        (gradient,) = torch.autograd.grad(middle.square().sum(), clip)
        assert gradient.flatten(1).any(1).nonzero().max() == 1 + reach


def test_a_state_without_a_fusion_keeps_its_result():
    state = {name: x for name, x in model().state_dict().items() if not name.startswith("fusion")}
    loaded, alone = BlindDeblurrer(), BlindDeblurrer()
    loaded.load_state_dict(state)
    alone.fusion.silence()
    assert torch.equal(*(filter.restore(shaky()[1][:3]) for filter in (loaded, alone)))


def test_black_bars_change_nothing():
    _, blurred, alone = shaky()
    assert_near(model().restore(pad(blurred, (9, 9, 20, 20))), pad(alone, (9, 9, 20, 20)), 1e-4)


def test_windows_leave_no_seam(monkeypatch):
    sharp, blurred, whole = shaky()
    monkeypatch.setattr(BlindDeblurrer, "window", lambda *_: (3, 3))
    chunks = list(model().stream(blurred.split(4)))
    assert len(chunks) == 2 and gains(sharp, whole, torch.cat(chunks)).min() > -0.7


def test_the_gradient_is_that_of_the_map_with_the_blur_held_fixed(monkeypatch):
    clip = hand_held(frames=3, size=(64, 64))[1].double().requires_grad_()
    double = BlindDeblurrer(shutter=1.0).double()
    analysis = double.analyse(clip)
    monkeypatch.setattr(patches, "texture", lambda luma, cell: avg_pool2d(luma * 0 + 1, cell))
    bias = double.combiner.head.bias

    def output(clip, bias):
        return torch.func.functional_call(double, {"combiner.head.bias": bias}, (clip, analysis))

    assert torch.autograd.gradcheck(output, (clip, bias), fast_mode=True, eps=1e-9, atol=1e-4)


@pytest.mark.parametrize("name", hard_clips())
def test_hard_clips_give_finite_results_and_gradients(name):
    clip, told = hard_clips(3)[name].requires_grad_(), BlindDeblurrer(shutter=1.0)
    told(clip).square().sum().backward()
    gradients = [x.grad for x in (clip, *told.parameters()) if x.grad is not None]
    assert all(gradient.isfinite().all() for gradient in gradients)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 70), (3, 65, 17)])
def test_any_size_is_taken(shape):
    clip = torch.rand(shape[0], 3, *shape[1:])
    assert model(shutter=1.0, fast=True).restore(clip).shape == clip.shape


def test_it_runs_in_inference_mode_and_under_autocast_and_draws_no_random_numbers():
    blurred, state = shaky()[1][:3], torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu", torch.bfloat16):
        found = BlindDeblurrer()(blurred.clone()[None])[0]
    assert_near(found.clamp(0, 1), model().restore(blurred), 1e-4)
    assert torch.equal(state, torch.get_rng_state())


def test_a_shutter_in_degrees_is_refused():
    with pytest.raises(ValueError, match="divide degrees by 360"):
        BlindDeblurrer(shutter=180)


@pytest.mark.parametrize("at_once", [1, 10, 200])
def test_patches_add_up_to_the_picture(at_once, monkeypatch):
    monkeypatch.setattr(patches, "_PATCHES_AT_ONCE", at_once)
    stripes = torch.tensor([1.0, -1.0]).repeat(32)
    picture = (stripes[:, None] * stripes.repeat(2) * torch.rand(()))[None].repeat(1, 2, 1)
    back = patches.filtered(picture, lambda spectra, _: [spectra])
    assert_near(back[:, 32:-32, 32:-32], picture[:, 32:-32, 32:-32], 1e-5)


@pytest.mark.parametrize(("spec", "share"), [("disk:6", 1.0), ("gaussian:3", 0.0)])
def test_the_defocus_transfer_is_that_of_the_named_kernel(spec, share):
    profile = Blur.from_spec(spec).space.sum(0)
    waves, places = torch.linspace(0, 1, 9), torch.arange(len(profile)) - len(profile) // 2
    expected = torch.cos(waves[:, None] * places) @ profile
    found = defocus_transfer(waves.square(), torch.tensor(3.0), torch.tensor(share))
    assert_near(found, expected, 0.02)


def test_a_path_follows_a_tremor_that_a_straight_line_misses():
    def position(times):
        return 6 * times + 2 * torch.sin(1.7 * times)

    phases = (torch.arange(PATH_POINTS) + 0.5) / PATH_POINTS - 0.5
    steps = position(torch.arange(-4.0, 5)[:, None] + phases).mean(1).diff()
    flows = torch.zeros(7, 2, 2, 2, 2)
    flows[:, 0, 0], flows[:, 1, 0] = steps[1:, None, None], -steps[:-1, None, None]
    spans = torch.ones(7, 2)
    tracks = Tracks(flows, torch.zeros(7, 2, 1, 2, 2), spans.bool(), spans)
    path = interpolate_paths(tracks, torch.ones(7), range(3, 4))[0, :, 0, 0, 0]
    straight = phases * (steps[3] + steps[4]) / 2
    assert (path - position(phases)).abs().max() < (straight - position(phases)).abs().max() / 3


def test_only_frames_of_one_shot_are_linked():
    clip = torch.cat([shaky()[1][:2], hand_held(corner=(60, 700), frames=1)[1]])
    assert track(clip.mean(1, True)).linked.tolist() == [[True, False], [False, True], [False] * 2]


def test_small_unrelated_pictures_are_not_linked_by_chance():
    crops = avg_pool2d(photograph().mean(0, True), 2)[0].unfold(0, 96, 96).unfold(1, 112, 112)
    assert track(crops.flatten(0, 1)[:, None]).linked[:, 0].sum() <= 1


def panned(scene, streak, step, width, frames=4):
    """A steady pan along the rows, with a streak of an odd number of pixels."""
    return [
        torch.stack([picture[..., step * t : step * t + width] for t in range(frames)]).clamp(0, 1)
        for picture in (scene[..., streak // 2 :], avg_pool2d(scene, (1, streak), 1))
    ]


def test_a_streak_as_long_as_a_patch_still_improves():
    scene = interpolate(photograph()[None, :, 350:446, 60:460], scale_factor=2, mode="bicubic")[0]
    sharp, blurred = panned(scene, 65, 72, 384)
    assert gains(sharp, blurred, model(shutter=65 / 72, insist=True).restore(blurred)).min() > 0


@pytest.mark.parametrize(("streak", "step"), [(1, 24), (11, 24), (19, 24), (17, 40)])
def test_the_shutter_of_a_steady_pan_along_the_scenes_lines_is_found(streak, step):
    stretched = interpolate(photograph()[None, :, 330:458, 60:260], (128, 400), mode="bicubic")[0]
    blurred = (255 * panned(stretched, streak, step, 224)[1]).round() / 255
    assert (model().exposure(blurred).shutter - streak / step).abs().max() < 0.08


@pytest.mark.parametrize("kept", [[0, 1, 3, 4, 5], [0, 1, 2, 5, 6], [0, 1, 2, 2, 4, 5]])
def test_dropped_frames_do_not_lengthen_the_streak(kept):
    sharp, blurred = panned(avg_pool2d(photograph(), 2)[:, 150:278, 30:], 7, 10, 160, frames=7)
    sharp, blurred = sharp[kept], (255 * blurred[kept]).round() / 255
    assert (model().exposure(blurred).shutter - 0.7).abs().max() < 0.08
    assert gains(sharp, blurred, model().restore(blurred)).min() > 2.5


def test_a_steady_pan_leaves_little_echo_beside_bright_bars():
    scene = 0.3 + 0.05 * avg_pool2d(photograph(), 2)[:, 150:278, 30:330]
    for left in (60, 150, 240):
        scene[:, 30:100, left : left + 14] = 0.9
    sharp, blurred = panned(scene, 13, 13, 224)
    restored = model(shutter=1.0, defocus=False).restore((255 * blurred).round() / 255)
    is_beside = avg_pool2d((sharp > 0.5).float(), 7, 1, 3) == 0
    assert (restored - sharp)[is_beside].square().mean().sqrt() < 2.3 / 255


def test_deringing_spares_the_texture_that_a_shake_restores(monkeypatch):
    sharp, blurred, restored = shaky()
    monkeypatch.setattr(pyramid, "deringing", lambda *_: 0)
    assert gains(sharp, model().restore(blurred), restored).min() > -0.1


def test_a_shake_is_not_taken_for_dropped_frames():
    assert (track(hand_held(frames=12)[1].mean(1, True)).spans == 1).all()


def test_a_streak_across_half_of_a_small_frame_does_no_harm():
    sharp, blurred = panned(photograph()[:, 350:400, 60:260], 25, 25, 70)
    assert gains(sharp, blurred, model(shutter=1.0).restore(blurred)).min() >= 0


@pytest.mark.parametrize(("streak", "is_blurred"), [(1, False), (9, True)])
def test_a_short_shutter_counts_once_its_streak_is_long(streak, is_blurred):
    scene = interpolate(photograph()[None, :, 330:458, 10:500], (128, 640), mode="bicubic")[0]
    sharp, blurred = panned(scene, streak, 56, 384)
    restored = model(defocus=False).restore(blurred)
    assert gains(sharp, blurred, restored).min() > 1 if is_blurred else restored.equal(blurred)
