"""How time and memory grow with the frames, the size and the batch."""

import math

from matplotlib.figure import Figure
from torch import Tensor

import rbtorch as rb
from benchmarks.common import Setting, time_and_memory

SIZES = {240: (240, 426), 480: (480, 854), 720: (720, 1280), 1080: (1080, 1920)}


def paper_cost(video: Tensor) -> float:
    """n1 n2 n3 log n3 + n3 min(n1² n2, n1 n2²), for each item of the batch."""
    n3, _, n1, n2 = video.shape[-4:]
    return video.numel() / 3 * (math.log2(n3) + min(n1, n2))


def run(setting: Setting) -> None:
    sweeps = {
        "frames, at 240p": ((10, 20, 50, 100, 200), lambda n: setting.frames(0, n, SIZES[240])),
        "height, at 10 frames": (tuple(SIZES), lambda n: setting.frames(0, 10, SIZES[n])),
        "batch, of 10 frames at 240p": (
            (1, 4, 16),
            lambda n: setting.frames(0, 10, SIZES[240]).expand(n, -1, -1, -1, -1),
        ),
    }
    operations = {
        "Ht-SVD": lambda A: rb.linalg.svd(A, full_matrices=False),
        "pinv": rb.linalg.pinv,
        "randomized rank 20": lambda A: rb.linalg.low_rank(A, 20, method="randomized"),
    }
    figure, rows = Figure(figsize=(11, 6), layout="constrained"), []
    for column, (name, (values, make)) in zip(figure.subplots(2, 3).T, sweeps.items()):
        values = values[:2] if setting.tiny else values
        costs, sizes, results = [], [], []
        for value in values:
            video = make(value)
            A = rb.from_rgb(video)
            costs.append(paper_cost(video))
            sizes.append(2 * A.c1.nbytes / 1e6)
            results.append([time_and_memory(lambda f=f, A=A: f(A)) for f in operations.values()])
            cells = (f"{seconds:.2f} s, {memory / 1e6:.0f} MB" for seconds, memory in results[-1])
            rows.append((name, value, f"{costs[-1] / costs[0]:.1f}", *cells))
        for label, series in zip(operations, zip(*results)):
            column[0].loglog(values, [seconds for seconds, _ in series], "o-", label=label)
            column[1].loglog(values, [memory / 1e6 for _, memory in series], "o-")
        formula = [results[0][0][0] * cost / costs[0] for cost in costs]
        column[0].loglog(values, formula, "k--", label="the paper's formula, scaled")
        column[1].loglog(values, sizes, "k:", label="the RB tensor's size")
        for axes, quantity in zip(column, ("seconds", "peak memory added, MB")):
            axes.set(xlabel=name, ylabel=quantity)
            axes.set_xticks(values, map(str, values))
            axes.set_xticks([], minor=True)
    for axes in figure.axes[::3]:
        axes.legend(fontsize=8)
    figure.savefig(setting.out / "scaling.png", dpi=80)
    setting.table("scaling", ("growing", "to", "the formula's growth", *operations), rows)
