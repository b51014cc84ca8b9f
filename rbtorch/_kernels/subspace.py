"""Randomized subspace iteration (Halko, Martinsson and Tropp) and its exact reverse pass."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels import lapack
from rbtorch._kernels.backend import is_captured, is_tracked
from rbtorch._kernels.kernel import Kernel, new
from rbtorch._kernels.matmul import product
from rbtorch._kernels.tolerance import largest, rank_rtol, reciprocal
from rbtorch._kernels.workers import map_matrices


def _iterate(sketch: Tensor, passes: int, a: Tensor) -> list[Tensor]:
    """Orthonormalise ``A^H Q`` and ``A Z`` in turn: every ``Q``, every ``Z``, and each ``R``."""
    bases, triangles = [sketch.expand(len(a), -1, -1)], []
    for step in range(passes):
        basis, triangle = lapack.qr(product(a if step % 2 else a.mH, bases[-1]))
        bases.append(basis)
        triangles.append(triangle)
    return [torch.stack(part, 1) for part in (bases[::2], bases[1::2], triangles)]


def _last_basis(sketch: Tensor, passes: int, a: Tensor) -> list[Tensor]:
    """Of ``_iterate``, with no gradient to keep."""
    basis = sketch.expand(len(a), -1, -1)
    for step in range(passes):
        basis = lapack.qr(product(a if step % 2 else a.mH, basis))[0]
    return [basis]


def _sketch(a: Tensor, width: int, generator: torch.Generator | None) -> Tensor:
    # Drawn on the CPU by default, so that every device and precision gives the same result.
    generator = generator or torch.Generator().manual_seed(0)
    shape, device = (a.shape[-2], width), generator.device
    noise = torch.randn(shape, dtype=torch.complex64, device=device, generator=generator)
    return torch.linalg.qr(noise.to(a.dtype)).Q.to(a.device)


def _iterate_backward(
    a: Tensor, grad: Tensor, cutoff: Tensor, triangles: Tensor, lefts: Tensor, rights: Tensor
) -> list[Tensor]:
    """Only the span of each basis matters, and directions under the cut-off stay fixed."""
    u, s, vh = (x.unflatten(0, triangles.shape[:2]) for x in lapack.svd(triangles.flatten(0, 1)))
    inverses = (u * reciprocal(s, cutoff[..., None])[..., None, :]) @ vh
    bases = [
        (rights if step % 2 else lefts)[:, step // 2] for step in range(triangles.shape[1] + 1)
    ]
    left, right = [], []
    for step in reversed(range(len(bases) - 1)):
        source, basis = bases[step], bases[step + 1]
        grad = (grad - basis @ (basis.mH @ grad)) @ inverses[:, step]
        left.append(grad if step % 2 else source)
        right.append(source if step % 2 else grad)
        if step:
            grad = product(a.mH if step % 2 else a, grad)
    return [product(torch.cat(left, -1), torch.cat(right, -1).mH)]


_NAME = "the randomized method"
_ARGUMENTS = "Tensor a, int width, int iterations, Generator? generator"


class _RangeGradient(Kernel):
    name = _NAME
    schema = "range_gradient(Tensor a, Tensor grad, Tensor q, Tensor z, Tensor r) -> Tensor"

    @staticmethod
    def shapes(a: Tensor, *_: Tensor) -> Tensor:
        return a.new_empty(a.shape)

    @staticmethod
    def forward(
        a: Tensor, grad: Tensor, lefts: Tensor, rights: Tensor, triangles: Tensor
    ) -> Tensor:
        scale = largest(triangles[..., -1, :, :].abs().amax(-1))
        cutoff = (rank_rtol(a) * scale).expand(*a.shape[:-2], 1)
        return map_matrices(_iterate_backward, a, grad, cutoff, triangles, lefts, rights)[0]


class _TrackedRange(Kernel):
    name, schema = _NAME, f"tracked_range({_ARGUMENTS}) -> (Tensor, Tensor, Tensor, Tensor)"

    @staticmethod
    def shapes(a: Tensor, width: int, iterations: int, generator: Any) -> tuple[Tensor, ...]:
        m, n = a.shape[-2:]
        history = (iterations + 1, m), (iterations, n), (2 * iterations, width)
        return new(a, m, width), *(new(a, *sides, width) for sides in history)

    @staticmethod
    def forward(
        a: Tensor, width: int, iterations: int, generator: torch.Generator | None
    ) -> tuple[Tensor, ...]:
        history = map_matrices(partial(_iterate, _sketch(a, width, generator), 2 * iterations), a)
        return history[0][..., -1, :, :].clone(), *history

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(inputs[0], *output[1:])

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None, None]:
        a, *history = ctx.saved_tensors
        return _RangeGradient.apply(a, grad, *history), None, None, None


class _Range(Kernel):
    name, schema = _NAME, f"range({_ARGUMENTS}) -> Tensor"

    @staticmethod
    def shapes(a: Tensor, width: int, iterations: int, generator: Any) -> Tensor:
        return new(a, a.shape[-2], width)

    @staticmethod
    def forward(
        a: Tensor, width: int, iterations: int, generator: torch.Generator | None
    ) -> Tensor:
        return map_matrices(partial(_last_basis, _sketch(a, width, generator), 2 * iterations), a)[
            0
        ]


def dominant_range(
    a: Tensor, width: int, iterations: int, generator: torch.Generator | None
) -> Tensor:
    """``width`` orthonormal columns near the leading left singular subspace.

    What is done with them must depend on their span alone.
    """
    if is_captured() or is_tracked(a):
        return _TrackedRange.apply(a, width, iterations, generator)[0]
    return _Range.apply(a, width, iterations, generator)
