"""Compiled CPU loops for models of unit rows and plain parameters. `fuse` is the entry point."""

from functools import cache
from typing import Any

from ...arrays.sizes import sizes
from ...warning import warn
from ..blocks import Part
from ..product import Product
from ..transports import Transport
from .product import FusedProduct, row_form

# The fewest entries for which a model without unit rows uses the loops. A smaller model would not
# win back the half second that Numba takes to load.
MANY_ENTRIES = 2**22


def fuse(plain: Product) -> Product | None:
    """A faster product with the same iterates, or `None` if the loops do not suit this model."""
    parts = [part for block in plain.blocks for part in block.parts]
    has_rows = any(part.kernel.compiled_form == "unit rows" for part in parts)
    repays = has_rows or sum(part.values.numel() for part in parts) >= MANY_ENTRIES
    if not (repays and type(plain.transport) is Transport and all(map(_suits, parts))):
        return None
    forms = {(part.values.element_size(), *row_form(part)[1]) for part in parts}
    compiler = load_compiler()
    return FusedProduct(plain, compiler) if all(compiler(*form) for form in forms) else None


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

    def compile_loops(item_size: int, *width: int) -> Any:
        nonlocal broken
        try:
            if not broken:
                from . import loops  # Numba is slow to import, so it is imported only now.

                return loops.compile_loops(item_size, *width)
        except Exception as error:
            broken = True
            warn(f"Numba failed, so unit rows take the slower, plain torch path: {error!r}")
        return None

    return compile_loops
