"""Randomized subspace iteration (Halko, Martinsson and Tropp) and its exact reverse pass."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from rbtorch._kernels import lapack
from rbtorch._kernels.autograd import Kernel, is_tracked, without_derivative
from rbtorch._kernels.matmul import product
from rbtorch._kernels.tolerance import largest, rank_rtol, reciprocal
from rbtorch._kernels.workers import map_matrices


def _iterate(sketch: Tensor, passes: int, a: Tensor) -> list[Tensor]:
    """Orthonormalise ``A^H Q``, ``A Z``, ``A^H Q`` ... in turn: every basis, then every ``R``."""
    bases, triangles = [sketch.expand(len(a), -1, -1)], []
    for step in range(passes):
        basis, triangle = lapack.qr(product(a if step % 2 else a.mH, bases[-1]))
        bases.append(basis)
        triangles.append(triangle)
    return [*bases, torch.stack(triangles, 1)]


def _iterate_untracked(sketch: Tensor, iterations: int, a: Tensor) -> list[Tensor]:
    """The last basis of ``_iterate``. With no gradient to keep, one QR an iteration does."""
    basis = sketch.expand(len(a), -1, -1)
    for _ in range(iterations):
        rows = product(basis.mH, a).resolve_conj()
        size = torch.view_as_real(rows).abs().amax((1, 2, 3)).clamp(min=torch.finfo(a.dtype).tiny)
        basis = lapack.qr(product(a, (rows * (1 / size)[:, None, None]).mH))[0]
    return [basis]


def _sketch(a: Tensor, width: int, generator: torch.Generator | None) -> Tensor:
    # Drawn on the CPU by default, so that every device and precision gives the same result.
    generator = generator or torch.Generator().manual_seed(0)
    shape, device = (a.shape[-2], width), generator.device
    noise = torch.randn(shape, dtype=torch.complex64, device=device, generator=generator)
    return torch.linalg.qr(noise.to(a.dtype)).Q.to(a.device)


def _iterate_backward(
    a: Tensor, grad: Tensor, cutoff: Tensor, triangles: Tensor, *bases: Tensor
) -> list[Tensor]:
    """Only the span of each basis matters, and directions under the cut-off stay fixed."""
    u, s, vh = (x.unflatten(0, triangles.shape[:2]) for x in lapack.svd(triangles.flatten(0, 1)))
    inverses = (u * reciprocal(s, cutoff[..., None])[..., None, :]) @ vh
    left, right = [], []
    for step in reversed(range(len(bases) - 1)):
        source, basis = bases[step], bases[step + 1]
        grad = (grad - basis @ (basis.mH @ grad)) @ inverses[:, step]
        left.append(grad if step % 2 else source)
        right.append(source if step % 2 else grad)
        if step:
            grad = product(a.mH if step % 2 else a, grad)
    return [product(torch.cat(left, -1), torch.cat(right, -1).mH)]


def _gradient(a: Tensor, grad: Tensor, triangles: Tensor, *bases: Tensor) -> Tensor:
    scale = largest(triangles[..., -1, :, :].abs().amax(-1))
    cutoff = (rank_rtol(a) * scale).expand(*a.shape[:-2], 1)
    return map_matrices(_iterate_backward, a, grad, cutoff, triangles, *bases)[0]


class RandomizedRange(Kernel):
    @staticmethod
    def forward(
        a: Tensor, width: int, iterations: int, generator: torch.Generator | None
    ) -> tuple[Tensor, ...]:
        sketch = _sketch(a, width, generator)
        *earlier, basis, triangles = map_matrices(partial(_iterate, sketch, 2 * iterations), a)
        return basis, triangles, *earlier

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        basis, *history = output
        ctx.mark_non_differentiable(*history)
        ctx.save_for_backward(inputs[0], *history, basis)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor, None, None, None]:
        a, *history = ctx.saved_tensors
        name = "the randomized method"
        return without_derivative(name, _gradient, a, grad, *history), None, None, None


def dominant_range(
    a: Tensor, width: int, iterations: int, generator: torch.Generator | None
) -> Tensor:
    """``width`` orthonormal columns near the leading left singular subspace.

    What is done with them must depend on their span alone.
    """
    if not is_tracked(a):
        sketch = _sketch(a, width, generator)
        return map_matrices(partial(_iterate_untracked, sketch, iterations), a)[0]
    return RandomizedRange.apply(a, width, iterations, generator)[0]
