"""Section 3 of the paper, QR and the eigendecomposition."""

import numpy as np
import pytest
import torch

from rbtorch import linalg as la
from tests.oracle import assert_near, dense, numpy_slices, random


def assert_orthonormal_columns(matrix, tolerance=1e-9):
    gram = matrix.mT @ matrix
    assert_near(gram, torch.eye(gram.shape[-1]).double().expand_as(gram), tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.cfloat, 1e-5), (torch.cdouble, 1e-12)])
@pytest.mark.parametrize("full", [True, False])
def test_svd_has_orthonormal_factors_and_an_f_diagonal_middle(A, transform, full, dtype, tolerance):
    U, S, Vh = la.svd(A.to(dtype), full, transform=transform)
    u, s, vh = (dense(X, transform) for X in (U, S, Vh))
    assert U.dtype == S.dtype == Vh.dtype == dtype
    assert S.shape[-2:] == (A.shape[-2:] if full else (min(A.shape[-2:]),) * 2)
    assert_near(u @ s @ vh, dense(A, transform), tolerance)
    assert_orthonormal_columns(u, tolerance)
    assert_orthonormal_columns(vh.mT, tolerance)
    assert_near(S * torch.eye(*S.shape[-2:]), S, 0)


def test_singular_values_match_numpy(A, transform):
    expected = torch.from_numpy(np.linalg.svd(numpy_slices(A, transform), compute_uv=False))
    assert_near(la.svdvals(A, transform=transform), expected)
    assert_near(la.slice_svd(A, transform=transform).S, expected)


def test_singular_vectors_follow_the_phase_convention():
    for column in numpy_slices(la.svd(random(3, 5, 4), False).U).swapaxes(-1, -2).reshape(-1, 5):
        pivot = column[np.argmax(abs(column) >= 0.73 * abs(column).max())]
        assert pivot.real > 0 and abs(pivot.imag) < 1e-12


def test_real_slices_get_real_vectors_even_at_ties():
    A = random(4, 1, 1) * torch.ones(5, 6)
    A.c1.imag.zero_()
    u, s, vh = la.slice_svd(A, transform="dct")
    assert not u[0].imag.any() and not vh[0].imag.any()
    assert_near(u * s[..., None, :] @ vh, torch.from_numpy(numpy_slices(A, "dct")))


def test_ranks_count_non_zero_singular_values():
    slices = random(3, 4, 5)
    slices[0, 1:], slices[2] = 0, 0
    slices.c1[1, 2:] = slices.c2[1, 3:] = 0
    A = la.idft(slices)
    assert la.slice_ranks(A).tolist() == [1, 3, 0]
    tube_norms = la.svd(A).S.abs().sum(0).diagonal()
    assert la.tubal_rank(A) == (tube_norms > 1e-9).sum() == 3
    assert la.tubal_rank(A * 0) == 0


@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_qr_has_orthonormal_and_triangular_factors(A, transform, mode):
    Q, R = la.qr(A, mode, transform=transform)
    assert Q.shape[-1] == (A.shape[-2] if mode == "complete" else min(A.shape[-2:]))
    assert_near(dense(Q, transform) @ dense(R, transform), dense(A, transform))
    assert_orthonormal_columns(dense(Q, transform))
    assert not R.c1.tril(-1).any() and not R.c2.tril(-1).any()
    assert np.diagonal(numpy_slices(R, transform), 0, -2, -1).real.min() > -1e-12


def test_eigh_diagonalises_a_hermitian_tensor(transform):
    B = random(2, 4, 3, 3)
    A = B + la.adjoint(B, transform=transform)
    L, Q = la.eigh(A, transform=transform)
    q = dense(Q, transform)
    assert_near(q @ dense(L, transform) @ q.mT, dense(A, transform))
    assert_orthonormal_columns(q)
    found = np.diagonal(numpy_slices(L, transform), 0, -2, -1)
    np.testing.assert_allclose(found, np.linalg.eigvalsh(numpy_slices(A, transform)), atol=1e-10)
    with pytest.raises(ValueError, match="Hermitian"):
        la.eigh(B, transform=transform)
