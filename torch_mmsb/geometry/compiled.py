"""Loads and runs the loops of `loops.py`."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import torch

from . import arrays
from .arrays import Array


@cache
def load_loops() -> Any:
    """The compiled loops, or `None` without a working Numba. Its import is slow, so it waits."""
    try:
        from . import loops
    except ImportError:
        return None
    return loops


def count_threads(entries: int) -> int:
    """As many as torch may use. Short shares lose to torch's own threads, which spin when idle."""
    return max(1, min(entries // (8 * arrays.SLAB), torch.get_num_threads()))


def run_shares(loop: Callable[..., Any], threads: int, n: int, t: Any, *flat: Array) -> list[Any]:
    """Run a loop on equal shares of the rows, and return what each share gives.

    The threads end with the call, so unlike Numba's own pool they do not break a later fork.
    """
    rows = len(flat[-1]) // n
    first, *rest = (
        (n, t, *(array[a * len(array) // rows : b * len(array) // rows] for array in flat))
        for a, b in pairwise(rows * i // threads for i in range(threads + 1))
    )
    with ThreadPoolExecutor(len(rest)) as pool:
        futures = [pool.submit(loop, *share) for share in rest]
        return [loop(*first), *(future.result() for future in futures)]
