"""Builds the parser, runs one command, and reports what goes wrong in one line."""

import argparse
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import NoReturn

from rbtorch import __version__

# Modules of this package, each with register(subparsers), in the order --help lists them.
COMMAND_MODULES = ("demo", "compare", "deblur", "fit", "compress", "recover")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rbtorch",
        description="Colour video as reduced biquaternion tensors. Any input is a video file or "
        "a folder of frames; an output with no suffix is a folder of PNG frames.",
        epilog="'rbtorch COMMAND --help' shows the options of a command and an example.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rbtorch {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        import_module(f"rbtorch.cli.{name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    words = [_shield_dash(str(word)) for word in (sys.argv[1:] if argv is None else argv)]
    try:
        arguments = build_parser().parse_args(words or ["--help"])
        if argv is None:  # the process is ours, not a caller's
            from rbtorch._kernels.backend import keep_freed_memory

            keep_freed_memory()
        with warnings.catch_warnings(), _termination_as_exit():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _report("warning", message)
            return arguments.run(arguments) or 0
    except SystemExit as stop:  # --help, a usage error or SIGTERM
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except (ValueError, TypeError, OSError, MemoryError) as error:
        _report("error", _describe(error))
        return 1


def _shield_dash(word: str) -> str:
    """Spell a file name that starts with a dash so that argparse takes it for no option."""
    if not word.startswith("-") or word.startswith("--") or len(word) <= 2 or "=" in word:
        return word
    has_suffix = os.path.splitext(word)[1][1:2].isalpha()
    return os.path.join(os.curdir, word) if has_suffix or os.path.exists(word) else word


@contextmanager
def _termination_as_exit() -> Iterator[None]:
    """Let ``kill`` unwind the stack as Ctrl-C does, so that partial outputs are removed."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or ("out of memory" if isinstance(error, MemoryError) else repr(error))


def _report(kind: str, message: object) -> None:
    print(f"{kind}:", " ".join(str(message).splitlines()), file=sys.stderr)
