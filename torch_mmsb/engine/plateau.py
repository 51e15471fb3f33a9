"""Finds the entries that have moved to where they no longer affect the loss."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number
from ..arrays.ops import TorchOps, as_torch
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
    gradient: Any = None  # The sizes of its entries, or 0 for those of a manifold's points.

    @classmethod
    def of(cls, space: Space, is_start: bool) -> "Origin":
        if space.entries_count > POLICY.most_entries or not space.entrywise().any():
            return cls()
        x, g = as_torch(space.entries()), as_torch(space.rows()[..., 0, :])
        gradient = g.abs() * TorchOps.like(space.entrywise(), g)
        return cls(is_start, x.clone(), gradient)


class Plateau:
    def __init__(self, around: Neighbourhood, origin: Origin, problems: Flag) -> None:
        self._around, self._origin, self._problems = around, origin, problems
        self.saturated: Tensor | None = None  # Flags the entries that have moved onto a plateau.

    def aim_back(self, negligible: Number) -> Number:
        """Set u along the way back of the entries on a plateau, and return its length."""
        around, origin = self._around, self._origin
        if origin.entries is None:
            return np.zeros(np.shape(self._problems))
        x = around.entries()
        moved = ((origin.entries - x).abs() > POLICY.moved * x.abs()) & (origin.gradient > 0)
        # An earlier step may have carried an entry off, and most saturate far from zero.
        otherwise = 0.0 if origin.is_start else -around.plain_entries()
        way = times(self._problems, torch.where(moved, origin.entries - x, otherwise))
        effect = around.recent_gradient() * way.abs()
        way = way * (effect <= POLICY.suspect * around.largest(effect))
        length = self._aim(way)
        if not np.any(length > 0):
            return length

        loss = around.at(POLICY.first_share * length)[0]
        gradient, way = around.covector(trial=True).abs(), times(length, around.direction())
        flat = gradient * way.abs() <= times(negligible * np.isfinite(loss), torch.ones_like(x))
        flat &= (way != 0) & (~moved | (gradient <= POLICY.gone * origin.gradient))
        self.saturated = flat & moved
        return self._aim(way * flat)

    def _aim(self, way: Tensor) -> Number:
        if not self._around.agree(bool(self._around.largest(way).any())):
            return np.zeros(np.shape(self._problems))
        return np.nan_to_num(self._around.aim(way)[1])
