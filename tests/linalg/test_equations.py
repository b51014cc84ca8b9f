"""Section 5 of the paper."""

import pytest
import torch

import rbtorch as rb
from rbtorch import linalg as la
from tests.oracle import assert_near, dense, random

sides = pytest.mark.parametrize("left", [True, False])


def apply(A, X, left, transform="dft"):
    return la.matmul(*((A, X) if left else (X, A)), transform=transform)


def right_hand_side(A, left):
    n3, n1, n2 = A.shape[-3:]
    return random(n3, n1, 2) if left else random(n3, 2, n2)


def deficient():
    return random(3, 5, 2) @ random(3, 2, 4)


@sides
@pytest.mark.parametrize("ridge", [0.0, 0.3])
def test_lstsq_matches_the_dense_solution_and_residual(A, transform, left, ridge):
    B = right_hand_side(A, left).expand(*A.shape[:-3], -1, -1, -1)
    X, residual = la.lstsq(A, B, left=left, ridge=ridge, transform=transform)
    a, b = dense(A, transform), dense(B, transform)
    inverse = torch.linalg.pinv(a, rtol=1e-10)
    if ridge:
        inverse = torch.linalg.solve(a.mT @ a + ridge * torch.eye(a.shape[-1]).double(), a.mT)
    assert_near(dense(X, transform), inverse @ b if left else b @ inverse)
    misfit = (apply(A, X, left, transform) - B).components()
    assert_near(residual, misfit.square().sum((-4, -3, -2, -1)).sqrt())


def test_ridge_is_lambda_in_the_stated_cost():
    A, B = random(3, 4, 2), random(3, 4, 3)
    q = la.lstsq(A, B, ridge=2.0).solution.components().requires_grad_()
    X = rb.RBTensor.from_components(q)
    ((A @ X - B).components().square().sum() + 2 * q.square().sum()).backward()
    assert q.grad.norm() < 1e-10


def test_lstsq_broadcasts_matrices_right_hand_sides_and_ridges():
    A, B, ridges = random(2, 1, 3, 4, 2), random(3, 3, 4, 1), torch.tensor([0.0, 0.5, 2.0])
    plain, ridged = la.lstsq(A, B), la.lstsq(A, B, ridge=ridges)
    for i in range(2):
        for j in range(3):
            for batched, ridge in ((plain, 0.0), (ridged, ridges[j].item())):
                alone = la.lstsq(A[i, 0], B[j], ridge=ridge)
                assert_near(batched.solution[i, j], alone.solution)
                assert_near(batched.residual[i, j], alone.residual)


@sides
def test_free_runs_through_all_least_squares_solutions(left):
    A = deficient()
    B = right_hand_side(A, left)
    least, residual = la.lstsq(A, B, left=left)
    other = la.lstsq(A, B, left=left, free=random(*least.shape)).solution
    assert_near(la.norm(apply(A, other, left) - B), residual)
    assert la.norm(other) > la.norm(least) + 1
    assert_near(la.lstsq(A, B, left=left, free=other).solution, other)


@sides
def test_every_solution_comes_from_the_general_one(A, transform, left):
    options = {"left": left, "transform": transform}
    X = random(*la.lstsq(A, right_hand_side(A, left), **options).solution.shape)
    B = apply(A, X, left, transform)
    assert la.is_solvable(A, B, **options).all()
    assert_near(la.solve(A, B, free=X, **options), X)
    assert_near(apply(A, la.solve(A, B, free=random(*X.shape), **options), left, transform), B)


@sides
def test_every_hermitian_solution_comes_from_the_general_one(A, transform, left):
    def hermitian():
        Y = random(*A.shape[:-2], *[A.shape[-1 if left else -2]] * 2)
        return Y + la.adjoint(Y, transform=transform)

    options, X = {"left": left, "hermitian": True, "transform": transform}, hermitian()
    B = apply(A, X, left, transform)
    assert_near(la.solve(A, B, free=X, **options), X)
    other = la.solve(A, B, free=hermitian(), **options)
    assert_near(dense(other, transform).mT, dense(other, transform))
    assert_near(apply(A, other, left, transform), B)


def test_hermitian_solution_is_the_formula_of_theorem_5_2():
    A, Y = deficient(), random(3, 4, 4)
    B, P = A @ (Y + Y.mH), la.pinv(A)
    assert_near(la.solve(A, B, hermitian=True), P @ B + (P @ B).mH - P @ (A @ B.mH) @ P.mH)


def test_an_unsolvable_equation_says_which_condition_fails_and_by_how_much():
    A, B = deficient(), random(3, 5, 4)
    a, b = dense(A), dense(B)
    expected = (b - a @ torch.linalg.pinv(a, rtol=1e-10) @ b).norm() / b.norm()
    with pytest.raises(la.InconsistentEquationError, match=f"R_A B = 0 fails by {expected:.3g}"):
        la.solve(A, B)
    with pytest.raises(ValueError, match="X A = B has no solution: B L_A = 0"):
        la.solve(A, B, left=False)
    reachable = A @ random(3, 4, 4)
    with pytest.raises(la.InconsistentEquationError, match="no Hermitian") as caught:
        la.solve(A, reachable, hermitian=True)
    assert list(caught.value.violations) == ["A B* = B A*"]
    assert la.is_solvable(A, rb.stack([B, reachable])).tolist() == [False, True]
    assert not la.is_solvable(A, reachable, hermitian=True)


def test_an_ill_conditioned_equation_is_still_solvable_in_single_precision():
    A = rb.randn(2, 6, 6) * torch.logspace(0, -4, 6) @ rb.linalg.qr(rb.randn(2, 6, 6)).Q
    assert la.is_solvable(A, rb.randn(2, 6, 2))
