"""What fine-tuning learns of one camera. At first it changes nothing."""

import torch
from torch import Tensor, nn

from rbtorch.deblur._blind.grids import TREMOR_TIME

_SHUTTER_ERROR = 0.22  # an estimate this far from the usual shutter is as likely another setting
_LEAST_DIVISOR = 0.05  # the curves have a pole beyond black or white


class Calibration(nn.Module):
    tremor_time: Tensor  # the networks were trained on paths with this prior, so it is saved too

    def __init__(self, tremor_time: float = TREMOR_TIME) -> None:
        super().__init__()
        self.register_buffer("tremor_time", torch.tensor(tremor_time))
        self.shutter, self.shutter_weight, self.tone_curve, self.log_defocus, self.log_noise = (
            nn.Parameter(torch.zeros(())) for _ in range(5)
        )

    def likely_shutter(self, estimate: Tensor) -> Tensor:
        """An estimate near the camera's usual shutter is drawn to it. Others stand."""
        error = self.shutter.to(estimate) - estimate
        nearness = torch.exp(-((error.detach() / _SHUTTER_ERROR) ** 4)) * (estimate > 0)
        return (estimate + self.shutter_weight.to(estimate) * nearness * error).clamp(min=0)

    def _is_straight(self) -> bool:
        is_learned = self.tone_curve.requires_grad and torch.is_grad_enabled()
        return not is_learned and not self.tone_curve

    def to_light(self, values: Tensor) -> Tensor:
        """A gamma-like curve through black and white, whose slopes there stay finite."""
        if self._is_straight():
            return values
        bend = self.tone_curve.tanh()
        return (1 - bend) * values / (1 - bend * values).clamp(min=_LEAST_DIVISOR)

    def from_light(self, light: Tensor) -> Tensor:
        if self._is_straight():
            return light
        bend = self.tone_curve.tanh()
        return light / (1 - bend + bend * light).clamp(min=_LEAST_DIVISOR)
