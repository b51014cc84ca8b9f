"""A lossy codec's errors, as the white noise that calls for as much caution.

They hold almost no fine detail, so an estimate of white noise misses them. Yet they ring when they
are deconvolved. The gains here are fitted to the noise setting that restores coded clips best.
"""

from torch import Tensor

from rbtorch.deblur._spectrum import SCENE_SLOPE, mean_kernel, spectrum_for

_MOST_NOISE = 0.12

_BLOCK, _LEAST_BLOCKS = 8, 6  # pixels, in JPEG and MPEG; along each side
_HIGHEST_STEP = 0.05  # a higher one belongs to the scene
_LEAST_ROUGHNESS = 0.0005  # about what rounding to bytes leaves of a smooth slope
_UNSEEN_BLOCKINESS = 0.3  # well-coded footage has this much
_NOISE_PER_BLOCKINESS = 0.02
_STOPPED, _BARELY_PASSED = 0.001, 0.03  # a kernel's gain over the frequency squared
_LEAK_MARGIN, _WHITE_MARGIN = 1.5, 2.0  # for the error of those estimates
_NOISE_PER_EXCESS = 7.5


def _blockiness(luma: Tensor) -> float:
    """By what share the steps between columns are higher on a grid than off it."""
    steps = (luma[::2].diff(n=3) / 2).abs().clamp(max=_HIGHEST_STEP).mean(0)
    blocks = steps[: len(steps) // _BLOCK * _BLOCK].view(-1, _BLOCK)
    # A crop moves the grid, so every phase is tried. A quartile ignores the scene's few lines.
    phases = blocks.kthvalue(3 * len(blocks) // 4, 0).values.sort().values
    off_grid = phases[_BLOCK // 2]  # a step also raises the phase on either side
    return ((phases[-1] - off_grid) / (off_grid + _LEAST_ROUGHNESS)).item()


def block_noise(frame: Tensor) -> float:
    """From the grid of blocks that shows in ``frame`` ``(3, H, W)``."""
    if min(frame.shape[1:]) < _LEAST_BLOCKS * _BLOCK:
        return 0.0
    luma = frame.mean(0)
    blockiness = min(_blockiness(luma), _blockiness(luma.T)) - _UNSEEN_BLOCKINESS
    return min(_NOISE_PER_BLOCKINESS * max(blockiness, 0), _MOST_NOISE)


def stopband_noise(video: Tensor, kernel: Tensor, white_noise: float) -> float:
    """From the power in ``video`` at frequencies that its blur, ``kernel``, has removed.

    This also sees codecs that smooth their blocks away, as H.264 does.
    """
    if (spectrum := spectrum_for(video, kernel)) is None:
        return 0.0
    radius, power = spectrum.radius, spectrum.power
    gain = spectrum.gain(mean_kernel(kernel).detach().cpu().float())
    passed, scene = gain / radius.square(), gain * radius**SCENE_SLOPE
    # Codecs err most at low frequencies, so the lowest stopped ones count most.
    stopband = ((1 + passed / _STOPPED) * radius) ** -4
    rim = passed.square() / (_BARELY_PASSED + passed) ** 4
    # No kernel stops all of the scene. How much leaks is extrapolated from the stopband's rim.
    leak = scene * (rim @ (power / scene) / rim.sum())
    variance = 3 * stopband @ (power - _LEAK_MARGIN * leak) / stopband.sum()  # 3: luma is a mean
    excess = variance.relu().sqrt().item() - _WHITE_MARGIN * white_noise
    return min(_NOISE_PER_EXCESS * max(excess, 0), _MOST_NOISE)
