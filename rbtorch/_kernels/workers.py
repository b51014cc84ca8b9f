"""Spreads independent matrices over the cores, because LAPACK threads poorly within one."""

import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

from rbtorch._kernels.memory import empty

T = TypeVar("T")

_LEAST_WORK = 500_000  # multiplications below which waking the workers costs more than it saves
_CHUNK_ENTRIES = 1 << 17  # about what a core's cache holds
_LARGE_FRAME = 1 << 15
_pool_lock = threading.Lock()


@lru_cache(maxsize=2)
def _pool(size: int, process: int) -> ThreadPoolExecutor:
    """Single-threaded workers. ``process`` is in the key because threads do not survive a fork."""
    all_started = threading.Barrier(size)

    def use_one_thread(_: int) -> None:
        torch.get_num_threads()  # torch's lazy set-up would otherwise undo the next line
        torch.set_num_threads(1)
        all_started.wait()

    pool = ThreadPoolExecutor(size, thread_name_prefix="rbtorch")
    list(pool.map(use_one_thread, range(size)))
    # set_num_threads also sets what new threads start with. Put that back from a spare thread.
    spare = threading.Thread(target=torch.set_num_threads, args=(size,))
    spare.start()
    spare.join()
    return pool


def has_large_frames(x: Tensor) -> bool:
    """Whether to take ``(*, m, n)`` in pieces on the workers, so that temporaries stay in cache."""
    large = x.shape[-2] * x.shape[-1] >= _LARGE_FRAME
    return large and x.is_cpu and not torch.compiler.is_compiling()


def for_each(task: Callable[[T], object], items: Iterable[T]) -> None:
    """Run ``task`` on every item, on as many workers as the caller has torch threads."""
    items, threads = list(items), torch.get_num_threads()
    inference = torch.is_inference_mode_enabled()

    def run(item: T) -> None:
        with torch.inference_mode(inference), torch.no_grad():
            task(item)

    if threads == 1 or len(items) <= max(1, threads // 4):
        for item in items:
            run(item)
        return
    with _pool_lock:
        pool = _pool(threads, os.getpid())
    list(pool.map(run, items))


def _room_for(count: int, part: Tensor) -> Tensor:
    """Keeps LAPACK's column-major order, since a transposing copy is slow."""
    if part.ndim > 2 and part.stride(-2) == 1 and part.stride(-1) > 1:
        return _room_for(count, part.mT).mT
    return empty((count, *part.shape[1:]), part.dtype, part.device)


def map_matrices(function: Callable[..., Sequence[Tensor]], *stacks: Tensor) -> tuple[Tensor, ...]:
    """``function(*stacks)``, computed in chunks along the batch. Not differentiable.

    The first stack has shape ``(*batch, m, n)``; the others and the results start with ``batch``.
    """
    *batch, m, n = stacks[0].shape
    count = stacks[0].shape[:-2].numel()
    flat = [stack.detach().reshape(count, *stack.shape[len(batch) :]) for stack in stacks]
    results: list[Tensor] = []
    if not stacks[0].is_cpu or count * m * n * min(m, n) < _LEAST_WORK:
        results.extend(function(*flat))
    else:
        step = max(1, min(_CHUNK_ENTRIES // (m * n), count // torch.get_num_threads()))
        lock = threading.Lock()

        def compute(start: int) -> None:
            parts = function(*(stack[start : start + step] for stack in flat))
            with lock:
                if not results:
                    results.extend(_room_for(count, part) for part in parts)
            for result, part in zip(results, parts):
                result[start : start + step] = part

        for_each(compute, range(0, count, step))
    # detach: autograd forbids in-place changes to views that a custom function returns.
    return tuple(result.reshape((*batch, *result.shape[1:])).detach() for result in results)
