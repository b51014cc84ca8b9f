"""Other libraries' deblurring. Each is told the true kernel and given its best weight."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

import rbtorch as rb

Restorer = Callable[[Tensor, Tensor, float], Tensor]

_MARGIN = 24  # both assume a picture that wraps round, so they get mirrored borders


def quatica_tikhonov(frame: Tensor, kernel: Tensor, weight: float) -> Tensor:
    from quatica.qslst import qslst_restore_fft, rgb_to_quat

    picture = rgb_to_quat(frame.permute(1, 2, 0).double().numpy())
    restored = qslst_restore_fft(picture, kernel.double().numpy(), weight)
    # Its ridge darkens the picture by this factor; undoing that is only fair.
    return torch.from_numpy(np.moveaxis(restored[..., 1:], -1, 0) * (1 + weight)).float()


def deepinv_total_variation(frame: Tensor, kernel: Tensor, weight: float) -> Tensor:
    from deepinv import optim, physics

    blur = physics.BlurFFT(tuple(frame.shape), filter=kernel[None, None])
    prior = optim.TVPrior(n_it_max=10)
    prior.TVModel.tau = 0.25  # at its default step, the inner solver needs four times as long
    solver = optim.FISTA(
        data_fidelity=optim.L2(),
        prior=prior,
        stepsize=1.0,
        lambda_reg=weight,
        max_iter=60,
    )
    with torch.no_grad():
        return solver(frame[None], blur)[0]


RESTORERS: dict[str, tuple[Restorer, tuple[float, ...]]] = {
    "QuatIca `qslst_restore_fft`": (quatica_tikhonov, (0.002, 0.005, 0.01, 0.02, 0.05)),
    "deepinv total variation": (deepinv_total_variation, (2.5e-4, 5e-4, 1e-3, 2e-3)),
}


def tuned(name: str, sharp: Tensor, blurred: Tensor, kernel: Tensor) -> Callable[[Tensor], Tensor]:
    """The restorer at the weight that is best on the middle of the first frame."""
    restorer, weights = RESTORERS[name]

    def restore(clip: Tensor, weight: float) -> Tensor:
        frames = [restorer(frame, kernel, weight) for frame in pad(clip, [_MARGIN] * 4, "reflect")]
        return torch.stack(frames)[..., _MARGIN:-_MARGIN, _MARGIN:-_MARGIN].clamp(0, 1)

    top, left = (max(0, side // 2 - 80) for side in sharp.shape[-2:])
    reference, trial = (
        clip[:1, :, top : top + 160, left : left + 160] for clip in (sharp, blurred)
    )
    best = max(weights, key=lambda weight: rb.video.psnr(reference, restore(trial, weight)))
    return lambda clip: restore(clip, best)
