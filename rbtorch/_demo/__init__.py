"""The paper's three algorithms, and both deblurring filters, on an excerpt of one clip."""

from rbtorch._demo.experiments import run_demo

__all__ = ["run_demo"]
