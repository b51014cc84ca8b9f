"""Pieces that the commands share. Importing this module does not import torch."""

import argparse
import math
import textwrap
from collections.abc import Callable
from typing import TypeAlias, TypeVar

Subparsers: TypeAlias = "argparse._SubParsersAction[argparse.ArgumentParser]"
_Number = TypeVar("_Number", int, float)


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

    try:
        device = torch.device(name)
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
