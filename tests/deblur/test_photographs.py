from functools import cache

import pytest
import torch
from torch.nn.functional import avg_pool2d, pad

from rbtorch.deblur import BlindDeblurrer, Blur, Deblurrer, GridBlur, blur, estimate_shake
from rbtorch.video import psnr
from rbtorch.video._round_trip import as_bytes, as_jpeg
from tests.deblur.pairs import ONE_FRAME, SHAKE, convolve, likeness
from tests.footage import hard_clips, photograph
from tests.oracle import assert_near

HOOK = torch.zeros(13, 13)
HOOK[2:11, 4] = HOOK[10, 4:11] = 1 / 15


@cache
def scene():
    return avg_pool2d(photograph()[None, :, :, :900], 3)


def shaken(picture, kernel=HOOK):
    blurred = convolve(picture, kernel, ONE_FRAME)
    return blurred + 0.004 * torch.randn_like(blurred)


@pytest.mark.parametrize("kind", ["plain", "grey", "dark", "JPEG", "lamps"])
def test_a_bent_shake_is_found(kind):
    picture = {"grey": scene().mean(1, True), "dark": 0.3 * scene()}.get(kind, scene()).clone()
    if kind == "lamps":
        picture[..., 40::70, 50::90] = 60
    blurred = as_bytes(shaken(picture))[0]
    blurred = (as_jpeg(blurred, 88) if kind == "JPEG" else blurred) / 255
    assert likeness(estimate_shake(blurred, varying=False).kernels[0, 0], HOOK) > 0.85


def test_a_shake_that_is_found_at_a_reduced_scale_is_given_in_the_pictures_pixels(monkeypatch):
    monkeypatch.setattr("rbtorch.deblur._estimation.shake.pyramid._FINEST_REACH", 4)
    found = estimate_shake(blur(scene(), "motion:25,25", noise=0.004), varying=False).kernels[0, 0]
    coarse = (avg_pool2d(x[None], 3, 1)[0] for x in (found, Blur.from_spec("motion:25,25").space))
    assert likeness(*coarse) > 0.8


@pytest.mark.parametrize("specs", [("motion:5,70", "motion:13,70"), (None, "motion:11,20")])
def test_each_side_of_a_picture_gets_its_own_kernel(specs):
    """As under a camera that turns about the left edge, and beside a thing that moves."""
    sharp = avg_pool2d(photograph()[None, :, 240:], 3)
    left, right = (blur(sharp, spec or torch.ones(1, 1), noise=0.004) for spec in specs)
    blurred = torch.cat([left[..., :213], right[..., 213:]], -1)
    found = estimate_shake(blurred)
    for spec, column in zip(specs, (30, 400)):
        kernel = found.kernel_at(80, column, blurred.shape[2:])
        assert likeness(kernel, Blur.from_spec(spec).space if spec else torch.ones(1, 1)) > 0.7
    assert psnr(sharp, Deblurrer(found).restore(blurred)) > psnr(sharp, blurred) + 0.5


@pytest.mark.parametrize("name", ["sharp", "soft background", *hard_clips()])
def test_no_shake_is_found_where_there_is_none(name):
    behind = torch.cat([scene()[..., :110], blur(scene(), "disk:4")[..., 110:]], -1)
    picture = {"sharp": scene(), "soft background": behind}.get(name)
    picture = hard_clips()[name][:1] if picture is None else picture
    assert estimate_shake(picture).kernels.shape[2:] == (1, 1)


def test_the_blind_filter_restores_a_photograph_and_shows_its_kernel():
    blurred, model = (
        blur(scene(), HOOK.roll((-2, 1), (0, 1)), noise=0.004),
        BlindDeblurrer(fast=True),
    )
    analysis = model.analyse(blurred)
    assert likeness(analysis.blur.kernel_at(0, 100, 100), HOOK) > 0.85
    restored = model(blurred, analysis).detach()
    assert psnr(scene(), restored) > psnr(scene(), blurred) + 1
    assert psnr(blurred, analysis.blur(restored)) > psnr(blurred, analysis.blur(blurred)) + 3


def test_a_lightly_coded_jpeg_is_not_taken_for_a_noisy_one():
    blurred = as_jpeg(as_bytes(blur(scene(), "motion:13,30", noise=0.005))[0], 95)[None] / 255
    analysis = BlindDeblurrer(fast=True).analyse(blurred)
    assert analysis.blur.kernels is not None and analysis.exposure.noise.item() < 0.01


@pytest.mark.parametrize(
    "kernel", [HOOK, Blur.from_spec("motion:13,30").space], ids=["hook", "line"]
)
def test_a_shake_is_found_under_heavy_jpeg(kernel):
    coded = as_jpeg(as_bytes(blur(scene(), kernel, noise=0.005))[0], 70) / 255
    assert likeness(estimate_shake(coded, varying=False).kernels[0, 0], kernel) > 0.85


def test_flat_artwork_out_of_focus_is_restored():
    art = torch.full((1, 3, 160, 200), 0.3)
    for n in range(9):
        art[..., 12 * n : 12 * n + 45, 150 - 17 * n : 190 - 17 * n] = torch.rand(3, 1, 1)
    blurred = blur(art, "gaussian:2", noise=0.005)
    assert psnr(art, BlindDeblurrer().restore(blurred)) > psnr(art, blurred) + 2


def test_a_grey_photograph_gains_when_told_its_blur():
    sharp = scene().mean(1, keepdim=True)
    blurred = blur(sharp, "gaussian:1.5", noise=0.02)
    for given in (blurred, blurred.expand(-1, 3, -1, -1)):
        restored = Deblurrer("gaussian:1.5").restore(given)
        assert (restored - sharp).std() < 0.85 * (blurred - sharp).std()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: estimate_shake(torch.rand(2, 3, 64, 64)), "one frame, got 2"),
        (lambda: estimate_shake(torch.rand(3, 64, 64), size=999), "size"),
        (lambda: estimate_shake(torch.rand(3, 64, 64), weights=torch.ones(9)), "broadcast"),
        (lambda: GridBlur(torch.ones(2, 2, 4, 3)), "odd"),
        (lambda: GridBlur(torch.zeros(2, 2, 3, 3)), "a tap above zero"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_a_grid_blurs_each_corner_by_its_own_kernel_and_has_an_adjoint():
    kernels = torch.stack([SHAKE.rot90(n) for n in range(4)]).unflatten(0, (2, 2)).double()
    operator, (x, y) = GridBlur(kernels), torch.rand(2, 1, 3, 50, 70, dtype=torch.float64)
    for row, column in ((0, 0), (0, 1), (1, 0), (1, 1)):
        plain = convolve(pad(x, [2] * 4), kernels[row, column], ONE_FRAME.double())
        place = ..., 5 + 38 * row, 5 + 58 * column
        assert_near(operator(x)[place], plain[place], 1e-6)
    assert_near((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())


def test_gradients_reach_a_grids_kernels_through_the_solver():
    logits = torch.zeros(1, 2, 25, requires_grad=True)
    operator, clip = GridBlur(logits.softmax(2).view(1, 2, 5, 5)), scene()[..., :40, :64]
    Deblurrer()(clip, blur=operator).square().sum().backward()
    assert logits.grad.all()
