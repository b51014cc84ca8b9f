import io
import signal
import subprocess
import sys
import warnings
from contextlib import redirect_stdout

import pytest
import torch

import rbtorch as rb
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
        (
            OSError(28, "No space left on device", "a.mp4"),
            1,
            "error: a.mp4: No space left on device",
        ),
        (MemoryError(), 1, "error: out of memory; use smaller frames"),
        (KeyboardInterrupt(), 130, "interrupted"),
    ],
)
def test_a_failure_is_one_line_and_a_status(monkeypatch, capsys, error, status, line):
    assert run_with(monkeypatch, raising(error)) == status
    assert capsys.readouterr() == ("", line + "\n")


def test_torch_running_out_of_memory_is_one_line(monkeypatch, capsys):
    assert run_with(monkeypatch, lambda: torch.empty(1 << 60, dtype=torch.uint8)) == 1
    assert capsys.readouterr().err == "error: out of memory; use smaller frames\n"


def test_our_own_refusal_is_one_line(monkeypatch, capsys):
    assert run_with(monkeypatch, lambda: rb.linalg.norm(rb.zeros(2, 2), "two\nlines")) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1


@pytest.mark.parametrize(
    ("bug", "error"),
    [
        (lambda: 1 / 0, ZeroDivisionError),
        (lambda: int("x"), ValueError),
        (lambda: rb.video.read(), TypeError),
    ],
)
def test_a_bug_keeps_its_traceback(monkeypatch, bug, error):
    with pytest.raises(error):
        run_with(monkeypatch, bug)


def test_a_console_that_lacks_a_character_does_not_fail_a_finished_job(tmp_path):
    rb.video.write(tmp_path / "in.png", torch.rand(1, 3, 8, 8))
    command = "blur", tmp_path / "in.png", tmp_path / "写真.png", "--blur", "disk:1"
    console = io.TextIOWrapper(io.BytesIO(), "cp1252")
    with redirect_stdout(console):
        assert main(command) == 0
    console.seek(0)
    assert console.read().endswith("\\u5199\\u771f.png\n")


def test_a_warning_is_one_line(monkeypatch, capsys):
    def body():
        warnings.warn("mind the gap", stacklevel=1)
        raise KeyboardInterrupt

    run_with(monkeypatch, body)
    assert capsys.readouterr().err == "warning: mind the gap\ninterrupted\n"


@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_termination_unwinds_and_restores_the_handler(monkeypatch, name):
    if (number := getattr(signal, name, None)) is None:
        pytest.skip(f"needs {name}")
    before = signal.signal(number, signal.SIG_DFL)  # nohup would have it ignored
    assert run_with(monkeypatch, lambda: signal.raise_signal(number)) == 128 + number
    assert signal.signal(number, before) == signal.SIG_DFL


@pytest.mark.parametrize(
    ("device", "cause"),
    [("gpu", "not a device"), ("cuda:99", "not available"), ("meta", "not available")],
)
def test_a_bad_device_is_one_line(capsys, device, cause):
    assert main(["compare", "a", "b", "--device", device]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert device in line and cause in line
