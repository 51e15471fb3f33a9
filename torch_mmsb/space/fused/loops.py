"""The sphere's formulas as Numba loops that make one pass over memory.

The loops take flat arrays, with rows of length n. The trial point is y = R(x, t·u), and `euclidean`
is the Euclidean gradient there. `shrink` holds 1/‖x + tu‖ for each row. It is empty for a plain
parameter, whose space is flat.

LLVM does not vectorize a loop over a short row. So the loops run over tiles of many rows, in which
each row's numbers are repeated for each of its entries. Unsigned indices spare Numba's test for
negative ones, which would also stop the vectorizer.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import float64, uintp

Flat = np.ndarray
Sums = tuple[float, ...]  # The upper triangle of the Gram matrix of g, `step` and `change`.
# For each entry: its row's `shrink`, and the row's products of y with `euclidean`, u and g.
Tile = tuple[Flat, Flat, Flat, Flat]

TILE = 512  # The entries of a tile. In float64, its part of all arrays takes 44 KiB of the cache.
# LLVM vectorizes a sum only if it may reorder the terms.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
_inlined: Callable[[Callable[..., Any]], Any] = numba.njit(inline="always")


def _compiled(loop: Callable[..., Any]) -> Any:
    try:
        return numba.njit(cache=True, **_OPTIONS)(loop)
    except RuntimeError:  # There is no writable place for the cache.
        return numba.njit(**_OPTIONS)(loop)


@_inlined
def _new_tile(n: int, y: Flat) -> Tile:
    """A tile of whole rows of length n, with the numbers of flat space."""
    tile = np.zeros((4, max(1, min(len(y), TILE) // n) * n), y.dtype)
    tile[0] = 1
    return tile[0], tile[1], tile[2], tile[3]


@_inlined
def _fill(
    tile: Tile,
    n: int,
    start: int,
    count: int,
    shrink: Flat,
    y: Flat,
    euclidean: Flat,
    u: Flat,
    g: Flat,
) -> None:
    """Give the tile the numbers of `count` entries from `start` on."""
    factors, normals, alongs, olds = tile
    for first in range(0, count if len(shrink) else 0, n):
        normal = along = old = y.dtype.type(0)
        for j in range(uintp(start + first), uintp(start + first + n)):
            normal += euclidean[j] * y[j]
            along += u[j] * y[j]
            old += g[j] * y[j]
        factor = shrink[(start + first) // n]
        for k in range(uintp(first), uintp(first + n)):
            factors[k], normals[k], alongs[k], olds[k] = factor, normal, along, old


@_inlined
def _transported(
    tile: Tile, k: int, j: int, y: Flat, euclidean: Flat, u: Flat, g: Flat
) -> tuple[float, float, float]:
    """Entry j of the new gradient, of the velocity and of the change of the gradient."""
    factors, normals, alongs, olds = tile
    new = euclidean[j] - normals[k] * y[j]
    return new, factors[k] * (u[j] - alongs[k] * y[j]), new - factors[k] * (g[j] - olds[k] * y[j])


@_inlined
def _add_products(sums: Sums, new: float, step: float, change: float) -> Sums:
    """Add in float64, whose range holds any product of two float32 values."""
    (gg, gs, gc, ss, sc, cc), g, s, c = sums, float64(new), float64(step), float64(change)
    return gg + g * g, gs + g * s, gc + g * c, ss + s * s, sc + s * c, cc + c * c


@_compiled
def products(g: Flat, step: Flat, change: Flat) -> Sums:
    sums = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for j in range(len(g)):
        sums = _add_products(sums, g[j], step[j], change[j])
    return sums


@_compiled
def measure(n: int, t: float, euclidean: Flat, shrink: Flat, y: Flat, u: Flat, g: Flat) -> Sums:
    """The slope at the trial, followed by what `products` would return after accepting it."""
    tile, length, slope = _new_tile(n, y), y.dtype.type(t), 0.0
    sums = 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    for start in range(0, len(y), len(tile[0])):
        count = min(len(tile[0]), len(y) - start)
        _fill(tile, n, start, count, shrink, y, euclidean, u, g)
        for k in range(uintp(count)):
            new, velocity, c = _transported(tile, k, uintp(start) + k, y, euclidean, u, g)
            slope += float64(new) * float64(velocity)
            sums = _add_products(sums, new, length * velocity, c)
    return (slope, *sums)


@_compiled
def advance(
    n: int,
    taken: float,
    weights: tuple[float, float, float],
    t: float,
    euclidean: Flat,
    shrink: Flat,
    y: Flat,
    u: Flat,
    g: Flat,
    step: Flat,
    change: Flat,
    x: Flat,
) -> None:
    """Accept the last trial, set the next direction u, and move to the next trial, in one pass.

    `taken` is the step length of the accepted trial, and t is that of the next one. If either is
    negative, that stage is skipped. u combines g, `step` and `change` with the `weights`.
    """
    real = y.dtype.type
    on_g, on_step, on_change = real(weights[0]), real(weights[1]), real(weights[2])
    tile, last, length = _new_tile(n, y), real(taken), real(t)
    for start in range(0, len(y), len(tile[0])):
        count = min(len(tile[0]), len(y) - start)
        a, b = uintp(start), uintp(start + count)
        if taken >= 0:
            _fill(tile, n, start, count, shrink, y, euclidean, u, g)
            for j in range(a, b):
                x[j] = y[j]
            for j in range(a, b):
                new, velocity, c = _transported(tile, j - a, j, y, euclidean, u, g)
                g[j], step[j], change[j] = new, last * velocity, c
        if on_step or on_change:
            for j in range(a, b):
                u[j] = on_g * g[j] + (on_step * step[j] + on_change * change[j])
        else:  # An unused pair may have overflowed, and 0 times infinity is NaN.
            for j in range(a, b):
                u[j] = on_g * g[j]
        if t >= 0:
            for j in range(a, b):
                y[j] = x[j] + length * u[j]
            for first in range(start, start + count if len(shrink) else 0, n):
                square = real(0)
                for j in range(uintp(first), uintp(first + n)):
                    square += y[j] * y[j]
                factor = shrink[first // n] = real(1 / math.sqrt(square))
                for j in range(uintp(first), uintp(first + n)):
                    y[j] *= factor


@functools.cache
def compile_loops(item_size: int) -> tuple[Callable[..., Any], ...] | None:
    """Compile `products`, `measure` and `advance` for contiguous floats of `item_size` bytes.

    The returned functions skip Numba's dispatch on the types of the arguments, which takes longer
    than a small loop.
    """
    if numba.config.DISABLE_JIT:
        return None
    array, weights = (numba.float32 if item_size == 4 else float64)[::1], numba.typeof((0.0,) * 3)
    return (
        products.compile((array,) * 3),
        measure.compile((numba.intp, float64, *[array] * 5)),
        advance.compile((numba.intp, float64, weights, float64, *[array] * 8)),
    )
