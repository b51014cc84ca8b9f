"""Joining the other processes under ``torchrun``."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import distributed


def is_main_process() -> bool:
    """Whether this process is the one that writes and prints."""
    if distributed.is_available() and distributed.is_initialized():
        return distributed.get_rank() == 0
    return os.environ.get("RANK", "0") == "0"


def own_device(name: str) -> torch.device:
    """Plain ``cuda`` means each process's own GPU."""
    return torch.device(f"cuda:{os.environ.get('LOCAL_RANK', 0)}" if name == "cuda" else name)


@contextmanager
def process_group(device: torch.device) -> Iterator[tuple[int, int]]:
    """Yield the rank and the number of processes. A group that the caller made is left open."""
    if distributed.is_available() and distributed.is_initialized():
        yield distributed.get_rank(), distributed.get_world_size()
    elif int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield 0, 1
    else:
        distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
        try:
            yield distributed.get_rank(), distributed.get_world_size()
        finally:
            distributed.destroy_process_group()


def agreed(value: float, device: torch.device) -> float:
    """The first process's ``value``: clocks differ, and all must stop at the same step."""
    if not (distributed.is_available() and distributed.is_initialized()):
        return value
    shared = torch.tensor(value, dtype=torch.float64, device=device)
    distributed.broadcast(shared, 0)
    return shared.item()
