"""The ``rbtorch`` command: argument parsing and printing, nothing else."""

from rbtorch.cli.main import main

__all__ = ["main"]
