"""The sphere's formulas as Numba loops that make one pass over memory.

Each loop takes the length n of a row, a `width` (see `simd.py`) and flat arrays. The trial point is
y = R(x, t·u), and `euclidean` is the Euclidean gradient there. `shrink` holds 1/‖x + tu‖ for each
row. It is empty for a plain parameter, whose space is flat.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba

from ...arrays.ops import Array
from .simd import load, store, total, widen, zeros

Width = tuple[int, ...]

_inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always")


def _compiled(loop: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, nogil=True, error_model="numpy")(loop)
    except RuntimeError:  # There is no writable place for the cache.
        return numba.njit(nogil=True, error_model="numpy")(loop)


@_inlined
def _end(start: int, n: int, width: Width, array: Array) -> int:
    """The end of a row. A short row's length is known at compile time, so it needs no loop."""
    return start + len(width) if len(width) < 4 else min(start + n, len(array))


@_inlined
def _normal_parts(
    start: int, end: int, width: Width, y: Array, euclidean: Array, u: Array, g: Array
) -> tuple[float, float, float]:
    """The dot products of a row of y with the same row of `euclidean`, u and g."""
    normals = alongs = olds = zeros(y.dtype, width)
    for j in range(start, end, len(width)):
        at = j, end, width
        point = load(y, at)
        normals += load(euclidean, at) * point
        alongs += load(u, at) * point
        olds += load(g, at) * point
    return total(normals), total(alongs), total(olds)


@_inlined
def _add_products(sums: Any, new: Any, step: Any, change: Any) -> Any:
    """Add to the Gram sums in float64, whose range holds any product of two float32 values."""
    (gg, gs, gy, ss, sy, yy), g, s, y = sums, widen(new), widen(step), widen(change)
    return gg + g * g, gs + g * s, gy + g * y, ss + s * s, sy + s * y, yy + y * y


@_inlined
def _totals(sums: Any) -> tuple[float, ...]:
    gg, gs, gy, ss, sy, yy = sums
    return total(gg), total(gs), total(gy), total(ss), total(sy), total(yy)


@_compiled
def products(n: int, width: Width, g: Array, step: Array, change: Array) -> tuple[float, ...]:
    """The upper triangle of the Gram matrix of g, `step` and `change`."""
    zero = zeros(numba.float64, width)
    sums = zero, zero, zero, zero, zero, zero
    for start in range(0, len(g), n):
        end = _end(start, n, width, g)
        for j in range(start, end, len(width)):
            at = j, end, width
            sums = _add_products(sums, load(g, at), load(step, at), load(change, at))
    return _totals(sums)


@_compiled
def measure(
    n: int,
    width: Width,
    t: float,
    euclidean: Array,
    shrink: Array,
    y: Array,
    u: Array,
    g: Array,
) -> tuple[float, ...]:
    """The slope at the trial, followed by what `products` would return after accepting it."""
    real = y.dtype.type
    slopes = zero = zeros(numba.float64, width)
    sums = zero, zero, zero, zero, zero, zero
    for row, start in enumerate(range(0, len(y), n)):
        end, factor = _end(start, n, width, y), real(1)
        normal = along = old = real(0)
        if len(shrink):
            factor = shrink[row]
            normal, along, old = _normal_parts(start, end, width, y, euclidean, u, g)
        for j in range(start, end, len(width)):
            at = j, end, width
            point = load(y, at)
            new = load(euclidean, at) - normal * point
            velocity = factor * (load(u, at) - along * point)
            c = new - factor * (load(g, at) - old * point)
            slopes += widen(new) * widen(velocity)
            sums = _add_products(sums, new, t * velocity, c)
    return (total(slopes), *_totals(sums))


@_compiled
def advance(
    n: int,
    width: Width,
    taken: float,
    weights: tuple[float, float, float],
    t: float,
    euclidean: Array,
    shrink: Array,
    y: Array,
    u: Array,
    g: Array,
    step: Array,
    change: Array,
    x: Array,
) -> None:
    """Accept the last trial, set the next direction u, and move to the next trial, in one pass.

    `taken` is the step length of the accepted trial, and t is that of the next one. If either is
    negative, that stage is skipped. u combines g, `step` and `change` with the `weights`.
    """
    real = y.dtype.type
    on_g, on_step, on_change = weights
    for row, start in enumerate(range(0, len(y), n)):
        end, factor = _end(start, n, width, y), real(1)
        normal = along = old = real(0)
        if taken >= 0 and len(shrink):
            factor = shrink[row]
            normal, along, old = _normal_parts(start, end, width, y, euclidean, u, g)

        squares = zeros(y.dtype, width)
        for j in range(start, end, len(width)):
            at = j, end, width
            if taken >= 0:
                point = load(y, at)
                new = load(euclidean, at) - normal * point
                s = taken * (factor * (load(u, at) - along * point))
                c = new - factor * (load(g, at) - old * point)
                store(x, at, point)
                store(g, at, new)
                store(step, at, s)
                store(change, at, c)
            else:
                point, new, s, c = load(x, at), load(g, at), load(step, at), load(change, at)
            direction = on_g * new
            # An unused pair may have overflowed, and 0 times infinity is NaN.
            if on_step or on_change:
                direction += on_step * s + on_change * c
            store(u, at, direction)
            entry = point + t * direction
            squares += entry * entry
            if t >= 0:
                store(y, at, entry)

        if t >= 0 and len(shrink):
            factor = shrink[row] = real(1 / math.sqrt(total(squares)))
            for j in range(start, end, len(width)):
                at = j, end, width
                store(y, at, factor * load(y, at))


@functools.lru_cache(typed=True)
def compile_loops(item_size: int, *width: int) -> tuple[Callable[..., Any], ...] | None:
    """Compile `products`, `measure` and `advance` for contiguous floats of `item_size` bytes.

    The returned functions skip Numba's dispatch on the types of the arguments, which takes longer
    than a small loop.
    """
    if numba.config.DISABLE_JIT:
        return None
    form, real = (numba.intp, numba.typeof(width)), numba.float64
    array = (numba.float32 if item_size == 4 else real)[::1]
    return (
        products.compile((*form, *[array] * 3)),
        measure.compile((*form, real, *[array] * 5)),
        advance.compile((*form, real, numba.typeof((0.0,) * 3), real, *[array] * 8)),
    )
