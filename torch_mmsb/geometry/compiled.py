"""Loads the loops of `loops.py`, and says what they can work on."""

from functools import cache
from typing import Any

from torch import Tensor

MANY_ROWS = 1000


@cache
def load_loops() -> Any:
    """The compiled loops, or `None` without a working Numba. Its import is slow, so it waits."""
    try:
        from . import loops
    except ImportError:
        return None
    return None if loops.numba.config.DISABLE_JIT else loops


def suits(values: Tensor) -> bool:
    return values.is_cpu and values.is_contiguous() and not values.is_complex()


def row_form(n: int, rows: int) -> tuple[int, tuple[int, ...]]:
    """A loop's first two arguments: n, and a width as `lanes.py` describes it.

    Each width is compiled on its own, so only many rows get a second one of four.
    """
    if n < 4 or (n % 4 == 0 and rows >= MANY_ROWS):
        return n, (True,) * min(n, 4)
    return n, (0,) * 4
