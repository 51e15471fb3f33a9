"""The sphere's formulas, and those over g, s and y, as Numba loops that make one pass.

Each takes the length n of a row, a parameter, and flat arrays. `shrink` has 1/‖x + tu‖ by row.
"""

import math
from collections.abc import Callable
from typing import Any

import numba

from .arrays import Array


def _compiled(loop: Callable[..., Any]) -> Callable[..., Any]:
    # Sums may be reordered, but NaN and infinity must keep their meaning.
    options: dict[str, Any] = {"nogil": True, "fastmath": {"reassoc"}, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(loop)
    except RuntimeError:  # There is no writable place for the cache.
        return numba.njit(**options)(loop)


@_compiled
def retract(n: int, t: float, shrink: Array, x: Array, u: Array, y: Array) -> float:
    x, u, y, t = x.reshape(-1, n), u.reshape(-1, n), y.reshape(-1, n), x.dtype.type(t)
    for i in range(len(x)):
        square = x.dtype.type(0)
        for j in range(n):
            entry = x[i, j] + t * u[i, j]
            square += entry * entry
        factor = x.dtype.type(1 / math.sqrt(square))
        shrink[i] = factor
        for j in range(n):
            y[i, j] = (x[i, j] + t * u[i, j]) * factor
    return 0.0


@_compiled
def slope(n: int, _: float, shrink: Array, y: Array, u: Array, euclidean: Array) -> float:
    y, u, euclidean = y.reshape(-1, n), u.reshape(-1, n), euclidean.reshape(-1, n)
    total = 0.0
    for i in range(len(y)):
        straight = normal = along = y.dtype.type(0)
        for j in range(n):
            straight += euclidean[i, j] * u[i, j]
            normal += euclidean[i, j] * y[i, j]
            along += u[i, j] * y[i, j]
        total += (straight - normal * along) * shrink[i]
    return total


@_compiled
def project(n: int, _: float, scale: Array, y: Array, v: Array) -> float:
    """v ← scale·(v − ⟨y, v⟩y), for each of the vectors that v holds."""
    y, v = y.reshape(-1, n), v.reshape(-1, len(scale), n)
    for k in range(len(v)):
        for i in range(len(y)):
            normal, factor = y.dtype.type(0), scale[i]
            for j in range(n):
                normal += v[k, i, j] * y[i, j]
            for j in range(n):
                v[k, i, j] = (v[k, i, j] - normal * y[i, j]) * factor
    return 0.0


@_compiled
def advance(
    n: int,
    t: float,
    shrink: Array,
    y: Array,
    u: Array,
    euclidean: Array,
    g: Array,
    step: Array,
    change: Array,
    x: Array,
) -> float:
    for j in range(len(y)):
        x[j] = y[j]
    y, u, euclidean = y.reshape(-1, n), u.reshape(-1, n), euclidean.reshape(-1, n)
    g, step, change = g.reshape(-1, n), step.reshape(-1, n), change.reshape(-1, n)
    for i in range(len(y)):
        normal = along = old = y.dtype.type(0)
        for j in range(n):
            normal += euclidean[i, j] * y[i, j]
            along += u[i, j] * y[i, j]
            old += g[i, j] * y[i, j]
        factor, length = shrink[i], y.dtype.type(t * shrink[i])
        for j in range(n):
            step[i, j] = (u[i, j] - along * y[i, j]) * length
            new = euclidean[i, j] - normal * y[i, j]
            change[i, j] = new - (g[i, j] - old * y[i, j]) * factor
            g[i, j] = new
    return 0.0


@_compiled
def combine(
    _: int, weights: tuple[float, float, float], g: Array, s: Array, y: Array, u: Array
) -> float:
    a, b, c = g.dtype.type(weights[0]), g.dtype.type(weights[1]), g.dtype.type(weights[2])
    for j in range(len(u)):
        u[j] = a * g[j] + b * s[j] + c * y[j]
    return 0.0


@_compiled
def gram(_: int, __: float, g: Array, s: Array, y: Array) -> tuple[float, ...]:
    """Summed in float64, which also has the range for any product of two float32."""
    gg = gs = gy = ss = sy = yy = 0.0
    for j in range(len(g)):
        a, b, c = numba.float64(g[j]), numba.float64(s[j]), numba.float64(y[j])
        gg += a * a
        gs += a * b
        gy += a * c
        ss += b * b
        sy += b * c
        yy += c * c
    return gg, gs, gy, ss, sy, yy
