"""What the start of a small problem says of the units of its entries.

A rate of 1e-3 beside an amplitude of 1e3 has a gradient that is as much larger. An entry of a
random layer that is small by chance has not. So sizes count as far as the gradient falls with them.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Number, unboxed
from ..arrays.ops import Array
from ..engine.space import Space


@dataclass(frozen=True)
class UnitsPolicy:
    """With no units, 12 of 62 fits to NIST's sets and to a rise fail. With these, 1 does."""

    # The unit is |x| to a power: this times the slope of −log|g| over log|x|, with a ridge on the
    # variance of log|x|. A power of 1 throughout costs a quarter more calls on bounded problems.
    gain: float = 2.0
    ridge: float = 2.0
    first_change: float = 0.5  # Of an entry's size. A tenth costs 10% more calls on CUTEst.


POLICY = UnitsPolicy()


def _sizes(space: Space) -> Array:
    """|x| for the entries that can have units, and 0 for those of a manifold's points."""
    return abs(space.ops.numbers(space.entries())) * space.entrywise()


def start_units(space: Space) -> Array:
    x, g = _sizes(space), abs(space.ops.numbers(space.rows()[..., 0, :]))
    known = (x > 0) & (g > 0) & np.isfinite(g)
    count = known.sum(-1, keepdims=True)

    def mean(values: Array, lost: int = 0) -> Array:
        return (known * values).sum(-1, keepdims=True) / np.maximum(count - lost, 1)

    log_x, log_g = (np.log(np.where(known, values, 1.0)) for values in (x, g))
    middle = mean(log_x)
    spread = known * (log_x - middle)
    slope = -mean(spread * log_g, lost=1) / (mean(spread * spread, lost=1) + POLICY.ridge)
    # An entry at zero gets the middle size, and one of a manifold's points the size 1.
    log_units = np.where(space.entrywise(), spread, -middle)
    return np.exp(np.clip(POLICY.gain * slope, 0, 1) * log_units)


def first_length(space: Space) -> Number:
    """That of the step along u which changes no entry by more than a share of its size."""
    x, u = _sizes(space), abs(space.ops.numbers(space.direction()))
    return unboxed(POLICY.first_change / (u / np.where(x > 0, x, 1.0)).max(-1))
