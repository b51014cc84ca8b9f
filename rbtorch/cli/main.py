"""Builds the parser, runs one command, and reports what goes wrong in one line."""

import argparse
import dis
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stdout
from functools import cache, partial
from importlib import import_module
from typing import NoReturn

from rbtorch import __version__
from rbtorch._common.pipes import StandardOutput, standard_input
from rbtorch.cli.options import Dash, printable

# Modules of this package, each with register(subparsers), in the order --help lists them.
COMMAND_MODULES = ("demo", "compare", "deblur", "denoise", "fit", "compress", "recover")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {printable(message)} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="rbtorch",
        description="Colour video as reduced biquaternion tensors. An input is a video, a picture "
        "or a folder of them; an output with no suffix is a folder of PNG frames, and - is a pipe.",
        epilog="'rbtorch COMMAND --help' shows the options of a command and an example.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"rbtorch {__version__}")
    parser.set_defaults(too_large="use smaller frames")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMAND_MODULES:
        import_module(f"rbtorch.cli.{name}").register(subparsers)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line and return its exit status."""
    words = [_shield_dash(str(word)) for word in (sys.argv[1:] if argv is None else argv)]
    arguments = argparse.Namespace(too_large="")
    for stream in (sys.stdout, sys.stderr):  # a console may lack a character of a name, or ×
        if isinstance(stream, io.TextIOWrapper) and stream.errors in ("strict", "surrogateescape"):
            stream.reconfigure(errors="backslashreplace")
    try:
        arguments = build_parser().parse_args(words or ["--help"])
        if argv is None:  # the process is ours, not a caller's
            from rbtorch._kernels.backend import keep_freed_memory

            keep_freed_memory()
        with warnings.catch_warnings(), _termination_as_exit():
            warnings.simplefilter("always", UserWarning)
            once = cache(partial(_report, "warning"))
            warnings.showwarning = lambda message, *_, **__: once(str(message))
            with _pipes(arguments):
                return arguments.run(arguments) or 0
    except SystemExit as stop:  # --help, a usage error or SIGTERM
        return int(stop.code or 0)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        if _is_out_of_memory(error):
            _report("error", f"out of memory; {arguments.too_large}")
        elif isinstance(error, OSError) or _is_a_refusal(error):
            _report("error", _describe(error))
        else:
            raise
        return 1


@contextmanager
def _pipes(arguments: argparse.Namespace) -> Iterator[None]:
    """Put a pipe in the place of each ``-``. Text then keeps out of a video on standard output."""
    with ExitStack() as stack:
        for dash in (Dash.OUTPUT, Dash.INPUT):  # the input last, since it may have to be saved
            names = [name for name, value in vars(arguments).items() if value is dash]
            if len(names) > 1:
                raise ValueError(f"only one argument can be - for {dash.value}")
            if names and dash is Dash.OUTPUT:
                setattr(arguments, names[0], StandardOutput())
                stack.enter_context(redirect_stdout(sys.stderr))
            elif names:
                setattr(arguments, names[0], stack.enter_context(standard_input()))
        yield


def _is_out_of_memory(error: Exception) -> bool:
    """Torch's allocators and OpenCV's have only their words to tell it by."""
    words = (
        "can't allocate memory",
        "not enough memory",
        "out of memory",
        "Insufficient memory",
        "bad_alloc",
    )
    return isinstance(error, MemoryError) or (
        not isinstance(error, ValueError | OSError) and any(w in str(error) for w in words)
    )


def _is_a_refusal(error: Exception) -> bool:
    """A ValueError from one of our own ``raise`` statements. Any other is a bug."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or not isinstance(error, ValueError):
        return False
    is_ours = last.tb_frame.f_globals.get("__name__", "").startswith("rbtorch.")
    return is_ours and dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


def _shield_dash(word: str) -> str:
    """Spell a file name that starts with a dash so that argparse takes it for no option."""
    if not word.startswith("-") or word.startswith("--") or len(word) <= 2 or "=" in word:
        return word
    has_suffix = os.path.splitext(word)[1][1:2].isalpha()
    return os.path.join(os.curdir, word) if has_suffix or os.path.exists(word) else word


@contextmanager
def _termination_as_exit() -> Iterator[None]:
    """Let ``kill`` and a hang-up unwind the stack as Ctrl-C does, removing partial outputs."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    previous = {
        number: signal.signal(number, lambda number, _: sys.exit(128 + number))
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN  # as under nohup
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or repr(error)


def _report(kind: str, message: object) -> None:
    print(f"{kind}:", printable(str(message).replace("\n", " ")), file=sys.stderr)
