"""Real processes for the tests that need them."""

import os
import socket
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent


def start(*arguments, threads=1):
    """Python on one thread, so that a run repeats exactly and two can share the machine."""
    environment = {**os.environ, "OMP_NUM_THREADS": f"{threads}"}
    if sys.platform == "linux":
        environment["GLOO_SOCKET_IFNAME"] = "lo"
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, cwd=ROOT, env=environment, text=True, **pipes)


def finish(process):
    output = process.communicate(timeout=240)[0]
    assert process.returncode == 0, output
    return output


def torchrun(module, *arguments):
    """Two processes on loopback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    where = "--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={port}"
    return finish(start("-m", "torch.distributed.run", *where, "-m", module, *arguments))
