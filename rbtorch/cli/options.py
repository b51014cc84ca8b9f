"""Pieces that the commands share. Importing this module does not import torch."""

import argparse
import math
import os
import re
import textwrap
from collections.abc import Callable, Iterable
from enum import Enum
from typing import Any, TypeAlias, TypeVar

from rbtorch._common.files import StrPath, is_taken, names_a_folder

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
PLOT_SUFFIXES = ".png", ".jpg", ".jpeg", ".pdf", ".svg"
_Number = TypeVar("_Number", int, float)
# Control characters, and those that reverse the text after them.
_UNPRINTABLE = re.compile("[\\x00-\\x1f\\x7f-\\x9f\\u2028-\\u202e\\u2066-\\u2069]")


class Dash(Enum):
    """An argument that was given as ``-``. ``main`` opens the pipe, once all have been parsed."""

    INPUT = "standard input"
    OUTPUT = "standard output"


def input_or_pipe(text: str) -> str | Dash:
    return Dash.INPUT if text == "-" else text


def output_or_pipe(text: str) -> str | Dash:
    return Dash.OUTPUT if text == "-" else text


def printable(text: object) -> str:
    """With escapes for what a terminal would act on; a file's name may hold anything."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], str(text))


def say_wrote(*paths: object) -> None:
    *others, last = map(printable, paths)
    print("wrote", *([", ".join(others), "and"] if others else []), last)


def add_command(
    subparsers: Subparsers, name: str, summary: str, example: str
) -> argparse.ArgumentParser:
    """Add a command whose help ends with ``example``: whole command lines, one a line."""
    return subparsers.add_parser(
        name,
        help=summary,
        description=textwrap.fill(summary, 79),
        epilog="example:\n" + textwrap.indent(example, "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )


def add_force(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--force", action="store_true", help="replace an output that exists")


def add_source(parser: argparse.ArgumentParser, name: str = "source") -> None:
    parser.add_argument(
        name,
        metavar="IN",
        type=input_or_pipe,
        help="a video, a picture, a folder of them, or - for a pipe",
    )


def add_target(parser: argparse.ArgumentParser, name: str = "target") -> None:
    parser.add_argument(
        name,
        metavar="OUT",
        type=output_or_pipe,
        help="a video, a folder if it has no suffix, or - for a pipe",
    )


def add_in_and_out(parser: argparse.ArgumentParser) -> None:
    add_source(parser)
    add_target(parser)
    add_encoding(parser)
    add_force(parser)
    add_device(parser)


def add_encoding(parser: argparse.ArgumentParser) -> None:
    """The options of every command that writes video; :func:`writer_options` reads them."""
    group = parser.add_argument_group("the video that is written")
    group.add_argument(
        "--codec",
        choices=("h264", "vp9", "prores", "ffv1"),
        help="prores, in .mov, is for editing; ffv1, in .mkv, is lossless "
        "(default: by the suffix). A pipe is Y4M, or with h264 or ffv1, Matroska with sound",
    )
    group.add_argument(
        "--crf",
        metavar="N",
        type=_number(int, "a whole number from 0 to 51", lambda value: 0 <= value <= 51),
        help="the quality of H.264 and VP9, from 0 (best) to 51 (default: 12)",
    )
    group.add_argument(
        "--chroma",
        choices=("420", "422", "444"),
        help="how finely colour is sampled; 420 plays everywhere (default: as the input)",
    )


def writer_options(arguments: argparse.Namespace, *targets: StrPath) -> dict[str, Any]:
    """The keywords of a writer. A flag that would do nothing is refused."""
    from rbtorch.video._formats import output_format

    formats = [output_format(target, arguments.codec) for target in targets]
    applies = {
        "codec": True,
        "crf": any(format.has_crf for format in formats),
        "chroma": any(format.has_chroma for format in formats),
    }
    given = {name: value for name in applies if (value := getattr(arguments, name)) is not None}
    for name in given:
        if not applies[name]:
            raise ValueError(f"--{name} does not apply to {targets[0]}, which is {formats[0].name}")
    return given | {"overwrite": arguments.force}


def require_frames_that_fit(arguments: argparse.Namespace, *targets: StrPath) -> None:
    """Before the work; the writer would refuse only at a picture's second frame."""
    from rbtorch import video
    from rbtorch._common.pipes import Pipe
    from rbtorch.video._formats import output_format

    pictures = [x for x in targets if not (output_format(x).codec or names_a_folder(x))]
    if not pictures or isinstance(arguments.source, Pipe):
        return
    start, count = getattr(arguments, "start", 0), getattr(arguments, "count", None)
    if len(video.read(arguments.source, start, min(2, count or 2)).frames) > 1:
        others = "none, or --count 1" if "count" in arguments else "or none"
        raise ValueError(f"{pictures[0]} holds one frame; use a video suffix, {others}")


def add_job(parser: argparse.ArgumentParser) -> None:
    """The options of ``run_job``, beside those of :func:`add_in_and_out`."""
    parser.add_argument(
        "--keep-names",
        action="store_true",
        help="from folder to folder, keep each picture's name and format; "
        "photographs of mixed sizes always do",
    )
    job = parser.add_argument_group("previews and long jobs")
    job.add_argument(
        "--start", metavar="N", type=non_negative_int, default=0, help="skip this many frames"
    )
    job.add_argument("--count", metavar="N", type=positive_int, help="take at most this many")
    job.add_argument(
        "--side-by-side", action="store_true", help="write the input to the left of the result"
    )
    job.add_argument("--resume", action="store_true", help="continue a run that was stopped")


def require_a_choice_to_resume(
    arguments: argparse.Namespace, progress: StrPath, outputs: Iterable[StrPath]
) -> None:
    """For when a stopped run left ``progress``. Plain advice to force would throw that away."""
    taken = next(filter(is_taken, outputs), None)
    if not arguments.force and taken is not None:
        raise FileExistsError(
            f"{progress} and {taken} exist; continue with --resume --force, which replaces "
            f"{os.path.basename(taken) or taken}, or restart with --force alone"
        )
    if not (arguments.force or arguments.resume):
        raise FileExistsError(f"{progress} exists; continue with --resume or restart with --force")


def add_device(parser: argparse.ArgumentParser) -> None:
    """Add ``--device``, whose value is the name of a torch device that works."""
    parser.add_argument(
        "--device",
        type=_usable_device,
        default="cpu",
        help="where to compute, such as cpu or cuda:0 (default: cpu)",
    )


def _usable_device(name: str) -> str:
    if name == "cpu":
        return name
    import torch

    from rbtorch._common.distributed import local_device

    try:
        device = local_device(name)  # under torchrun, plain cuda would open the first GPU
    except RuntimeError:
        raise argparse.ArgumentTypeError(f"{name!r} is not a device; try cpu or cuda") from None
    try:
        torch.zeros(1, device=device).item()
    except Exception:  # each backend has its own way of being absent
        raise argparse.ArgumentTypeError(f"{name!r} is not available on this machine") from None
    return name


def _number(
    convert: Callable[[str], _Number], expected: str, holds: Callable[[_Number], bool]
) -> Callable[[str], _Number]:
    def parse(text: str) -> _Number:
        try:
            value = convert(text)
            if math.isfinite(value) and holds(value):
                return value
        except (ValueError, OverflowError):
            pass
        raise argparse.ArgumentTypeError(f"expected {expected}, got {text!r}")

    return parse


positive_int = _number(int, "a whole number above 0", lambda value: value > 0)
non_negative_int = _number(int, "a whole number, 0 or more", lambda value: value >= 0)
positive_float = _number(float, "a number above 0", lambda value: value > 0)
non_negative_float = _number(float, "a number, 0 or more", lambda value: value >= 0)
