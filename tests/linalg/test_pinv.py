"""Section 4 of the paper."""

import pytest
import torch

import rbtorch as rb
from rbtorch import linalg as la
from rbtorch.linalg import left_projector as L
from rbtorch.linalg import right_projector as R
from tests.oracle import CASES, assert_near, dense, random


def pinv(A):
    # Products of products carry more rounding noise than the default cut-off allows for.
    return la.pinv(A, rtol=1e-11)


def unitary(like, side):
    return la.qr(random(like.shape[-3], like.shape[side], like.shape[side])).Q


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.cfloat, 1e-4), (torch.cdouble, 1e-10)])
def test_pinv_matches_the_dense_one(A, transform, dtype, tolerance):
    found = la.pinv(A.to(dtype), transform=transform)
    assert found.dtype == dtype
    expected = torch.linalg.pinv(dense(A, transform), rtol=1e-10)
    assert_near(dense(found, transform), expected, tolerance)


def test_projectors_match_the_dense_ones(A, transform):
    a = dense(A, transform)
    x = torch.linalg.pinv(a, rtol=1e-10)
    assert_near(dense(L(A, transform=transform), transform), torch.eye(a.shape[-1]) - x @ a)
    assert_near(dense(R(A, transform=transform), transform), torch.eye(a.shape[-2]) - a @ x)


def test_each_batch_item_has_its_own_cut_off():
    A = rb.randn(3, 4, 4)
    found = la.pinv(rb.stack([A, 1e-12 * A, 1e25 * A, 1e-25 * A]))
    for item, scale in zip(found, (1, 1e-12, 1e25, 1e-25)):
        assert_near(dense(item * scale), dense(A).inverse(), 1e-4)


def penrose(A):
    X = pinv(A)
    return [(A @ X @ A, A), (X @ A @ X, X), ((A @ X).mH, A @ X), ((X @ A).mH, X @ A)]


def by_svd(A):
    U, S, Vh = la.svd(A)
    return [(pinv(A), Vh.mH @ pinv(S) @ U.mH)]


def unitary_factors(A):
    P, Q = unitary(A, -2), unitary(A, -1)
    return [(pinv(P @ A @ Q), Q.mH @ pinv(A) @ P.mH)]


def normal(A):
    N = A @ A.mH * (1 + 2j)
    return [(N @ pinv(N), pinv(N) @ N)]


def reverse_order(A):
    columns = unitary(A, -2)
    tall = rb.cat([columns, 0 * columns], -2)
    wide = rb.cat([unitary(A, -1), 0 * unitary(A, -1)], -1)
    pairs = [(pinv(A), A), (A.mH, A), (tall, A), (A, wide)]
    return [(pinv(X @ Y), pinv(Y) @ pinv(X)) for X, Y in pairs]


IDENTITIES = {
    "Penrose conditions": penrose,
    "formula by the SVD": by_svd,
    "4.4a": lambda A: [(pinv(pinv(A)), A)],
    "4.4b": lambda A: [(pinv(A).mH, pinv(A.mH))],
    "4.4c": lambda A: [
        (pinv(A @ A.mH), pinv(A.mH) @ pinv(A)),
        (pinv(A.mH @ A), pinv(A) @ pinv(A.mH)),
    ],
    "4.4d": unitary_factors,
    "4.4f": lambda A: [(pinv(A), A.mH @ pinv(A @ A.mH)), (pinv(A), pinv(A.mH @ A) @ A.mH)],
    "4.4g": lambda A: [(A, A @ A.mH @ pinv(A.mH)), (A, pinv(A.mH) @ A.mH @ A)],
    "4.4h": lambda A: [(A.mH, A.mH @ A @ pinv(A)), (A.mH, pinv(A) @ A @ A.mH)],
    "4.4i": lambda A: [(A @ pinv(A), pinv(A.mH) @ A.mH), (pinv(A) @ A, A.mH @ pinv(A.mH))],
    "4.4j": lambda A: [
        (A @ pinv(A), pinv(A @ A.mH) @ A @ A.mH),
        (A @ pinv(A), A @ A.mH @ pinv(A @ A.mH)),
    ],
    "4.4k": lambda A: [
        (pinv(A) @ A, pinv(A.mH @ A) @ A.mH @ A),
        (pinv(A) @ A, A.mH @ A @ pinv(A.mH @ A)),
    ],
    "4.4l": normal,
    "4.4m": lambda A: [(P @ P, P) for P in (A @ pinv(A), pinv(A) @ A)],
    "4.4n": lambda A: [(pinv(A @ pinv(A)), A @ pinv(A))],
    "4.5a-d": reverse_order,
    "4.6a": lambda A: [(A @ L(A), 0 * A), (R(A) @ A, 0 * A)],
    "4.6b": lambda A: [(L(A) @ pinv(A), 0 * A.mH), (pinv(A) @ R(A), 0 * A.mH)],
    "4.6c": lambda A: [(L(A.mH), R(A)), (R(A).mH, R(A)), (R(A.mH), L(A)), (L(A).mH, L(A))],
    "4.6d": lambda A: [(L(A) @ L(A), L(A)), (R(A) @ R(A), R(A))],
    "4.6e": lambda A: [(la.pinv(L(A)), L(A)), (la.pinv(R(A)), R(A))],
    "4.6f": lambda A: [(L(A), L(A.mH @ A, rtol=1e-11)), (R(A), R(A @ A.mH, rtol=1e-11))],
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("item", IDENTITIES)
def test_identities_of_section_4(item, case):
    for found, expected in IDENTITIES[item](CASES[case]("dft")):
        assert_near(found, expected, 1e-8)


def test_an_f_diagonal_tensor_is_inverted_tube_by_tube():
    """Proposition 4.4 (e), corrected: not entry by entry."""
    tube = torch.tensor([2.0, 1.0]).double()[:, None, None]
    inverse = torch.tensor([2.0, -1.0]).double()[:, None, None] / 3
    A = rb.RBTensor(tube, tube) * torch.tensor([[1.0, 0], [0, 2]])
    expected = rb.RBTensor(inverse, inverse) * torch.tensor([[1.0, 0], [0, 0.5]])
    assert_near(la.pinv(A), expected)
    assert_near(la.inv(A), expected)


def test_an_rb_matrix_is_inverted_half_by_half():
    A = random(1, 3, 5)
    assert_near(la.pinv(A), rb.RBTensor(torch.linalg.pinv(A.c1), torch.linalg.pinv(A.c2)))
