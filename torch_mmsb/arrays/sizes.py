"""The sizes at which the work switches to another code path. They affect only the rounding."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Sizes:
    # The most entries for which NumPy is used. Up to this size it is faster than torch, and its
    # BLAS starts no threads.
    numpy_entries: int = 2**12
    # The most multiplications in a matrix product that NumPy does. For a larger product its BLAS
    # would start threads, which compete with torch's.
    numpy_product: int = 2**17
    # The number of entries that are worked on at a time on the CPU. A slab is large enough to use
    # threads, and small enough to stay in the cache.
    slab: int = 2**18
    # The size of a slab on other devices. Each operation costs a launch there, so only the memory
    # of temporaries limits the size.
    device_slab: int = 2**26
    # The length above which a row counts as long. BLAS loses digits on longer sums in float32.
    long_row: int = 2**14
    # The fewest tensors that are stacked. Fewer are faster one by one than gathered and scattered.
    least_stack: int = 3
    # The memory allowed for the forward pass on a chunk in `fit`. The backward pass may double it.
    chunk_bytes: int = 2**28
    compiled: bool = True  # Whether the compiled loops may be used at all.


_SIZES = ContextVar("sizes", default=Sizes())  # noqa: B039, since it is frozen.
sizes = _SIZES.get


def slab_for(like: Any) -> int:
    """The number of entries to work on at a time, on the device of this tensor or array."""
    return sizes().slab if getattr(like, "is_cpu", True) else sizes().device_slab


@contextmanager
def sized(**changes: Any) -> Iterator[None]:
    """Change the sizes inside a `with` block, so that small tensors can take other code paths."""
    token = _SIZES.set(replace(sizes(), **changes))
    try:
        yield
    finally:
        _SIZES.reset(token)
