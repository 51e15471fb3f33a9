"""Arithmetic that works on floats, for one problem, and on arrays, for many problems.

After a call of the closure the processor's caches are cold. A call of NumPy, or even of `min`, then
costs about as much as a pass over a small tensor. So floats are handled by plain conditionals.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias, cast, overload

import numpy as np

Number: TypeAlias = float | np.ndarray  # An array has one entry for each problem.
Flag: TypeAlias = bool | np.ndarray  # Combine flags with & and |, and never with `and` or `not`.
# These are always NumPy's. For one problem they have no axes.
NumberArray: TypeAlias = np.ndarray
FlagArray: TypeAlias = np.ndarray

# The matrix of inner products among g, s and y.
Gram: TypeAlias = Sequence[Sequence[Number]]

negate: Callable[[Flag], Flag] = partial(operator.xor, True)
magnitude = cast(Callable[[Number], Number], abs)  # mypy types `abs` of a union as `object`.


def where(condition: Flag, a: Number, b: Number) -> Number:
    if condition is True:
        return a
    return b if condition is False else np.where(condition, a, b)


def anyone(flag: Flag) -> bool:
    return flag is True or (flag is not False and bool(flag.any()))


def everyone(flag: Flag) -> bool:
    return flag if type(flag) is bool else bool(flag.all())


@overload
def unboxed(value: Flag | np.bool_) -> Flag: ...  # type: ignore[overload-overlap]
@overload
def unboxed(value: Number) -> Number: ...
def unboxed(value: Number | np.bool_) -> Number:
    """Turn a NumPy scalar into a Python number. Any other value is returned as it is."""
    if isinstance(value, np.ndarray):
        return value if value.ndim else value.item()
    return value.item() if isinstance(value, np.generic) else value


def maximum(a: Number, b: Number) -> Number:
    """The greater of a and b, or `a` if either is NaN."""
    greater = b > a
    return a if greater is False else b if greater is True else np.where(greater, b, a)


def minimum(a: Number, b: Number) -> Number:
    """The lesser of a and b, or `a` if either is NaN."""
    lesser = b < a
    return a if lesser is False else b if lesser is True else np.where(lesser, b, a)


def clamp(value: Number, low: Number, high: Number) -> Number:
    if ((low <= value) & (value <= high)) is True:
        return value
    return where(value < low, low, where(value > high, high, value))


def root(square: Number) -> Number:
    """A norm, from a square that rounding may have made negative."""
    return math.sqrt(magnitude(square)) if type(square) is float else np.sqrt(magnitude(square))


def finite(value: Number) -> Flag:
    return magnitude(value) < math.inf


def divide(a: Number, b: Number) -> Number:
    """a/b, or NaN if b = 0. It never raises, so it is safe in the unused branch of a `where`."""
    return a / b if (b != 0) is True else a / where(b == 0, math.nan, b)


def slope_and_square(gram: Gram, coefficients: Sequence[Number]) -> tuple[Number, Number]:
    """⟨g, η⟩ and ⟨η, η⟩, where η has these coefficients of g, s and y, or of g alone."""
    if len(coefficients) == 1:
        return coefficients[0] * gram[0][0], coefficients[0] * coefficients[0] * gram[0][0]
    ((gg, gs, gy), (_, ss, sy), (_, _, yy)), (a, b, c) = gram, coefficients
    slope = a * gg + b * gs + c * gy
    return slope, a * slope + b * (a * gs + b * ss + c * sy) + c * (a * gy + b * sy + c * yy)
