"""Small networks that hold every layer, between ordinary real ones."""

import torch
from torch import nn

import rbtorch as rb


class FramesAsChannels(nn.Module):
    def __init__(self):
        super().__init__()
        self.before, self.after = nn.Conv2d(3, 3, 1), nn.Conv2d(3, 3, 1)
        self.inner = nn.Sequential(
            rb.nn.FromRGB(),
            rb.nn.SingularValueThreshold(0.05),
            rb.nn.Conv2d(4, 8, 3, padding=1),
            rb.nn.GroupNorm(2, 8),
            rb.nn.GELU(),
            rb.nn.Conv2d(8, 4, 1),
            rb.nn.HtLinear(8, 8, tubes=4, rank=4),
            rb.nn.ModReLU(),
            rb.nn.Linear(8, 8),
            rb.nn.LeastSquaresFilter(8, tubes=4),
            rb.nn.LowRank(3),
            rb.nn.ToRGB(),
        )

    def forward(self, clips):
        """Maps ``(N, 4, 3, 8, 8)`` to the same shape."""
        hidden = self.before(clips.flatten(0, 1)).view_as(clips) + clips
        return self.after(self.inner(hidden).flatten(0, 1)).view_as(clips)


def clips(count=2, dtype=torch.float32):
    return torch.rand(count, 4, 3, 8, 8, dtype=dtype)


def gradients(model, batch):
    model.zero_grad()
    model(batch).square().mean().backward()
    return torch.cat([p.grad.flatten() for p in model.parameters()])
