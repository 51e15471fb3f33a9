"""The sizes at which work changes its path. They move results by rounding alone."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any


@dataclass(frozen=True)
class Sizes:
    numpy_entries: int = 2**12  # Up to so many NumPy is faster, and its BLAS starts no threads.
    numpy_product: int = 2**17  # Beyond so many multiplications it would, and they fight torch's.
    slab: int = 2**18  # Entries worked on at a time: enough for threads, few enough for the cache.
    # On another device each operation is a launch, so only the memory of temporaries sets a limit.
    device_slab: int = 2**26
    long_row: int = 2**14  # Beyond this length BLAS sums lose digits in float32.
    least_stack: int = 3  # Fewer tensors are faster one by one than gathered and scattered.
    many_rows: int = 1000  # From so many on, a loop compiled for their very length repays itself.
    chunk_bytes: int = (
        2**28
    )  # For a chunk's forward pass in `fit`. Its backward pass may double it.
    compiled: bool = True  # Whether unit rows may run in compiled loops at all.


_SIZES = ContextVar("sizes", default=Sizes())  # noqa: B039, since it is frozen.
sizes = _SIZES.get


def slab_for(like: Any) -> int:
    """The entries to work on at a time, on the device of this tensor or array."""
    return sizes().slab if getattr(like, "is_cpu", True) else sizes().device_slab


@contextmanager
def sized(**changes: Any) -> Iterator[None]:
    """Other sizes within a block, so that small tensors can take the paths of large ones."""
    token = _SIZES.set(replace(sizes(), **changes))
    try:
        yield
    finally:
        _SIZES.reset(token)
