"""The baselines must be right, or beating them means nothing."""

import torch

import rbtorch as rb
from benchmarks import baselines, quaternion
from tests.oracle import assert_near


def hamilton(p, q):
    a, b, c, d = p
    rows = [[a, -b, -c, -d], [b, a, -d, c], [c, d, a, -b], [d, -c, b, a]]
    return torch.stack([sum(x @ y for x, y in zip(row, q)) for row in rows])


def test_the_quaternion_product_of_single_frames_is_hamiltons():
    def as_pair(q):
        return torch.complex(q[::2], q[1::2])[:, None]

    p, q = torch.randn(4, 2, 3).double(), torch.randn(4, 3, 5).double()
    assert_near(quaternion.product(as_pair(p), as_pair(q)), as_pair(hamilton(p, q)))


def test_the_qt_svd_reconstructs_its_input():
    for size in ((4, 6), (6, 4)):
        video = torch.rand(5, 3, *size, dtype=torch.float64)
        factors = quaternion.svd(quaternion.from_rgb(video))
        assert_near(quaternion.to_rgb(quaternion.truncated(*factors, 4)), video)


def test_the_quaternion_filter_recovers_a_planted_one():
    F, B = (torch.randn(2, 3, 4, n, dtype=torch.complex128) for n in (4, 9))
    assert_near(quaternion.least_squares_filter(quaternion.product(F, B), B), F)


def test_plain_torch_and_numpy_compute_what_rbtorch_does():
    pair = torch.rand(2, 3, 3, 8, 10, dtype=torch.float64)
    sides = baselines.with_rbtorch, baselines.with_plain_torch, baselines.with_numpy
    ours, plain, numpy = (side(*pair, 2) for side in sides)
    for name in ("exact", "randomized", "svt"):
        assert_near(ours[name](), plain[name]())
    assert_near(ours["real"]().components()[..., 0], plain["real"]())
    for name in ("still", "letterboxed"):  # torch's cut-off is each slice's own, so it keeps noise
        assert_near(rb.transforms.to_spectrum(ours[name]())[:, 0], plain[name]().sum(1))
    assert_near(ours["exact"](), rb.to_rgb(rb.RBTensor(*torch.from_numpy(numpy["exact"]()[0]))))
    for name in ("pinv", "filter", "product"):
        expected = ours[name]()[0] if name == "filter" else ours[name]()
        assert_near(rb.RBTensor(*plain[name]()), expected)
        assert_near(rb.RBTensor(*torch.from_numpy(numpy[name]()[0])), expected)
