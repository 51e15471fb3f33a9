"""Measurements of the loss around the accepted point x, for a run that has stalled or seems done.

The same code serves one problem and many. The last axis of an array holds a problem's coordinates.
"""

import math
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch.distributed as dist
from torch import Tensor

from ..arrays.noise import SEED
from ..arrays.numbers import Flag, Number, NumberArray, unboxed
from ..arrays.ops import Array, TorchOps, as_torch
from ..arrays.rows import dot, finite_part, largest, lengths, times, unit
from ..closure.objective import BudgetSpent
from ..space.base import Space
from ..space.flat import PartialLayout, whole_layout

NEAR_ULPS = 256  # A step of this many rounding errors has a clear effect, and is still short.
# `entrywise_extent` compares the change of an entry with this multiple of the entry's size. Among
# about this many entries, one is likely to be this many times smaller than the others by chance.
# Such an entry should not have to be found more precisely than the others.
SMALL_ENTRY = 100.0
# The most entries that `is_symmetric` searches for twins. The limit keeps its sort quick.
SORTED_ENTRIES = 2**20


class Neighbourhood:
    """Measures the loss around x for the flagged problems. The others stay where they are."""

    def __init__(self, space: Space, problems: Flag) -> None:
        self._space, self._problems, self.ops = space, problems, space.ops
        self.longest_step = space.longest_step
        self.columns = whole_layout(space.layout())[-1].stop  # The length of a row over all ranks.
        # If `max_eval` cuts a check short, the next step begins with that check. A check that
        # begins a step cannot get more calls later, so it must make do with those that are left.
        self._makes_do = space.objective.calls == 1

    def of(self, problems: Flag) -> "Neighbourhood":
        """The neighbourhood of some of the problems, within the same check."""
        fewer = copy(self)
        fewer._problems = problems
        return fewer

    def agree(self, numbers: Any) -> Any:
        """Make numbers on which a decision rests the same on all ranks."""
        return np.asarray(self._space.objective.agree(numbers), np.float64)

    def largest(self, rows: Array) -> Array:
        return largest(rows, self.ops)

    def size(self, rows: Array) -> Number:
        """The largest absolute value in each row."""
        return self.agree(self.ops.numbers(self.largest(rows)[..., 0]))

    def dot(self, a: Array, b: Array) -> Number:
        return self.agree(dot(a, b, self.ops))

    def unit(self, rows: Array) -> Array:
        return unit(rows, self.ops)

    def gradient(self) -> Array:
        return self._space.rows()[..., 0, :]

    @cached_property
    def entries(self) -> Array:
        return self._space.entries()

    @cached_property
    def is_plain(self) -> Array:
        """1 for coordinates that are plain entries of a parameter, and 0 for all others."""
        return self.ops.like(self._space.entrywise(), self.entries)

    @cached_property
    def grain(self) -> Number:
        return self.agree(self._space.grain())

    def owners(self, problems: Flag, flags: Array) -> list[Tensor]:
        """The parameters that hold the flagged entries of these problems."""
        flags = as_torch(times(problems, 1.0 * flags) > 0)
        return self._space.owners(flags) if self._space.objective.anyone(bool(flags.any())) else []

    def recent_gradient(self) -> Array:
        """|g| + |y| for each entry, which bounds the gradient at this point and at the last one."""
        return abs(self.gradient()) + abs(finite_part(self._space.rows()[..., 2, :]))

    def neglected_direction(self) -> Array:
        """The direction of −gᵢ/yᵢ², which has the units of the entries, whatever those are.

        It favours the entries whose gradient the last step has hardly changed.
        """
        g, y, xp = self.gradient(), finite_part(self._space.rows()[..., 2, :]), self.ops.xp
        size, limits = self.largest(g), xp.finfo(g.dtype)
        g, y = g / size, y / size
        change = xp.maximum(abs(y), limits.eps * abs(g)) + limits.tiny
        return -self.unit(finite_part(self.unit(g / change) / change))

    def covector(self, trial: bool) -> Array:
        """The covector of g, or of the gradient from the last evaluation if `trial` is set."""
        space = self._space
        return (
            space.trial_covector()
            if trial
            else space.covectors(space.rows()[..., :1, :])[..., 0, :]
        )

    def confined(self, covector: Array) -> Array:
        """Set u along the feasible part of a covector, and return the covector of u."""
        space = self._space
        self.aim(space.vectors(self.unit(covector)[..., None, :])[..., 0, :])
        return finite_part(space.covectors(space.direction()[..., None, :])[..., 0, :])

    def random_row(self) -> Array:
        """A random row that is the same for all problems. It does not use torch's generators."""
        g = self.gradient()
        draw = self.ops.like(self._generator.standard_normal(g.shape[-1], np.float32), g)
        return self.ops.xp.broadcast_to(self._space.without_padding(draw), g.shape)

    @cached_property
    def _generator(self) -> np.random.Generator:
        is_partial = isinstance(self._space.layout(), PartialLayout)
        return np.random.default_rng(SEED + (dist.get_rank() if is_partial else 0))

    def is_symmetric(self, exactly: bool = False) -> Flag:
        """Whether over 1% of the entries have a twin: another entry with the same absolute value.

        A symmetric start leaves such twins, or zeros, in all the points that follow. Twins that a
        constraint forces, as in a symmetric matrix, do not count.
        """
        x, order = as_torch(abs(self.entries[..., :SORTED_ENTRIES])).sort()
        # The tolerance is tight enough to exclude entries that merely converge to the same value,
        # and most entries that are close by chance.
        count = min(self.columns, SORTED_ENTRIES)
        tolerance = 0.0 if exactly else min(self._space.eps ** (2 / 3), 1e-4 / count)
        twins = x.diff() <= tolerance * as_torch(self.largest(self.entries))
        if not self._space.objective.anyone(bool(twins.any())):
            return False
        self.aim(1.0 * self.random_row())
        u = as_torch(abs(self.direction())).gather(-1, order)
        twins &= u.diff().abs() > 1e-3 * u[..., 1:]
        return self.agree(TorchOps.numbers(self.ops.summed(twins.sum(-1)))) > max(1, count / 100)

    def has_zeros(self, travelled: Number) -> bool:
        """Whether an entry is next to zero, beside the others or the way travelled."""
        size = max(32 * self._space.eps, 1e-7) * np.maximum(self.size(self.entries), travelled)
        is_zero = self._space.without_padding(1.0 * (abs(self.entries) <= float(size)))
        return bool(self.size(is_zero) > 0)

    def aim(self, row: Array, releases: bool = False) -> tuple[Number, Number]:
        slope, norm = self._space.aim_along(self._problems, row, releases)
        return np.asarray(slope), np.asarray(norm)

    def direction(self) -> Array:
        return self._space.direction()

    def extent(self) -> Number:
        return np.asarray(self._space.extent())

    def entrywise_extent(self) -> Number:
        """The step length at which some plain entry has changed by its scale.

        An entry's scale is `SMALL_ENTRY` times its size, but at most 1. Unlike in `extent`, a large
        entry such as an intercept cannot hide the changes of the others.
        """
        sizes = self.ops.xp.clip(SMALL_ENTRY * abs(self.entries), 1e-30, 1.0)
        return 1 / self.size(self.is_plain * abs(self.direction()) / sizes)

    def affordable(self, calls: Number) -> Number:
        """Limit the calls of a check that must make do, so that it can still try what it finds."""
        return np.minimum(calls, self._space.objective.calls_left - 2) if self._makes_do else calls

    def at(self, step: Number) -> tuple[Number, Number]:
        try:
            return self._space.at(self._problems & unboxed(np.asarray(step) > 0), unboxed(step))
        except BudgetSpent:
            if self._makes_do:
                return math.nan, math.nan
            raise

    def precise_loss(self) -> Number:
        """The loss at the last trial point, computed in float64."""
        if self._makes_do and self._space.objective.spent:
            return math.nan
        return self._space.meter.loss()[self._space.index].reshape(np.shape(self._problems))

    def at_rest(self) -> Number:
        spent = self._makes_do and self._space.objective.spent
        return math.nan if spent else self._space.at_rest(self._problems)

    def aim_downhill(self) -> Number:
        """Set u along −g, and return the size of the parameters along it."""
        self.aim(-self.unit(self.gradient()))
        return self.extent()

    def _distance(self, a: Array, b: Array) -> Number:
        """‖a − b‖/‖g‖."""
        g = self.covector(False)
        size, ops = self.largest(g), self._space.ops
        ratio = lengths((a - b) / size, ops) / lengths(g / size, ops)
        return self.agree(ops.numbers(ratio[..., 0]))

    def repeat(self) -> tuple[Number, Number]:
        """Evaluate at x again. Returns the loss, and the change of the gradient relative to ‖g‖."""
        loss = self.at_rest()
        return loss, self._distance(self.covector(True), self.covector(False))

    def sample(self, steps: list[NumberArray]) -> tuple[NumberArray, NumberArray, NumberArray]:
        """Evaluate at each of the steps.

        Returns the losses, the slopes, and the changes of the gradient from one step to the next,
        relative to ‖g‖.
        """
        trials, changes, last = [], [], None
        for step in steps:
            trials.append(self.at(step))
            gradient = self.covector(True)
            if last is not None:
                changes.append(self._distance(gradient, last))
            last = gradient
        losses, slopes = map(np.array, zip(*trials, strict=True))
        defined = np.array([np.isfinite(a + b) for a, b in pairwise(losses)])
        return losses, slopes, np.where(defined, np.array(changes), math.nan)
