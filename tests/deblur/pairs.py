"""Pairs blurred as a camera would, by direct convolution and before cropping."""

import torch
from torch.nn.functional import conv3d

from tests.footage import real_clip

# Neither symmetric nor separable, so that a flipped or transposed estimate is caught.
SHAKE = (
    torch.tensor(
        [[3.0, 1, 0, 0, 0], [0, 2, 1, 0, 0], [0, 0, 2, 0, 1], [0, 0, 1, 2, 2], [0, 0, 0, 0, 0]]
    )
    / 15
)
POINT, ONE_FRAME = torch.ones(1, 1), torch.ones(1)
TRAIL = torch.tensor([0.2, 0.3, 0.5])


def convolve(scene, space, time):
    taps = (time[:, None, None] * space).flip(0, 1, 2)
    return conv3d(scene.transpose(0, 1)[:, None], taps[None, None])[:, 0].transpose(0, 1)


def shoot(space=SHAKE, time=ONE_FRAME, *, frames=5, size=(56, 64), noise=0.01, start=0):
    taps, shape = (len(time), *space.shape), (frames, *size)
    scene = real_clip(*(side + count - 1 for side, count in zip(shape, taps)), start)
    blurred = convolve(scene, space, time)
    t, y, x = (slice(count // 2, count // 2 + side) for side, count in zip(shape, taps))
    return scene[t, :, y, x], (blurred + noise * torch.randn_like(blurred)).clamp(0, 1)
