"""The tuned routes: a function that only each one calls, and an operation that takes it."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

from rbtorch import linalg as la


class Route(NamedTuple):
    marker: str
    operation: Callable


ROUTES = {
    "workers": Route("_kernels.workers:_pool", la.svdvals),
    "colour by frames": Route("color:for_each", lambda A: A),
    "tubes in blocks": Route("_kernels.tubes:_in_blocks", la.dft),
    "real product": Route("_kernels.backend:real_product", lambda A: A @ A.mH),
    "gram matrix": Route("_kernels.leading:_by_gram", lambda A: la.low_rank(A, 1)),
}


def watch(monkeypatch, route):
    """A list that grows each time the route runs, which it then does on any processor."""
    path, _, name = ROUTES[route].marker.partition(":")
    module, calls = import_module(f"rbtorch.{path}"), []
    original = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: calls.append(None) or original(*args))
    monkeypatch.setattr("rbtorch._kernels.backend.has_fast_real_product", lambda: True)
    return calls
