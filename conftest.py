"""Set-up shared by the tests and the docstring examples."""

import gc
import os

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    os.environ |= {"OMP_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}

import pytest
import torch
from threadpoolctl import threadpool_limits

import rbtorch

gc.set_threshold(50_000)  # tracing makes so many objects that collection is a fifth of its time


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def tuned_on_two_threads():
    # Not torch.set_num_threads, after which torch's own batched LU can fail.
    torch.get_num_threads()
    with threadpool_limits(2, "openmp"), rbtorch.set_tuned_routes(True):
        yield


@pytest.fixture(autouse=True)
def _doctest_setting(request, doctest_namespace):
    if isinstance(request.node, pytest.DoctestItem):
        doctest_namespace.update(rb=rbtorch, torch=torch)
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
