import pytest
import torch

import rbtorch as rb
from rbtorch.recover import robust_pca, separate, separate_stream
from rbtorch.video import psnr
from tests.oracle import assert_near, random
from tests.recover.scenes import passing_square


@pytest.mark.parametrize("transform", ["dft", "dct"])
@pytest.mark.parametrize("rank", [None, 2])
def test_a_planted_low_rank_plus_sparse_tensor_is_recovered_exactly(rank, transform):
    L = rb.linalg.matmul(random(4, 40, 2), random(4, 2, 40), transform=transform)
    S = 10 * random(4, 40, 40) * (torch.rand(4, 40, 40) < 0.05)
    result = robust_pca(L + S, rank=rank, tol=1e-9, transform=transform)
    assert result.converged
    assert_near(result.low_rank, L, 1e-6)
    assert_near(result.sparse, S, 1e-6)


def test_a_batch_equals_its_items_a_zero_one_included():
    A = random(3, 2, 8, 8) * torch.tensor([1, 1e-6, 0])[:, None, None, None]
    for found, item in zip(robust_pca(A).low_rank, A):
        assert_near(found, robust_pca(item).low_rank)
    assert robust_pca(A, max_iterations=2)[2:] == (False, 2)


def test_the_background_is_found_behind_a_moving_square_as_the_exposure_drifts():
    exposure = torch.linspace(0.8, 1, 16)[:, None, None, None]
    background, clip, square = passing_square(16)
    result = separate(torch.stack([clip * exposure, clip.flip(-1)]))
    assert result.converged and psnr(background * exposure, result.background[0]) > 45
    assert torch.equal(result.foreground[0].abs().amax(1, keepdim=True) > 0.05, square)


def test_a_long_clip_is_taken_in_windows_and_a_short_tail_joins_the_last():
    background, clip, _ = passing_square(36)
    parts = [part.background for part in separate_stream(clip.split(5), window=16)]
    assert [len(part) for part in parts] == [16, 20]
    assert psnr(background, torch.cat(parts)) > 45


def test_the_split_does_not_depend_on_the_scale():
    A = rb.randn(2, 8, 8)
    assert_near(robust_pca(A * 1e-12).sparse * 1e12, robust_pca(A).sparse, 1e-3)
