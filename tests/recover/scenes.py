import torch

from tests.footage import real_clip


def passing_square(frames):
    """A still background, the clip with a green square crossing it, and where the square is."""
    background = real_clip(1, 24, 40).repeat(frames, 1, 1, 1)
    square = torch.zeros(frames, 1, 24, 40, dtype=torch.bool)
    for t in range(frames):
        square[t, :, 8:14, 2 * t % 35 : 2 * t % 35 + 5] = True
    return (
        background,
        torch.where(square, torch.tensor([0.0, 1, 0])[:, None, None], background),
        square,
    )
