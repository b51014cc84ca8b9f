"""Finds a frame's grain: a small network reads the spectrum of each block, and the blocks vote."""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rbtorch.recover._denoising.grain import KNOTS, SCALES, Grain, knot_weights
from rbtorch.recover._denoising.planes import to_multiple, to_opponent

BLOCK = 16
_MOST_BLOCKS_A_SIDE = 48
_RINGS = 1.5, 3, 5, 8, 11, 15  # where the bands start, in DCT steps from the constant
_BANDS = 2 * len(_RINGS)  # near the axes, where edges put their energy, and near the diagonal
_FEATURES, _WIDTH, _LEVELS = 3 * _BANDS + 3, 48, 2 * SCALES
_QUIET, _USUAL = 5e-4, 0.02  # a level below 8-bit rounding, and one about which features centre
_STIFFNESS, _FLATNESS = 0.01, 0.001  # penalties on the curve's steps and on its values
_CHANCE_SLOPE = 0.05  # texture alone varies the votes this much, so a fainter curve is flattened


def _dct(like: Tensor) -> Tensor:
    steps = torch.arange(BLOCK).to(like)
    rows = (math.pi / BLOCK * steps[:, None] * (steps + 0.5)).cos()
    return F.normalize(rows, dim=1)


def _band_means(like: Tensor) -> Tensor:
    """``(BLOCK², bands)``."""
    y, x = torch.cartesian_prod(*[torch.arange(BLOCK).to(like)] * 2).T
    ring = torch.bucketize(torch.hypot(x, y), like.new_tensor(_RINGS)) - 1
    is_diagonal = 1.6 * torch.minimum(x, y) >= torch.maximum(x, y)
    members = (2 * ring + is_diagonal)[:, None] == torch.arange(_BANDS, device=like.device)
    return F.normalize(members.to(like), p=1, dim=0)


def _network(inputs: int, outputs: int) -> nn.Sequential:
    hidden = nn.Linear(inputs, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU()
    return nn.Sequential(*hidden, nn.Linear(_WIDTH, outputs))


def _fit_curve(residuals: Tensor, weights: Tensor, knots: Tensor) -> Tensor:
    """Weighted least squares for ``(T, KNOTS)``; a knot with no blocks follows the rest."""
    identity = torch.eye(KNOTS, dtype=knots.dtype, device=knots.device)
    steps, weighted = identity.diff(dim=0), (knots * weights).mT
    normal = weighted @ knots + _STIFFNESS * steps.T @ steps + _FLATNESS * identity
    curve = torch.cholesky_solve(weighted @ residuals, torch.linalg.cholesky(normal))
    variance = (weights * (knots @ curve).square()).sum(1, keepdim=True)
    return curve * variance / (variance + _CHANCE_SLOPE**2)


class GrainEstimator(nn.Module):
    """Maps the :meth:`features` of frames to their :class:`Grain`.

    Texture only adds to a block's energy, so the network learns which blocks to believe. It looks
    twice: the second time, each block also knows a summary of the frame.
    """

    def __init__(self) -> None:
        super().__init__()
        self.summarise = _network(_FEATURES, _WIDTH // 2 + 2)
        self.vote = _network(_FEATURES + _WIDTH // 2, _LEVELS + 2)

    @staticmethod
    def features(frames: Tensor) -> Tensor:
        """``(T, blocks, features)`` of ``(T, 3, H, W)``; the last is a block's brightness."""
        # Only a frame that holds no block is padded, since padding has a spectrum of its own.
        height, width = (max(BLOCK, n) for n in frames.shape[2:])
        frames = to_multiple(frames, BLOCK)[..., :height, :width]
        rows, columns = (
            BLOCK * math.ceil(n // BLOCK / _MOST_BLOCKS_A_SIDE) for n in frames.shape[2:]
        )
        blocks = frames.unfold(2, BLOCK, rows).unfold(3, BLOCK, columns).flatten(2, 3).movedim(2, 1)
        dct, means = _dct(frames), _band_means(frames)
        energies = (dct @ to_opponent(blocks) @ dct.T).flatten(-2).square() + _QUIET**2
        luma, chroma = energies[:, :, 0], energies[:, :, 1:].mean(2)
        # The mean logarithm is far below the logarithm of the mean where a codec has left zeros.
        logs = torch.cat([(luma @ means).log(), (chroma @ means).log(), luma.log() @ means], -1)
        clipped = [(blocks == bound).to(frames.dtype).mean((2, 3, 4)) for bound in (0, 1)]
        others = torch.stack([*clipped, blocks.mean((2, 3, 4))], -1)
        return torch.cat([logs / 2 - math.log(_USUAL), others], -1)

    def forward(self, features: Tensor) -> Grain:
        summaries, attention = self.summarise(features).split([_WIDTH // 2, 2], -1)
        summary = (summaries.unflatten(-1, (-1, 2)) * attention.softmax(1)[:, :, None]).sum(1)
        context = summary.flatten(1)[:, None].expand(-1, features.shape[1], -1)
        votes, trust = self.vote(torch.cat([features, context], -1)).split([_LEVELS, 2], -1)
        # A vote corrects the block's own level in the diagonal band of the same frequencies.
        own = features[..., : 2 * _BANDS].unflatten(-1, (2, -1, 2))[..., [4, 3, 1], 1].mT
        votes = votes.unflatten(-1, (SCALES, 2)) + own + math.log(_USUAL)
        weights, knots = trust.softmax(1)[:, :, None], knot_weights(features[..., -1])
        luma = (votes[..., :2, 0] - (votes * weights).sum(1, keepdim=True)[..., :2, 0]).mean(-1)
        curve = _fit_curve(luma[..., None], weights[..., 0], knots)
        levels = ((votes - (knots @ curve)[..., None]) * weights).sum(1)
        return Grain(levels.exp(), curve[..., 0].exp())
