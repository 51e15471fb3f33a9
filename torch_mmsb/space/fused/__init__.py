"""Compiled CPU loops for models of unit rows and plain parameters."""

from functools import cache
from typing import Any

from ...arrays.sizes import sizes
from ...warning import warn
from ..blocks import Block, Part
from ..transports import TRANSPORTS, Transport

# The fewest entries for which a model without unit rows uses the loops. A smaller model would not
# win back the half second that Numba takes to load.
MANY_ENTRIES = 2**22


def loops_for(blocks: list[Block], transport: str) -> Any:
    """The compiler of a `FusedProduct`, or `None` if the loops do not suit this model."""
    parts = [part for block in blocks for part in block.parts]
    has_rows = any(part.kernel.compiled_form == "unit rows" for part in parts)
    repays = has_rows or sum(part.values.numel() for part in parts) >= MANY_ENTRIES
    if not (repays and type(TRANSPORTS[transport]) is Transport and all(map(_suits, parts))):
        return None
    compiler = load_compiler()
    return compiler if all(compiler(part.values.element_size()) for part in parts) else None


def _suits(part: Part) -> bool:
    values = part.values
    if not values.is_cpu or not values.is_contiguous() or values.is_complex():
        return False
    if part.kernel.compiled_form == "unit rows":
        return values.shape[-1] <= sizes().long_row
    return part.kernel.compiled_form == "flat"


@cache
def load_compiler() -> Any:
    """A function that returns the compiled loops, or `None` once Numba has failed in any way."""
    broken = False

    def compile_loops(item_size: int) -> Any:
        nonlocal broken
        try:
            if not broken:
                from . import loops  # Numba is slow to import, so it is imported only now.

                return loops.compile_loops(item_size)
        except Exception as error:
            broken = True
            warn(f"Numba failed, so unit rows take the slower, plain torch path: {error!r}")
        return None

    return compile_loops
