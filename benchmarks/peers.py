"""Each operation beside its peers, and beside what this machine can do at best."""

import numpy as np
import torch
from torch import Tensor

import rbtorch as rb
from benchmarks import baselines, quaternion
from benchmarks.common import Setting, race, time_and_memory, timed
from rbtorch._kernels.matmul import matmul

LABELS = {
    "randomized": "rank {k}, randomized",
    "backward": "rank {k}, randomized, forward and backward",
    "exact": "rank {k}, exact",
    "real": "rank {k}, exact, of a real tensor",
    "svt": "singular value thresholding",
    "svd": "thin Ht-SVD",
    "pinv": "pinv",
    "letterboxed": "pinv, letterboxed",
    "still": "pinv, still",
    "filter": "filter fit",
    "product": "Ht-product",
}


def _limits(tiny: bool) -> tuple[float, float]:
    """The best rates seen: real operations a second in a product, and bytes a second in a copy."""
    n = 64 if tiny else 1024
    a = torch.randn(8, n, n, dtype=torch.complex64)
    products = [timed(lambda f=f: f(a, a)) for f in (torch.matmul, matmul) for _ in range(3)]
    source, target = torch.ones(2, 64 * n * n)
    copy = min(timed(lambda: target.copy_(source)) for _ in range(5))
    return 64 * n**3 / min(products), 2 * source.nbytes / copy


def _textbook_operations(m: int, n: int, frames: int, k: int) -> dict[str, float]:
    """Real operations for m × n slices, m <= n, by the counts of Golub and Van Loan.

    Truncation and thresholding count only the Gram matrix and a projection of rank k.
    """

    def qr(rows: float) -> float:
        return 2 * n * rows**2 - 2 * rows**3 / 3

    sketch, leading = 2 * m * n * (k + max(10, 0.4 * k)), n * m**2 + 4 * m * n * k
    of_slice = {
        "randomized": 4.5 * sketch + 2 * m * n * k,
        "backward": 16.5 * sketch,
        "exact": leading,
        "real": leading * (frames // 2 + 1) / (2 * frames),
        "svt": leading,
        "svd": 6 * n * m**2 + 20 * m**3,
        "pinv": 2 * qr(m) + n * m**2,
        "letterboxed": 2 * qr(0.75 * m) + n * (0.75 * m) ** 2,
        "still": (2 * qr(m) + n * m**2) / frames,
        "filter": qr(m) + 4 * n * m**2 - m**3,
        "product": 2 * n * m**2,
    }
    return {name: 8 * frames * count for name, count in of_slice.items()}


def _operations(setting: Setting, sharp: Tensor, blurred: Tensor) -> None:
    flops, bandwidth = _limits(setting.tiny)
    rows = []
    for k, names in ((20, list(LABELS)), (50, ["randomized"])):
        k = k // 10 if setting.tiny else k
        sides = baselines.with_rbtorch, baselines.with_plain_torch, baselines.with_numpy
        ours, plain, numpy = (side(sharp, blurred, k) for side in sides)
        counts = _textbook_operations(*sorted(sharp.shape[-2:]), len(sharp), k)
        for name in names:
            mine, theirs = race(ours[name], plain[name])
            limit = max(counts[name] / flops, 2 * sharp.nbytes / bandwidth)
            paper = f"{timed(numpy[name]):.1f}" if name in numpy else ""
            times = f"{mine:.2f}", f"{theirs:.2f}", f"{theirs / mine:.1f}×", paper
            rows.append((LABELS[name].format(k=k), *times, f"{mine / limit:.1f}×"))
    rates = (
        f"rbtorch over the hardware bound ({flops / 1e9:.0f} GFLOP/s, {bandwidth / 1e9:.0f} GB/s)"
    )
    heading = "operation", "rbtorch, s", "plain torch, s", "speed-up", "NumPy, s", rates
    setting.table("operations", heading, rows)


def _randomized(setting: Setting, sharp: Tensor) -> None:
    A, rows = rb.from_rgb(sharp), []
    for k in (2, 5) if setting.tiny else (20, 50):
        exact, rough = (
            rb.video.psnr(sharp, rb.to_rgb(rb.linalg.low_rank(A, k, method=method)))
            for method in ("exact", "randomized")
        )
        theirs = rb.video.psnr(sharp, baselines.plain_randomized(sharp, k))
        memory = time_and_memory(lambda k=k: rb.linalg.low_rank(A, k, method="randomized"))[1]
        losses = f"{exact - rough:.3f}", f"{exact - theirs:.3f}"
        rows.append((k, *losses, f"{memory / (2 * A.c1.nbytes):.2f}×"))
    heading = (
        "rank",
        "dB lost by rbtorch",
        "dB lost by plain torch",
        "rbtorch's added memory, in sizes of the input",
    )
    setting.table("randomized", heading, rows)


def _decompositions(setting: Setting, sharp: Tensor) -> None:
    from mprod import generate_dct
    from mprod.decompositions import svdm
    from quaternion import as_quat_array
    from quatica.decomp.qsvd import classical_qsvd_full

    channels = np.ascontiguousarray(sharp.double().permute(1, 2, 3, 0).numpy())
    frame = as_quat_array(
        np.pad(channels[..., 0], [(1, 0), (0, 0), (0, 0)]).transpose(1, 2, 0).copy()
    )

    def ht_svd(video: Tensor) -> float:
        return timed(lambda: rb.linalg.svd(rb.from_rgb(video), full_matrices=False))

    times = {
        "rbtorch, single precision": ht_svd(sharp),
        "rbtorch, double precision": ht_svd(sharp.double()),
        "thin Qt-SVD, single precision": timed(lambda: quaternion.svd(quaternion.from_rgb(sharp))),
        "mprod `svdm`, three real channels, DCT, double precision": timed(
            lambda: [svdm(channel, *generate_dct(len(sharp))) for channel in channels]
        ),
        "QuatIca `classical_qsvd_full`, double precision, one frame times the count": len(sharp)
        * timed(lambda: classical_qsvd_full(frame)),
    }
    setting.table(
        "svd-peers", ("SVD of the clip", "s"), [(n, f"{t:.1f}") for n, t in times.items()]
    )


def run(setting: Setting) -> None:
    sharp = setting.frames(0, 20)
    _operations(setting, sharp, rb.deblur.blur(sharp, "gaussian:2", noise=0.01))
    _randomized(setting, sharp)
    _decompositions(setting, sharp)
