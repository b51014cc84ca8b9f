"""Every tracer and mode gives the eager result, on both sides of each route's least size."""

import operator

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import rbtorch as rb
from rbtorch import linalg as la
from tests.linalg.operations import ALL, on_components, real_outputs
from tests.oracle import assert_near, random
from tests.versions import HAS_AN_OLD_COMPILER

pytestmark = [
    pytest.mark.usefixtures("tuned_on_two_threads"),
    pytest.mark.filterwarnings("ignore"),
]

# Under every threshold; then past those of the workers, of the real products and the Gram matrix,
# and of large frames, in turn.
SIZES = [(6, 8), (60, 70), (130, 140), (182, 182)]


class Module(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


class Passing(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


class PassingFunctions(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        return function(*args, **(kwargs or {}))


def within(make):
    def wrap(function, example):
        def wrapped(x):
            with make():
                return function(x)

        return wrapped

    return wrap


def compiled(function, example):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend="aot_eager")


OBSERVERS = {
    "jit.trace": lambda f, x: torch.jit.trace(f, x, check_trace=False),
    "make_fx": lambda f, x: make_fx(f)(x),
    "make_fx, fake": lambda f, x: make_fx(f, tracing_mode="fake")(x),
    "export": lambda f, x: torch.export.export(Module(f), (x,)).module(),
    "compile": compiled,
    "dispatch mode": within(Passing),
    "function mode": within(PassingFunctions),
    "default device": within(lambda: torch.device("meta")),
    "autocast": within(lambda: torch.autocast("cpu", torch.bfloat16)),
}


def pipeline(video):
    A = rb.from_rgb(video)
    results = (
        la.matmul(A, A.mH),
        la.low_rank(A, 1),
        la.lstsq(A, A * A, left=False, ridge=30.0).solution,
    )
    return tuple(rb.to_rgb(result) for result in results)


@pytest.mark.parametrize("size", SIZES, ids=str)
@pytest.mark.parametrize("observer", OBSERVERS)
def test_the_result_on_new_input_is_the_eager_one(observer, size):
    example, video = torch.rand(2, 1, 3, *size).repeat(1, 2, 1, 1, 1) * torch.rand(2, 2, 1, 1, 1)
    for found, expected in zip(OBSERVERS[observer](pipeline, example)(video), pipeline(video)):
        assert_near(found, expected, 1e-3)


@pytest.mark.parametrize(
    "observer", ["jit.trace", "export", "compile", "dispatch mode", "default device", "autocast"]
)
@pytest.mark.parametrize("name", ALL)
def test_every_operation_and_its_gradient_are_the_eager_ones(name, observer):
    is_compiled = observer in ("export", "compile")
    if is_compiled and name == "matmul" and HAS_AN_OLD_COMPILER:
        pytest.skip("an old compiler does not follow @ on another class")
    function, (example, q) = on_components(ALL[name]), random(2, 2, 3, 4).components()
    q, results = q.clone().requires_grad_(), []
    for run in (OBSERVERS[observer](function, example), function):
        outputs = run(q)
        results.append([*outputs, *torch.autograd.grad(sum(x.sin().sum() for x in outputs), q)])
    for found, expected in zip(*results):
        assert_near(found, expected)


@pytest.mark.parametrize("observer", ["jit.trace", "make_fx", "export", "compile"])
@pytest.mark.parametrize(("value", "words"), [(0, "singular"), (torch.nan, "NaN")])
def test_a_recorded_graph_still_refuses_bad_input(observer, value, words):
    q = random(2, 3, 3).components()
    with pytest.raises((ValueError, RuntimeError), match=words):
        OBSERVERS[observer](on_components(la.inv), q)(q * value)


def test_the_flop_counter_sees_a_large_product():
    A = rb.randn(2, 200, 200)
    with FlopCounterMode(display=False) as counter:
        A @ A
    assert counter.get_total_flops() == 2 * 4 * 200**3


def test_arithmetic_with_plain_tensors_compiles_to_one_graph():
    def arithmetic(A, mask):
        return real_outputs((mask * A - 1) / (2 + A * mask) + torch.where(mask, A, A.flip(0)).exp())

    arguments = rb.randn(2, 8), torch.rand(2, 8) < 0.5
    assert_near(compiled(arithmetic, None)(*arguments)[0], arithmetic(*arguments)[0], 1e-6)


@pytest.mark.parametrize("name", ["add", "sub", "mul", "truediv"])
def test_an_operator_with_a_plain_tensor_on_either_side_is_exported(name):
    def arithmetic(q):
        A, plain = rb.RBTensor.from_components(q), q[..., 0].exp()
        return real_outputs((getattr(operator, name)(A, plain), getattr(operator, name)(plain, A)))

    example, q = random(2, 2, 8).components()
    for found, expected in zip(OBSERVERS["export"](arithmetic, example)(q), arithmetic(q)):
        assert_near(found, expected)


def test_a_trace_of_one_frame_is_right_on_more():
    video = torch.rand(4, 3, 8, 9)
    assert_near(torch.jit.trace(pipeline, video[:1])(video)[1], pipeline(video)[1], 1e-4)
