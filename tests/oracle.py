"""Slow, dense references written from the paper's definitions. Nothing here calls the kernels."""

import math

import numpy as np
import torch

import rbtorch as rb

UNITS = "1ijk"
# Row unit times column unit.
TABLE = {
    "1": ("1", "i", "j", "k"),
    "i": ("i", "-1", "k", "-j"),
    "j": ("j", "k", "1", "i"),
    "k": ("k", "-j", "i", "-1"),
}
STRUCTURE = torch.zeros(4, 4, 4, dtype=torch.float64)
for _a, _row in enumerate(TABLE.values()):
    for _b, _entry in enumerate(_row):
        STRUCTURE[_a, _b, UNITS.index(_entry[-1])] = -1 if _entry[0] == "-" else 1


def multiply(p, q):
    """The product of components ``(..., 4)``."""
    return torch.einsum("...a,...b,abc->...c", p.double(), q.double(), STRUCTURE)


def cosine_matrix(n):
    rows = [[math.cos(math.pi * k * (t + 0.5) / n) for t in range(n)] for k in range(n)]
    matrix = torch.tensor(rows, dtype=torch.float64)
    return matrix / matrix.norm(dim=1, keepdim=True) * math.sqrt(n)


def tube_structure(n, transform):
    """``[s, t, u]`` is how much of frame u comes from frame s times frame t."""
    if transform == "dft":
        steps = torch.arange(n)
        return torch.eye(n, dtype=torch.float64)[(steps[:, None] + steps) % n]
    matrix = cosine_matrix(n)
    return torch.einsum("fs,ft,uf->stu", matrix, matrix, matrix.inverse())


def dense(A, transform="dft"):
    """The real matrix of ``X -> A X``: block circulant under the DFT, with 4 × 4 entries."""
    q = A.components().double()
    n3, n1, n2 = A.shape[-3:]
    blocks = torch.einsum("...sija,stu,abc->...uictjb", q, tube_structure(n3, transform), STRUCTURE)
    return blocks.reshape(*A.shape[:-3], 4 * n3 * n1, 4 * n3 * n2)


def numpy_slices(A, transform="dft"):
    halves = np.stack([A.c1.numpy(), A.c2.numpy()], -4).astype(np.complex128)
    if transform == "dft":
        return np.fft.fft(halves, axis=-3)
    return np.einsum("ft,...tij->...fij", cosine_matrix(A.shape[-3]).numpy(), halves)


def change_singular_values(A, function, transform="dft"):
    """Algorithm 2 in NumPy, with any rule for the singular values."""
    u, s, vh = np.linalg.svd(numpy_slices(A, transform), full_matrices=False)
    slices = (u * function(s)[..., None, :]) @ vh
    if transform == "dft":
        halves = np.fft.ifft(slices, axis=-3)
    else:
        inverse = cosine_matrix(A.shape[-3]).inverse().numpy()
        halves = np.einsum("tf,...fij->...tij", inverse, slices)
    return rb.RBTensor(*torch.from_numpy(halves).unbind(-4))


def rank_k(A, k, transform="dft"):
    return change_singular_values(A, lambda s: s * (np.arange(s.shape[-1]) < k), transform)


def random(*shape):
    return rb.RBTensor.from_components(torch.randn(*shape, 4, dtype=torch.float64))


def assert_near(found, expected, tolerance=1e-9):
    """Relative to the whole of ``expected``, or absolute where that is small."""
    found, expected = (
        x.components() if isinstance(x, rb.RBTensor) else x for x in (found, expected)
    )
    assert found.shape == expected.shape
    assert (found - expected).norm() <= tolerance * max(expected.norm(), 1)


def _zero_divisor(*_):
    A = random(3, 4, 4)
    return rb.RBTensor(A.c1, torch.zeros_like(A.c2))


CASES = {
    "wide, even tubes": lambda _: random(4, 3, 5),
    "tall, odd tubes": lambda _: random(5, 6, 2),
    "square, one frame": lambda _: random(1, 3, 3),
    "one entry": lambda _: random(3, 1, 1),
    "rank deficient": lambda t: rb.linalg.matmul(random(4, 5, 2), random(4, 2, 4), transform=t),
    "still": lambda _: random(1, 3, 4).expand(7, 3, 4),
    "zero": lambda _: random(2, 3, 4) * 0,
    "zero divisor": _zero_divisor,
    "batch": lambda _: random(2, 3, 2, 4, 3),
}
