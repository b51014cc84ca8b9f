"""Small inputs, which must not pay for the routes that make large ones fast."""

import torch

from benchmarks import baselines
from benchmarks.common import Setting, race
from benchmarks.peers import LABELS


def run(setting: Setting) -> None:
    rows = [[label.format(k=4)] for label in LABELS.values()]
    for batch, rounds in (((), 300), ((256,), 7)):
        if setting.tiny:
            batch, rounds = (2,) * len(batch), 1
        pair = torch.rand(2, *batch, 8, 3, 16, 16, generator=torch.Generator().manual_seed(0))
        ours, plain = baselines.with_rbtorch(*pair, 4), baselines.with_plain_torch(*pair, 4)
        for row, name in zip(rows, LABELS):
            mine, theirs = race(ours[name], plain[name], rounds=rounds)
            row.append(f"{1e3 * mine:.2f} ms, {mine / theirs:.2f}×")
    setting.table("small", ("operation", "one clip of 16×16×8", "a batch of 256 such clips"), rows)
