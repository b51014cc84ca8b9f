"""One frame's change, from its own blur and those of its two neighbours."""

import torch
from torch import Tensor

from rbtorch._common.pooling import shrunk
from rbtorch._restoring.noise import estimate_noise
from rbtorch.deblur._blind.grids import padded
from rbtorch.deblur._blind.restoration.candidates import FrameBlur
from rbtorch.deblur._blind.restoration.combiner import Combiner
from rbtorch.deblur._blind.restoration.pyramid import motion_change
from rbtorch.deblur._blind.restoration.refocusing import defocus_change, defocus_share
from rbtorch.deblur._estimation.confidence import kept_share, signs
from rbtorch.deblur._physics.varying import PathBlur
from rbtorch.deblur._uniform.model import Deblurrer

_SEEN_IN_THE_FLOW = 0.8  # log odds that a streak is right, since the motion shows it too


def first_change(frames: Tensor, blur: FrameBlur, combiner: Combiner, solver: Deblurrer) -> Tensor:
    """To the first of ``frames``. The others are the next and the previous."""
    share, change = defocus_share(blur), torch.zeros_like(frames[:1])
    if share:
        change = share * defocus_change(solver, frames, blur)
    if share < 1:
        is_grey = frames.shape[1] == 1 or torch.equal(frames[0, :-1], frames[0, 1:])
        if is_grey:  # luma is no longer a mean of three noises
            frames, blur = frames.expand(-1, 3, -1, -1), blur._replace(noise=blur.noise * 3**0.5)
        moving = motion_change(combiner, frames, blur)
        change = change + (1 - share) * (moving.mean(1, keepdim=True) if is_grey else moving)
    return change


def first_signs(frame: Tensor, change: Tensor, blur: FrameBlur) -> Tensor:
    """At half size and with half of the paths' points, which is enough and costs an eighth."""
    lumas = torch.cat([frame, frame + change]).mean(1)
    lumas, paths = shrunk(padded(lumas), 2), blur.paths[:1].unflatten(1, (-1, 2)).mean(2)
    operator = PathBlur(
        paths / 2, lumas.shape[1:], defocus=blur.defocus[None] / 2, disk_share=blur.disk_share[None]
    )
    again = operator(lumas[None])[0]
    height, width = (-(-side // 2) for side in frame.shape[2:])
    planes = torch.cat([lumas, again])[:, :height, :width]
    return signs(planes, torch.ones_like(planes[:1]), estimate_noise(planes[None, :1]), True)


def first_confidence(frame: Tensor, change: Tensor, blur: FrameBlur) -> Tensor:
    odds = _SEEN_IN_THE_FLOW * float(1 - defocus_share(blur))
    return kept_share(first_signs(frame, change, blur), odds)[None]
