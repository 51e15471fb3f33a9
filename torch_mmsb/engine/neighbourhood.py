"""Measurements of the loss around the accepted point x, for a run that has stalled.

They are rare, so they are written once, for one problem and for many, with no regard for speed.
The last axis of a tensor holds a problem's coordinates.
"""

import math
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number, unboxed
from ..arrays.ops import TorchOps, as_torch
from ..arrays.rows import dot, largest, lengths, times, unit
from ..closure.objective import BudgetSpent
from .flat import whole_layout
from .space import Space

NEAR_ULPS = 256  # A step of this many rounding errors has a clear effect, and is still short.
NEWTON_STEPS = 20
# Of the earlier directions that a Newton step keeps, if they exceed three.
CONJUGATE_ENTRIES = 2**16


class Neighbourhood:
    """That of these problems. The others stay where they are."""

    def __init__(self, space: Space, problems: Flag) -> None:
        self._space, self._problems = space, problems
        self.longest_step = space.longest_step
        # If `max_eval` cuts a check short the next step begins with it, and must make do.
        self._makes_do = space.objective.calls == 1

    def of(self, problems: Flag) -> "Neighbourhood":
        """That of some of the problems, within the same check."""
        fewer = copy(self)
        fewer._problems = problems
        return fewer

    def agree(self, numbers: Any) -> Any:
        """Numbers on which a decision rests, made the same on all ranks."""
        return np.asarray(self._space.objective.agree(numbers), np.float64)

    def largest(self, rows: Tensor) -> Tensor:
        return largest(rows, self._space.ops)

    def _unit(self, rows: Tensor) -> Tensor:
        return unit(rows, self._space.ops)

    def gradient(self) -> Tensor:
        return as_torch(self._space.rows()[..., 0, :])

    def entries(self) -> Tensor:
        return as_torch(self._space.entries())

    def grain(self) -> Number:
        return self.agree(self._space.grain())

    def entrywise(self) -> np.ndarray:
        return self._space.entrywise()

    def recent_gradient(self) -> Tensor:
        """The size of each entry of the gradient, at this point and at the last."""
        change = as_torch(self._space.rows()[..., 2, :])
        return self.gradient().abs() + change.abs().nan_to_num(0, 0)

    def neglected_direction(self) -> Tensor:
        """−gᵢ/yᵢ², which has the units of the entries, whatever those are.

        It favours the entries whose gradient the last step has left as it was.
        """
        g, y = self.gradient(), as_torch(self._space.rows()[..., 2, :]).nan_to_num(0, 0, 0)
        size, limits = self.largest(g), torch.finfo(g.dtype)
        g, y = g / size, y / size
        change = torch.maximum(y.abs(), limits.eps * g.abs()).clamp_min(limits.tiny)
        return -self._unit((self._unit(g / change) / change).nan_to_num(0, 0, 0))

    def covector(self, trial: bool) -> Tensor:
        """g, or the gradient from the last evaluation, in the form that pairs with a direction."""
        space = self._space
        if trial:
            return as_torch(space.trial_covector())
        return as_torch(space.covectors(space.rows()[..., :1, :])[..., 0, :])

    def aim(self, row: Tensor) -> tuple[Number, Number]:
        slope, norm = self._space.aim_along(self._problems, self._space.ops.view(row))
        return np.asarray(slope), np.asarray(norm)

    def direction(self) -> Tensor:
        return as_torch(self._space.direction())

    def extent(self) -> Number:
        return np.asarray(self._space.extent())

    def slope_terms(self) -> Number:
        return self._space.slope_terms()

    def at(self, step: Number) -> tuple[Number, Number]:
        try:
            return self._space.at(self._problems & unboxed(np.asarray(step) > 0), unboxed(step))
        except BudgetSpent:
            if self._makes_do:
                return math.nan, math.nan
            raise

    def at_rest(self) -> Number:
        spent = self._makes_do and self._space.objective.spent
        return math.nan if spent else self._space.at_rest(self._problems)

    def aim_downhill(self) -> Number:
        """Set u along −g, and return the size of the parameters along it."""
        self.aim(-self._unit(self.gradient()))
        return self.extent()

    def _distance(self, a: Tensor, b: Tensor) -> Number:
        """‖a − b‖ as a share of ‖g‖."""
        g = self.covector(False)
        size, ops = self.largest(g), self._space.ops
        ratio = lengths((a - b) / size, ops) / lengths(g / size, ops)
        return self.agree(TorchOps.numbers(ratio[..., 0]))

    def repeat(self) -> tuple[Number, Number]:
        """The loss at x once more, and the change of the gradient as a share of it."""
        loss = self.at_rest()
        return loss, self._distance(self.covector(True), self.covector(False))

    def sample(self, steps: list[Number]) -> tuple[Number, Number, Number]:
        """The losses and slopes at these steps, and the gradient's changes between, as shares."""
        trials, changes, last = [], [], None
        for step in steps:
            trials.append(self.at(step))
            gradient = self.covector(True)
            if last is not None:
                changes.append(self._distance(gradient, last))
            last = gradient
        losses, slopes = map(np.array, zip(*trials, strict=True))
        defined = np.array([np.isfinite(a + b) for a, b in pairwise(losses)])
        return losses, slopes, np.where(defined, changes, math.nan)

    def newton_step(self, wanted: Number, eps: float, going: Flag) -> tuple[Tensor, Number]:
        """A step towards the minimum of the quadratic model, and the decrease that it promises.

        The rounding of a stiff direction can drown the true gradient in all others. Conjugate
        directions see past that, if each gets its curvature from a step far longer than rounding.
        Each starts from the model's gradient, scaled by the diagonal that the earlier ones suggest.
        """
        g = self.covector(False)
        size = TorchOps.numbers(self.largest(g)[..., 0])
        g = times(1 / size, g)  # The model is that of the loss over this size.
        residual, step, gain = g, torch.zeros_like(g), np.zeros_like(size)
        moved, changed = torch.zeros_like(g), torch.zeros_like(g)
        past: list[tuple[Tensor, Tensor]] = []
        columns = whole_layout(self._space.layout())[-1].stop
        kept = min(max(3, CONJUGATE_ENTRIES // columns), columns - 1)
        for _ in range(min(NEWTON_STEPS, 2 * columns)):
            diagonal = ((moved + 1e-30) / (changed + eps * eps * moved + 1e-30)).sqrt()
            row = -self._unit(residual * diagonal)
            for direction, image in past:
                row = row - times(dot(row, image, self._space.ops), direction)
            self.aim(self._unit(row))
            u, extent = self.direction().clone(), self.extent()
            slope = self.agree(dot(residual, u, self._space.ops))
            length = np.fmin(16 * wanted / abs(slope * size), 0.03 * np.maximum(extent, 1.0))
            length = np.where(going, np.maximum(length, NEAR_ULPS * eps * extent), 0.0)
            loss = self.at(length)[0]
            image = times(1 / length, times(1 / size, self.covector(True)) - g)
            curvature = self.agree(dot(u, image, self._space.ops))
            # Without curvature the loss falls at least as far as this trial has gone.
            curvature = np.where(curvature > 0, curvature, abs(slope) / length)
            going = going & np.isfinite(loss + curvature) & (curvature > 0)
            if not np.any(going):
                break
            u, image = (times(going, rows.nan_to_num(0, 0, 0)) for rows in (u, image))
            along = np.where(going, -slope / curvature, 0.0)
            step, residual = step + times(along, u), residual + times(along, image)
            gain = gain - np.where(going, along * slope * size / 2, 0.0)
            moved, changed = moved + u.square(), changed + self._unit(image).square()
            past.append((u, times(np.where(going, 1 / curvature, 0.0), image)))
            past = past[max(0, len(past) - kept) :]
        return step, gain
