"""A blur as a linear map from a scene, larger and longer than the clip, to the clip.

The RB Fourier transform diagonalises the blur in space. Along time the clip is short and its
ends matter, so the transform there is the eigenbasis of the exact normal matrix.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rbtorch._kernels.eigh import Eigh
from rbtorch.tensor import RBTensor

_SLACK = 12  # keeps opposite borders apart where the Fourier transform joins them


def fast_length(least: int) -> int:
    """The next even length whose only prime factors are 2, 3, 5 and 7."""
    length = least + least % 2
    while 210 ** length.bit_length() % length:
        length += 2
    return length


def transfer_function(kernel: Tensor, size: tuple[int, int]) -> Tensor:
    """The 2-D DFT of a kernel whose middle tap is at the origin."""
    height, width = kernel.shape
    plane = pad(kernel, (0, size[1] - width, 0, size[0] - height))
    return torch.fft.fft2(plane.roll((-(height // 2), -(width // 2)), (0, 1)))


def fourier(x: RBTensor) -> RBTensor:
    return RBTensor(torch.fft.fft2(x.c1), torch.fft.fft2(x.c2))


def inverse_fourier(x: RBTensor) -> RBTensor:
    return RBTensor(torch.fft.ifft2(x.c1), torch.fft.ifft2(x.c2))


def along_time(matrix: Tensor | None, x: RBTensor) -> RBTensor:
    """Mix the frames of ``(N, T, H, W)`` by a real matrix."""
    if matrix is None:
        return x

    def mix(half: Tensor) -> Tensor:
        mixed = matrix @ torch.view_as_real(half).flatten(2)
        return torch.view_as_complex(mixed.unflatten(2, (*half.shape[2:], 2)))

    return x._map(mix)


def _bridge(x: Tensor, dim: int, length: int) -> Tensor:
    """Extend ``dim`` to ``length`` by fading the last line into the first."""
    extra = length - x.shape[dim]
    steps = torch.arange(1, extra + 1, device=x.device, dtype=x.real.dtype) / (extra + 1)
    fade = (steps.square() * (3 - 2 * steps)).reshape(-1, *[1] * (-dim - 1))
    return torch.cat([x, x.narrow(dim, -1, 1) * (1 - fade) + x.narrow(dim, 0, 1) * fade], dim)


class BlurOperator:
    """The blur of clips ``(N, T, H, W)``. The clip is the top left of the scene, which wraps.

    Args:
        space: the kernel, with odd sides.
        time: the odd number of taps along time.
        shape: ``(T, H, W)``.
        steadiness: the weight of a penalty on change between frames, which settles the patterns
            that a blur over time hides.
    """

    def __init__(self, space: Tensor, time: Tensor, shape: torch.Size, steadiness: Tensor) -> None:
        self.frames, self.height, self.width = shape
        self.size = (
            fast_length(self.height + space.shape[0] + _SLACK),
            fast_length(self.width + space.shape[1] + _SLACK),
        )
        self.transfer = transfer_function(space, self.size)
        self.adjoint_transfer = self.transfer.conj().resolve_conj()
        self.power = torch.view_as_real(self.transfer).square().sum(-1)
        waves = [torch.fft.fftfreq(n, dtype=space.dtype, device=space.device) for n in self.size]
        rows, columns = (2 - 2 * torch.cos(2 * torch.pi * wave) for wave in waves)
        self.roughness = rows[:, None] + columns
        self.inside = torch.zeros(self.size, dtype=torch.bool, device=space.device)
        self.inside[: self.height, : self.width] = True
        self.spreads_light = space.numel() > 1
        self.reach = len(time) // 2
        self.mixing = self.mixing_to_basis = self.from_basis = self.to_basis = None
        if self.reach:
            unit = torch.eye(self.frames + 2 * self.reach, dtype=time.dtype, device=time.device)
            self.mixing = unit.unfold(0, len(time), 1).mul(time.flip(0)).sum(-1)
            change = unit.diff(dim=0)
            normal = self.mixing.T @ self.mixing + steadiness * change.T @ change
            strengths, basis = (result[0, 0] for result in Eigh.apply(normal[None, None]))
            self.from_basis, self.to_basis = basis, basis.T
            self.mixing_to_basis = basis.T @ self.mixing.T
            self.power = self.power * strengths.clamp(min=1e-6)[:, None, None]

    def extend(self, clip: RBTensor) -> RBTensor:
        """A first guess of the blurred light around the frames."""
        return clip._map(lambda half: _bridge(_bridge(half, -1, self.size[1]), -2, self.size[0]))

    def lengthen(self, x: RBTensor) -> RBTensor:
        """A first guess of the frames before and after the clip."""
        order = torch.arange(-self.reach, self.frames + self.reach, device=x.device)
        return x[:, order.clamp(0, self.frames - 1)] if self.reach else x

    def crop(self, scene: RBTensor) -> RBTensor:
        return scene[:, self.reach : scene.shape[1] - self.reach, : self.height, : self.width]

    def surround(self, clip: RBTensor, frames: int = 0) -> RBTensor:
        """Zeros around the frames, and ``frames`` frames of them at either end."""
        right, below = self.size[1] - self.width, self.size[0] - self.height
        return clip._map(lambda half: pad(half, (0, right, 0, below, frames, frames)))

    def blur(self, spectrum: RBTensor) -> RBTensor:
        """The blurred frames, borders included, of the scene with this spectrum."""
        return inverse_fourier(along_time(self.mixing, spectrum) * self.transfer)

    def adjoint(self, frames: RBTensor) -> RBTensor:
        """The adjoint of the blur, in the basis where :meth:`solve` is diagonal."""
        return along_time(self.mixing_to_basis, fourier(frames) * self.adjoint_transfer)

    def solve(
        self, right: RBTensor, weights: Tensor, pull: RBTensor | None = None, floor: float = 0.0
    ) -> RBTensor:
        """The spectrum of the ``x`` that minimises ``‖blur(x) − frames‖² + w ‖∇x − g‖²``.

        The weight ``w`` is the RB number with halves ``weights``, so luma and chroma each have
        their own. ``right`` is ``adjoint(frames)``, ``pull`` is ``w ∇ᵀg``, and ``floor`` adds a
        ridge to ``∇ᵀ∇``.
        """
        if pull is not None:
            right = right + along_time(self.to_basis, fourier(pull))
        gains = (1 / (self.power + weight * (self.roughness + floor)) for weight in weights)
        return along_time(self.from_basis, right * RBTensor(*gains))
