"""What ``rbtorch deblur`` says, and saves, of the blur that it found."""

import argparse
import io
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

import rbtorch as rb
from rbtorch._common.files import atomic_output, check_output
from rbtorch._common.pipes import Pipe
from rbtorch.cli._job.photographs import output_names
from rbtorch.cli.options import PLOT_SUFFIXES, say_wrote

_SUFFIXES = {"--save-kernel": (".npy", ".csv"), "--plot": PLOT_SUFFIXES}
_BUSY = 0.9  # the quantile of a frame's streaks that is reported, so that one moving thing counts
_PATH_SHARE, _MOSTLY = 0.8, 0.9  # shares of a kernel's sum, and of a change


def _length(points: Tensor) -> Tensor:
    return torch.cdist(points, points).amax((-2, -1))


def _shake_length(kernels: Tensor) -> Tensor:
    """The median of those cells that are blurred at all."""
    lengths = kernels.new_zeros(len(kernels))
    for cell, kernel in enumerate(kernels):
        taps = kernel.flatten().sort(descending=True).values
        strong = (kernel >= taps[(taps.cumsum(0) < _PATH_SHARE).sum()]).nonzero().float()
        lengths[cell] = _length(strong[:: 1 + len(strong) // 1000])
    return lengths[lengths > 0].median().nan_to_num()


def findings(analysis: rb.deblur.Analysis, frames: slice) -> Tensor:
    """For each frame: its exposure, its blur's length, and its mean confidence."""
    blur = analysis.blur
    assert isinstance(blur, rb.deblur.PathBlur)
    paths = blur.paths[frames, :, :, ::4, ::4].float().cpu().flatten(3).permute(0, 3, 1, 2)
    lengths = _length(paths).quantile(_BUSY, 1)
    if blur.kernels is not None:
        kernels = blur.kernels[frames].cpu().flatten(1, 2)
        lengths = lengths + torch.stack([*map(_shake_length, kernels)])
    fields = *analysis.exposure, analysis.confidence.mean((1, 2, 3))
    *exposure, confidence = (field[frames].float().cpu() for field in fields)
    return torch.stack([*exposure, lengths, confidence], 1)


def describe(found: Tensor, arguments: argparse.Namespace) -> str:
    shutter, defocus, disk_share, noise, lengths, confidence = found.T

    def share(values: Tensor) -> str:
        count = int(values.count_nonzero())
        return "" if count == len(values) else f", in {count} of {len(values)} frames"

    lines = ["motion blur: none found"]
    if lengths.any():
        length = lengths[lengths > 0].median()
        size = f"about {length:.0f} pixels" if length >= 1.5 else "under 2 pixels"
        lines = [f"motion blur: {size} long{share(lengths)}"]
    if arguments.shutter is not None:
        lines.append(f"shutter: {arguments.shutter:g} of a frame, as given")
    elif shutter.any():
        usual = shutter[shutter > 0].median()
        lines.append(f"shutter: {usual:.2f} of a frame ({360 * usual:.0f} degrees){share(shutter)}")
    if defocus.any():
        width, is_disk = defocus[defocus > 0].median(), disk_share[defocus > 0].mean() > 0.5
        spec = f"disk:{2 * width:.1f}" if is_disk else f"gaussian:{width:.1f}"
        lines.append(f"defocus: like {spec}{share(defocus)}")
    else:
        lines.append(
            "defocus: " + ("not looked for" if arguments.defocus is False else "none found")
        )
    lines.append(f"noise: {noise.median():.4f}")
    kept = confidence[lengths + defocus > 0]
    if not len(kept):
        flags = "--blur SPEC --insist" + ", or --shutter" * (len(found) > 1)
        lines.append(
            f"the frames are left as they were, as no blur was found; to name one: {flags}"
        )
    elif kept.mean() < _MOSTLY:
        what = "the frames are left as they were"
        what = f"{1 - kept.mean():.0%} of the picture is left as it was" if kept.any() else what
        lines.append(f"{what}, as that blur does not explain it; --insist removes it anyway")
    return "\n".join(lines)


class FirstFrameFiles:
    """The files of ``--save-kernel`` and ``--plot``, which are checked before the work."""

    def __init__(
        self, arguments: argparse.Namespace, model: rb.deblur.Filter, inputs: list[str]
    ) -> None:
        given = {"--save-kernel": arguments.save_kernel, "--plot": arguments.plot}
        self.paths = {flag: Path(name) for flag, name in given.items() if name is not None}
        self.arguments, self.model, self.contents = arguments, model, dict[str, bytes]()
        self.replaces = arguments.force or arguments.resume
        for flag, path in self.paths.items():
            if not isinstance(model, rb.deblur.BlindDeblurrer):
                raise ValueError(f"{flag} does not apply to a blur that is given")
            if path.suffix.lower() not in _SUFFIXES[flag]:
                raise ValueError(f"{flag} writes {' or '.join(_SUFFIXES[flag])}, got {path}")
            if output_names(arguments.source, arguments.target):
                raise ValueError(f"{flag} needs one photograph or one clip, not several")
            target = arguments.target
            if not isinstance(target, Pipe) and path.resolve().is_relative_to(
                Path(target).resolve()
            ):
                raise ValueError(f"{flag} must name a file apart from the output, got {path}")
            check_output(path, overwrite=self.replaces, inputs=[arguments.source, *inputs])

    def note(self, video: Tensor, analysis: rb.deblur.Analysis, frame: int) -> None:
        """Only the first call counts."""
        for flag, path in {} if self.contents else self.paths.items():
            buffer, kind, blur = io.BytesIO(), path.suffix.lower()[1:], analysis.blur
            assert isinstance(blur, rb.deblur.PathBlur)
            kernel = blur.kernel_at(frame, blur.size[0] // 2, blur.size[1] // 2)
            taps = kernel.cpu().clamp(min=0).numpy().round(7)
            if flag == "--plot":
                rb.display.plot_analysis(video, analysis, frame=frame).savefig(buffer, format=kind)
            elif kind == "npy":
                np.save(buffer, taps)
            else:
                np.savetxt(buffer, taps, "%.7g", ",")
            self.contents[flag] = buffer.getvalue()

    def write(self) -> None:
        arguments, model = self.arguments, self.model
        if self.paths and arguments.resume and not isinstance(arguments.source, Pipe):
            assert isinstance(model, rb.deblur.BlindDeblurrer)  # its first frame was in another run
            video = rb.video.read(arguments.source, arguments.start, model.context).frames
            self.contents.clear()
            with torch.no_grad():
                self.note(video, model.analyse(video), 0)
        for flag, content in self.contents.items():
            with atomic_output(self.paths[flag], overwrite=self.replaces) as partial:
                Path(partial).write_bytes(content)
            say_wrote(self.paths[flag])
