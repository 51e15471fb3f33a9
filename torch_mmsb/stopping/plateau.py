"""Finds the entries that have moved to where they no longer affect the loss."""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Flag, Number
from ..arrays.ops import Array
from ..arrays.rows import times
from ..descent.memory import Origin
from .neighbourhood import Neighbourhood


@dataclass(frozen=True)
class PlateauPolicy:
    # An entry counts as moved if it has changed by more than this share of its present size.
    moved: float = 0.1
    # An entry's effect on the loss is its gradient times the length of its way back. The entry is
    # suspect if its effect is at most this share of the largest. A wrong suspicion costs one call.
    suspect: float = 1e-3
    # The suspect entries are tested after this share of their way back.
    first_share: float = 0.25
    # A moved entry is on a plateau only if its gradient in that test is at most this share of its
    # gradient at the origin.
    gone: float = 1e-4


POLICY = PlateauPolicy()


class Plateau:
    def __init__(self, around: Neighbourhood, origin: Origin, problems: Flag) -> None:
        self._around, self._origin, self._problems = around, origin, problems
        self.saturated: Array | None = None  # Flags the entries that have moved onto a plateau.

    def aim_back(self, negligible: Number, curvatures: Array | float) -> Number:
        """Set u along the way that takes entries on a plateau back, and return the way's length.

        `curvatures` is the Hessian's diagonal where that is known, and 0 elsewhere.
        """
        around, origin = self._around, self._origin
        xp, nothing = around.ops.xp, np.zeros(np.shape(self._problems))
        if origin.entries is None or not around.size(around.is_plain) > 0:
            return nothing
        x, first_gradient = around.entries, origin.gradient * around.is_plain
        moved = (abs(origin.entries - x) > POLICY.moved * abs(x)) & (first_gradient > 0)
        # An entry that has not moved in this step may have begun it on a plateau. Most plateaus lie
        # far from zero, so the way back of such an entry leads to zero.
        way = times(self._problems, xp.where(moved, origin.entries - x, -x * around.is_plain))
        effect = around.recent_gradient() * abs(way)
        is_level = curvatures * way * way <= times(POLICY.gone * negligible, xp.ones_like(x))
        length = self._aim(way * is_level * (effect <= POLICY.suspect * around.largest(effect)))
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
