import copy
import io
import operator
import pickle

import numpy as np
import pytest
import torch

import rbtorch as rb
from tests.oracle import assert_near, multiply, random


def test_product_follows_the_multiplication_table():
    A, B = random(3, 1), random(4)
    assert_near((A * B).components(), multiply(A.components(), B.components()))


def test_the_three_forms_describe_one_number():
    q = rb.RBTensor.from_components(torch.tensor([1.0, 2, 3, 4]))
    assert (q.c1.item(), q.c2.item()) == (4 + 6j, -2 - 2j)
    assert [part.item() for part in q.parts()] == [1 + 2j, 3 + 4j]
    assert rb.RBTensor.from_parts(*q.parts()).components().tolist() == [1, 2, 3, 4]
    assert q.conj().components().tolist() == [1, -2, 3, -4]
    assert abs(q).item() == pytest.approx(30**0.5)


def test_e1_and_e2_are_idempotent_zero_divisors():
    e1, e2 = rb.RBTensor.from_components(torch.tensor([[0.5, 0, 0.5, 0], [0.5, 0, -0.5, 0]]))
    assert rb.allclose(e1 * e1, e1) and rb.allclose(e2 * e2, e2)
    assert not (e1 * e2).components().any()


@pytest.mark.parametrize(
    "plain", [2, 0.5, 1 - 2j, np.float64(3), torch.tensor([1.0, 2, 3]), torch.tensor(2j)]
)
@pytest.mark.parametrize("apply", [operator.add, operator.sub, operator.mul, operator.truediv])
def test_plain_operands_act_as_numbers_with_no_j_or_k(plain, apply):
    A, value = random(2, 3), torch.as_tensor(plain).to(torch.complex128)
    same = rb.RBTensor.from_parts(value, torch.zeros_like(value))
    assert_near(apply(A, plain), apply(A, same))
    assert_near(apply(plain, A), apply(same, A))


def test_sum_difference_and_quotient():
    A, B = random(5), random(5)
    assert_near((A + B).components(), A.components() + B.components())
    assert_near((-A - B).components(), -A.components() - B.components())
    assert_near(multiply((A / B).components(), B.components()), A.components())


@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e30])
def test_modulus_neither_overflows_nor_vanishes(scale):
    q = rb.RBTensor.from_components(torch.tensor([1.0, 2, 2, 4]) * scale)
    assert q.abs().item() == pytest.approx(5 * scale, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x[1, :, [0, 2]],
        lambda x: x[None, ..., 1:],
        lambda x: x[torch.tensor([True, False])],
        lambda x: x.reshape(6, -1),
        lambda x: x.movedim(0, 2),
        lambda x: x.permute(2, 0, 1).contiguous(),
        lambda x: x.transpose(0, 1).flatten(1),
        lambda x: x.unflatten(2, (2, 2)).unsqueeze(0).squeeze(),
        lambda x: x[:1].expand(5, -1, -1),
        lambda x: x.sum(1) + x.mean(1) + x.sum(),
        lambda x: torch.cat([x, x.clone()], 1),
        lambda x: torch.add(x.chunk(2, 2)[1], x.split(2, 2)[0].cpu(), alpha=x.size(1) + x.dim()),
        lambda x: torch.stack(list(x), -1),
        lambda x: torch.mul(torch.reshape(x, (-1,)), 2),
    ],
)
def test_shape_operations_act_on_each_component(change):
    A = random(2, 3, 4)
    expected = torch.stack([change(part) for part in A.components().unbind(-1)], -1)
    assert_near(change(A).components(), expected)


def test_assignment_writes_both_halves_even_if_they_were_one_tensor():
    shared = torch.zeros(3, dtype=torch.complex128)
    A, value = rb.RBTensor(shared, shared), random()
    A[0], A[1], A[2] = value, 2.0, torch.tensor(3.0)
    assert_near(A[0], value)
    assert A.components()[1:].tolist() == [[2, 0, 0, 0], [3, 0, 0, 0]]


def test_to_changes_precision_and_never_drops_the_imaginary_part():
    A = rb.randn(3)
    for target in (torch.float64, torch.complex128, torch.zeros(1).double(), random(1)):
        assert A.to(target).dtype == torch.complex128
        assert torch.equal(A.to(target).components().float(), A.components())
    assert A.to("meta", dtype=torch.float64).device.type == "meta"
    with pytest.raises(TypeError, match="int32"):
        A.to(torch.int32)


def test_grad_is_half_the_gradient_by_components():
    A = random(3).requires_grad_()
    A.components().square().sum().backward()
    assert_near(A.grad, A.detach())
    assert not A.detach().requires_grad
    A.grad = None
    assert A.grad is None


def test_creation_follows_torch():
    assert rb.zeros(2, 3).shape == rb.rand((2, 3)).shape == (2, 3)
    assert not rb.zeros(2).components().any()
    drawn = rb.randn(50, generator=torch.Generator().manual_seed(1), dtype=torch.complex128)
    expected = torch.randn(50, 4, generator=torch.Generator().manual_seed(1), dtype=torch.float64)
    assert_near(drawn.components(), expected)
    assert rb.rand(500).components().mean().item() == pytest.approx(0.5, abs=0.03)
    identity = torch.zeros(3, 2, 2, 4)
    identity[0, :, :, 0] = torch.eye(2)
    assert torch.equal(rb.eye(2, tubes=3).components(), identity)
    assert rb.eye(2, requires_grad=True).c2.is_leaf


def test_repr_shows_entries_and_stays_short():
    q = rb.RBTensor.from_components(torch.tensor([[1.0, -2, 0.5, 4]]))
    assert repr(q) == "RBTensor([1-2i+0.5j+4k],\n         shape=(1,), dtype=torch.complex64)"
    large = rb.zeros(1).expand(9, 20, 480, 854)
    assert len(repr(large).splitlines()) < 30 and len(large._repr_html_()) < 1000
    assert "<td>1-2i+0.5j+4k</td>" in q._repr_html_()
    assert "meta" in repr(rb.zeros(2, device="meta"))


def test_survives_copying_pickling_and_safe_loading():
    A, buffer = random(2, 3), io.BytesIO()
    torch.save(A, buffer)
    loaded = torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)
    for again in (copy.deepcopy(A), pickle.loads(pickle.dumps(A)), loaded):
        assert_near(again, A, 0)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: rb.RBTensor(torch.zeros(2), torch.zeros(3)), ValueError, r"\(2,\) and \(3,\)"),
        (lambda: rb.RBTensor(torch.zeros(2), torch.zeros(2).double()), TypeError, "precision"),
        (lambda: rb.RBTensor(torch.zeros(2), torch.zeros(2, device="meta")), ValueError, "device"),
        (lambda: rb.RBTensor([1], [2]), TypeError, "list"),
        (lambda: rb.RBTensor.from_components(torch.zeros(3)), ValueError, r"\(\.\.\., 4\)"),
        (lambda: torch.sin(rb.zeros(2)), TypeError, "sin"),
        (lambda: rb.cat([rb.zeros(2), torch.zeros(2)]), TypeError, r"tensors\[1\]"),
        (lambda: rb.zeros(2) + "a", TypeError, "str"),
        (lambda: rb.zeros(2, 2).mH, ValueError, "n3"),
        (lambda: rb.zeros(2, dtype=torch.int64), TypeError, "int64"),
        (lambda: bool(rb.zeros(2)), TypeError, "allclose"),
    ],
)
def test_bad_input_is_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_in_place_arithmetic_writes_through_views_and_keeps_a_leaf_a_leaf():
    shared = torch.ones(2, 1, dtype=torch.complex128)
    A, step = rb.RBTensor(shared, shared).requires_grad_(), random(1)
    with torch.no_grad():
        row = A[0]
        row -= step
        A *= 2
    assert A.requires_grad and A.c2.is_leaf
    assert_near(A.detach(), rb.stack([2 - 2 * step, 2 + 0 * step]))


def test_equality_is_entry_by_entry():
    A = rb.RBTensor.from_components(torch.tensor([[1.0, 0, 0, 0], [1, 0, 1, 0]]))
    assert (A == 1).tolist() == [True, False] and not (A.clone() != A).any()
