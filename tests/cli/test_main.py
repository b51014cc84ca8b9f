import os
import signal
import subprocess
import sys
import warnings

import pytest

from rbtorch import __version__
from rbtorch.cli import main


def run_with(monkeypatch, body):
    """Runs a command whose work is ``body``."""
    monkeypatch.setattr("rbtorch.video.compare", lambda *_, **__: body())
    return main(["compare", "a", "b"])


def raising(error):
    def body():
        raise error

    return body


@pytest.mark.parametrize(("flag", "text"), [("--help", "compare"), ("--version", __version__)])
def test_help_and_version_do_not_import_torch(flag, text):
    command = [sys.executable, "-X", "importtime", "-m", "rbtorch", flag]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert text in result.stdout
    assert "argparse" in imported and not imported & {"torch", "av", "numpy"}


def test_the_help_of_every_command_has_an_example(capsys):
    main(["no-such-command"])
    choices = capsys.readouterr().err.split("choose from ")[1].split(")")[0]
    for name in choices.replace("'", "").split(", "):
        assert main([name, "--help"]) == 0
        assert f"rbtorch {name}" in capsys.readouterr().out.split("example:")[1]


@pytest.mark.parametrize(
    ("error", "status", "line"),
    [
        (ValueError("two\nlines"), 1, "error: two lines"),
        (TypeError("wrong kind"), 1, "error: wrong kind"),
        (
            OSError(28, "No space left on device", "a.mp4"),
            1,
            "error: a.mp4: No space left on device",
        ),
        (MemoryError(), 1, "error: out of memory"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failure_is_one_line_and_a_status(monkeypatch, capsys, error, status, line):
    assert run_with(monkeypatch, raising(error)) == status
    assert capsys.readouterr() == ("", line + "\n")


def test_a_bug_keeps_its_traceback(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        run_with(monkeypatch, lambda: 1 / 0)


def test_a_warning_is_one_line(monkeypatch, capsys):
    def body():
        warnings.warn("mind the gap", stacklevel=1)
        raise KeyboardInterrupt

    run_with(monkeypatch, body)
    assert capsys.readouterr().err == "warning: mind the gap\ninterrupted\n"


def test_termination_unwinds_and_restores_the_handler(monkeypatch):
    before = signal.getsignal(signal.SIGTERM)
    assert run_with(monkeypatch, lambda: os.kill(os.getpid(), signal.SIGTERM)) == 143
    assert signal.getsignal(signal.SIGTERM) == before


@pytest.mark.parametrize(
    ("device", "cause"),
    [("gpu", "not a device"), ("cuda:99", "not available"), ("meta", "not available")],
)
def test_a_bad_device_is_one_line(capsys, device, cause):
    assert main(["compare", "a", "b", "--device", device]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert device in line and cause in line
