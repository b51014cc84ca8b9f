"""The paper's three algorithms, and the default filter, on an excerpt of one clip."""

from rbtorch._demo.experiments import run_demo

__all__ = ["run_demo"]
