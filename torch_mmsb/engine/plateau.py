"""Finds the entries that have moved to where they no longer affect the loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays.numbers import Flag, Number
from ..arrays.ops import Array
from ..arrays.rows import times
from .neighbourhood import Neighbourhood
from .space import Space


@dataclass(frozen=True)
class PlateauPolicy:
    most_entries: int = 2**16  # Beyond, the start is not kept: it would be two copies of a model.
    moved: float = 0.1  # Of an entry's size.
    # An entry is suspect if its gradient is this far below the largest, each times its way back.
    # A wrong suspicion costs one call.
    suspect: float = 1e-3
    first_share: float = 0.25  # Of the way back. There the gradient must still be as good as gone:
    gone: float = 1e-4  # this share of the one at the start.


POLICY = PlateauPolicy()


class Origin(NamedTuple):
    """Where a step began, which `is_start` of the run or not. It is empty if there is no need."""

    is_start: bool = True
    entries: Any = None
    gradient: Any = None  # The sizes of its entries.

    @classmethod
    def of(cls, space: Space, is_start: bool) -> "Origin":
        if space.entries_count > POLICY.most_entries:
            return cls()
        return cls(is_start, 1.0 * space.entries(), abs(space.rows()[..., 0, :]))


class Plateau:
    def __init__(self, around: Neighbourhood, origin: Origin, problems: Flag) -> None:
        self._around, self._origin, self._problems = around, origin, problems
        self.saturated: Array = None  # Flags the entries that have moved onto a plateau.

    def aim_back(self, negligible: Number) -> Number:
        """Set u along the way back of the entries on a plateau, and return its length."""
        around, origin = self._around, self._origin
        xp, nothing = around.ops.xp, np.zeros(np.shape(self._problems))
        if origin.entries is None or not around.size(around.is_plain) > 0:
            return nothing
        x, first_gradient = around.entries, origin.gradient * around.is_plain
        moved = (abs(origin.entries - x) > POLICY.moved * abs(x)) & (first_gradient > 0)
        # An earlier step may have carried an entry off, and most saturate far from zero.
        otherwise = 0.0 if origin.is_start else -x * around.is_plain
        way = times(self._problems, xp.where(moved, origin.entries - x, otherwise))
        effect = around.recent_gradient() * abs(way)
        length = self._aim(way * (effect <= POLICY.suspect * around.largest(effect)))
        if not np.any(length > 0):
            return nothing

        loss = around.at(POLICY.first_share * length)[0]
        gradient, way = abs(around.covector(trial=True)), times(length, around.direction())
        flat = gradient * abs(way) <= times(negligible * np.isfinite(loss), xp.ones_like(x))
        flat &= (way != 0) & (~moved | (gradient <= POLICY.gone * first_gradient))
        self.saturated = flat & moved
        return self._aim(way * flat)

    def _aim(self, way: Array) -> Number:
        if not self._around.agree(bool(self._around.largest(way).any())):
            return np.zeros(np.shape(self._problems))
        return np.nan_to_num(self._around.aim(way)[1])
