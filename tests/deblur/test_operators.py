import pytest
import torch

from rbtorch.deblur import Blur, MotionBlur, UniformBlur, blur
from tests.deblur.pairs import SHAKE, TRAIL
from tests.oracle import assert_near

SHAPE = 3, 2, 6, 7
operators = pytest.mark.parametrize(
    "make",
    [
        lambda: UniformBlur(Blur(SHAKE, TRAIL)),
        lambda: UniformBlur("motion:19,40"),  # larger than the frame
        lambda: MotionBlur(4 * torch.randn(3, 2, 6, 7)),
    ],
)


def as_matrix(function):
    units = torch.eye(torch.Size(SHAPE).numel(), dtype=torch.float64)
    return torch.stack([function(unit.reshape(SHAPE)).flatten() for unit in units], 1)


@operators
def test_the_adjoint_is_the_transpose_and_solve_is_the_ridge_solution(make):
    operator = make().double()
    matrix = as_matrix(operator)
    assert_near(as_matrix(operator.adjoint), matrix.T)
    blurred, prior = torch.rand(2, *SHAPE, dtype=torch.float64)
    normal = matrix.T @ matrix + 0.05 * torch.eye(len(matrix))
    expected = torch.linalg.solve(normal, matrix.T @ blurred.flatten() + 0.05 * prior.flatten())
    assert_near(operator.solve(blurred, 0.05, guess=prior, steps=80).flatten(), expected, 1e-6)


def test_the_uniform_operator_is_the_blur():
    clip, spec = torch.rand(4, 3, 9, 11), Blur(SHAKE, TRAIL)
    assert_near(UniformBlur(spec)(clip), blur(clip, spec), 1e-5)


def test_a_steady_streak_is_a_box_filter():
    clip, streaks = torch.rand(1, 3, 4, 20), torch.tensor([5.0, 0]).view(1, 2, 1, 1)
    found = MotionBlur(streaks.expand(1, 2, 4, 20), samples=5)(clip)
    assert_near(found[..., 2:-2], clip.unfold(-1, 5, 1).mean(-1), 1e-5)


def test_gradients_reach_the_streaks_the_clip_and_the_ridge_through_the_solver():
    def solved(streaks, blurred, ridge):
        return MotionBlur(streaks, samples=3).solve(blurred, ridge, steps=3)

    inputs = torch.randn(1, 2, 4, 5), torch.rand(1, 1, 4, 5), torch.tensor(0.1)
    assert torch.autograd.gradcheck(
        solved, [x.double().requires_grad_() for x in inputs], fast_mode=True
    )


def test_a_black_clip_solves_to_black_and_a_wrong_size_is_named():
    operator = MotionBlur(torch.ones(1, 2, 4, 5))
    assert not operator.solve(torch.zeros(1, 3, 4, 5)).any()
    with pytest.raises(ValueError, match=r"\(1, C, 4, 5\), got \(1, 3, 4, 6\)"):
        operator.adjoint(torch.zeros(1, 3, 4, 6))
