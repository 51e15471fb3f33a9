"""Runs work on torch's own OpenMP threads.

Those threads spin for a while after each of torch's operations, so threads of our own would compete
with them for the cores. Numba's thread pool would also kill any forked child process that uses it.
"""

import ctypes
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, TypeVar

import torch

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


@cache
def _runtime() -> tuple[Any, Any] | None:
    """The calls that start and end a parallel region, if torch's libraries have them."""
    try:
        library = ctypes.CDLL(torch._C.__file__)
        start, end = library.GOMP_parallel_start, library.GOMP_parallel_end
    except (OSError, AttributeError):
        return None
    start.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint
    start.restype = end.restype = None
    return start, end


def share(work: Callable[[Item], Outcome], items: Sequence[Item], threads: int) -> list[Outcome]:
    """Apply `work` to each item on several threads, and return the outcomes in order.

    The threads save time only if `work` releases the GIL.
    """
    runtime = _runtime()
    if threads <= 1 or runtime is None:
        return list(map(work, items))
    queue, errors = enumerate(items), []
    outcomes: list[Any] = [None] * len(items)

    def take(_: object = None) -> None:
        try:
            for index, item in queue:
                outcomes[index] = work(item)
        except BaseException as error:  # An exception cannot pass through the OpenMP runtime.
            errors.append(error)

    (start, end), task = runtime, _Task(take)
    try:
        start(task, None, threads)
        take()
    finally:
        end()
    if errors:
        raise errors[0]
    return outcomes
