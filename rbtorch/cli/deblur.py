"""``rbtorch blur`` and ``rbtorch deblur``."""

import argparse
import os
from typing import Any

from rbtorch._files import check_output
from rbtorch.cli.options import (
    Subparsers,
    add_command,
    add_device,
    add_force,
    non_negative_float,
    non_negative_int,
)

_SPEC = (
    "gaussian:SIGMA, motion:LENGTH[,ANGLE], disk:RADIUS, temporal:FRAMES, "
    "or a kernel as .npy or an image"
)


def _add_in_and_out(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="IN", help="a video or a folder of frames")
    parser.add_argument("target", metavar="OUT", help="a video, or a folder if it has no suffix")
    add_force(parser)
    add_device(parser)


def register(subparsers: Subparsers) -> None:
    parser = add_command(
        subparsers,
        "blur",
        "blur a video and add noise, to make a training or test pair",
        "rbtorch blur sharp.mp4 blurred.mp4 --blur motion:15,30 --noise 0.01",
    )
    parser.add_argument("--blur", metavar="SPEC", required=True, help=_SPEC)
    parser.add_argument(
        "--noise",
        metavar="SIGMA",
        type=_noise,
        default=0.0,
        help="the noise's standard deviation on the scale 0 to 1 (default: 0)",
    )
    parser.add_argument(
        "--seed", metavar="N", type=non_negative_int, default=0, help="of the noise"
    )
    _add_in_and_out(parser)
    parser.set_defaults(run=_blur)

    parser = add_command(
        subparsers,
        "deblur",
        "remove one uniform blur from a video, by a fitted filter or a known blur",
        "rbtorch deblur blurred.mp4 restored.mp4 --filter lens.safetensors\n"
        "rbtorch deblur blurred.mp4 restored.mp4 --blur gaussian:2",
    )
    how = parser.add_mutually_exclusive_group(required=True)
    how.add_argument("--filter", metavar="FILTER", help="a file from fit or finetune")
    how.add_argument("--blur", metavar="SPEC", help=_SPEC)
    parser.add_argument(
        "--noise",
        metavar="SIGMA",
        type=_noise,
        help="the noise to assume; more smooths more (default: the filter's, or estimated)",
    )
    _add_in_and_out(parser)
    parser.set_defaults(run=_deblur)


def _noise(text: str) -> float:
    if (value := non_negative_float(text)) > 1:
        raise argparse.ArgumentTypeError(f"the scale is 0 to 1 (divide by 255), found {text!r}")
    return value


def _transform(arguments: argparse.Namespace, setting: str, function: Any) -> None:
    from rbtorch import video

    also_read = [setting] if os.path.exists(setting) else []
    check_output(arguments.target, overwrite=arguments.force, inputs=[arguments.source, *also_read])
    video.transform(
        arguments.source, arguments.target, function, overwrite=arguments.force, progress=True
    )
    print(f"wrote {arguments.target}")


def _blur(arguments: argparse.Namespace) -> None:
    from rbtorch import deblur

    blur = deblur.Blur.from_spec(arguments.blur)

    def blurred(chunks: Any) -> Any:
        moved = (chunk.to(arguments.device) for chunk in chunks)
        return deblur.blur_stream(moved, blur, noise=arguments.noise, seed=arguments.seed)

    _transform(arguments, arguments.blur, blurred)


def _deblur(arguments: argparse.Namespace) -> None:
    from rbtorch import deblur

    known_blur = arguments.filter is None
    model = deblur.Deblurrer(arguments.blur) if known_blur else deblur.load(arguments.filter)
    if arguments.noise is not None:
        if not isinstance(model, deblur.Deblurrer):
            raise ValueError(f"--noise does not apply to {arguments.filter}, a paper filter")
        model.noise = arguments.noise
    _transform(arguments, arguments.blur or arguments.filter, model.to(arguments.device).stream)
