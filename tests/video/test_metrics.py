import math

import numpy as np
import pytest
import torch

from rbtorch.video import psnr, relative_error, ssim
from tests.video.files import noise, ramp

METRICS = [psnr, ssim, relative_error]


def test_psnr_is_the_mean_of_the_frames_decibels():
    reference = torch.full((2, 3, 4, 4), 0.5, dtype=torch.float64)
    video = reference + torch.tensor([0.1, 0.001], dtype=torch.float64)[:, None, None, None]
    assert psnr(reference, video, per_frame=True).tolist() == pytest.approx([20, 60])
    assert psnr(reference, video).item() == pytest.approx(40)


def test_the_papers_psnr_follows_its_formula():
    reference, video = ramp().double(), noise(6).double()
    expected = [
        10 * math.log10(3 * 32 * 48 * c.max() ** 2 / ((c - k) ** 2).sum())
        for c, k in zip(reference.numpy(), video.numpy())
    ]
    assert psnr(reference, video, peak="paper", per_frame=True).tolist() == pytest.approx(expected)


def test_relative_error_is_a_ratio_of_frobenius_norms():
    reference, video = ramp().numpy(), noise(6).numpy()
    expected = [np.linalg.norm(r - v) / np.linalg.norm(r) for r, v in zip(reference, video)]
    assert relative_error(ramp(), noise(6), per_frame=True).tolist() == pytest.approx(
        expected, 1e-5
    )
    overall = np.linalg.norm(reference - video) / np.linalg.norm(reference)
    assert relative_error(ramp(), noise(6)).item() == pytest.approx(overall, 1e-5)


def test_ssim_matches_a_loop_over_windows():
    reference = noise(1, 13, 14).double()
    video = 0.6 * reference + ramp(1, 13, 14)
    line = np.exp(-((np.arange(11) - 5) ** 2) / 4.5)
    weights, scores = np.outer(line, line) / line.sum() ** 2, []
    for channel, top, left in np.ndindex(3, 3, 4):
        x, y = (v[0, channel, top : top + 11, left : left + 11].numpy() for v in (reference, video))
        mx, my = (weights * x).sum(), (weights * y).sum()
        vx, vy = (weights * (x - mx) ** 2).sum(), (weights * (y - my) ** 2).sum()
        cov = (weights * (x - mx) * (y - my)).sum()
        above = (2 * mx * my + 1e-4) * (2 * cov + 9e-4)
        scores.append(above / ((mx**2 + my**2 + 1e-4) * (vx + vy + 9e-4)))
    assert ssim(reference, video).item() == pytest.approx(np.mean(scores), abs=1e-12)


def test_equal_black_pixels_are_perfect_and_not_nan():
    black = torch.zeros(1, 3, 1, 1)
    assert psnr(black, black) == psnr(black, black, peak="paper") == math.inf
    assert (relative_error(black, black), ssim(black, black)) == (0, 1)


@pytest.mark.parametrize("metric", METRICS)
def test_batches_broadcast_and_uint8_is_scaled(metric):
    videos = torch.stack([noise(6), 1 - ramp()])
    expected = torch.stack([metric(ramp(), video) for video in videos])
    torch.testing.assert_close(metric((255 * ramp()).round().byte(), videos), expected)
    assert metric(ramp(), videos, per_frame=True).shape == (2, 6)


@pytest.mark.parametrize("metric", METRICS)
def test_gradients_are_right(metric):
    reference, video = ramp(2, 2, 3).double(), noise(2, 2, 3).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda video: metric(reference, video), video)


@pytest.mark.parametrize("metric", METRICS)
def test_mismatched_shapes_are_refused(metric):
    with pytest.raises(ValueError, match=r"\(6, 3, 32, 48\) but video has \(1, 3, 32, 48\)"):
        metric(ramp(), ramp(1))
    with pytest.raises(ValueError, match=r"reference must have shape \(\*, T, 3, H, W\)"):
        metric(ramp().movedim(1, -1), ramp().movedim(1, -1))
