"""Guesses the units of a small problem's entries from its starting point.

If a rate of 1e-3 stands beside an amplitude of 1e3, the rate's gradient is larger by about the same
factor. An entry of a random layer that is small by chance has no such large gradient. So the sizes
of the entries count as units only to the extent that larger entries have smaller gradients.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Number, unboxed
from ..space.base import Space


@dataclass(frozen=True)
class UnitsPolicy:
    """Without units, curve fits with parameters of very different sizes, like NIST's, can fail."""

    # An entry's unit is |x| raised to a power between 0 and 1. The power is `gain` times the slope
    # of a regression of −log|g| on log|x|, in which `ridge` is added to the variance of log|x|. A
    # fixed power of 1 would cost more calls on bounded problems.
    gain: float = 2.0
    ridge: float = 2.0
    # The largest change of an entry in the first trial, as a share of its size. A much smaller
    # share costs more calls on the CUTEst problems.
    first_change: float = 0.5


POLICY = UnitsPolicy()


def _sizes(space: Space) -> np.ndarray:
    """|x| for the entries that can have units, and 0 for those of a manifold's points."""
    return abs(space.ops.numbers(space.entries())) * space.entrywise()


def start_units(space: Space) -> np.ndarray:
    x, g = _sizes(space), abs(space.ops.numbers(space.rows()[..., 0, :]))
    known = (x > 0) & (g > 0) & np.isfinite(g)
    count = known.sum(-1, keepdims=True)

    def mean(values: np.ndarray, lost: int = 0) -> np.ndarray:
        return (known * values).sum(-1, keepdims=True) / np.maximum(count - lost, 1)

    log_x, log_g = (np.log(np.where(known, values, 1.0)) for values in (x, g))
    middle = mean(log_x)
    spread = known * (log_x - middle)
    slope = -mean(spread * log_g, lost=1) / (mean(spread * spread, lost=1) + POLICY.ridge)
    # An entry at zero gets the geometric mean of the sizes. A coordinate of a point on a manifold
    # gets the size 1.
    log_units = np.where(space.entrywise(), spread, -middle)
    return np.exp(np.clip(POLICY.gain * slope, 0, 1) * log_units)


def first_length(space: Space) -> Number:
    """The longest step along u that changes no entry by more than `first_change` of its size."""
    x, u = _sizes(space), abs(space.ops.numbers(space.direction()))
    return unboxed(POLICY.first_change / (u / np.where(x > 0, x, 1.0)).max(-1))
