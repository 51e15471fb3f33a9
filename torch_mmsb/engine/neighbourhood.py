"""Measurements of the loss around the accepted point x, for a run that has stalled or seems done.

They are rare, so they are written once, for one problem and for many, with no regard for speed.
The last axis of a tensor holds a problem's coordinates.
"""

import math
from copy import copy
from itertools import pairwise
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from ..arrays.numbers import Flag, Number, unboxed
from ..arrays.ops import TorchOps, as_torch
from ..arrays.rows import dot, largest, lengths, times, unit
from ..closure.objective import BudgetSpent
from .flat import PartialLayout, whole_layout
from .space import Space

NEAR_ULPS = 256  # A step of this many rounding errors has a clear effect, and is still short.
# An entry that is this many times smaller than the others has as many fewer digits to show. That
# spares the entries which are small by chance, among up to about as many.
SMALL_ENTRY = 100.0
SORTED_ENTRIES = 2**20  # At most so many are searched for twins, which takes a tenth of a second.


class Neighbourhood:
    """That of these problems. The others stay where they are."""

    def __init__(self, space: Space, problems: Flag) -> None:
        self._space, self._problems = space, problems
        self.longest_step = space.longest_step
        self.columns = whole_layout(space.layout())[-1].stop  # Of a row, over all ranks.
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

    def size(self, rows: Tensor) -> Number:
        """That of each row's largest entry."""
        return self.agree(TorchOps.numbers(self.largest(rows)[..., 0]))

    def dot(self, a: Tensor, b: Tensor) -> Number:
        return self.agree(dot(a, b, self._space.ops))

    def unit(self, rows: Tensor) -> Tensor:
        return unit(rows, self._space.ops)

    def gradient(self) -> Tensor:
        return as_torch(self._space.rows()[..., 0, :])

    def entries(self) -> Tensor:
        return as_torch(self._space.entries())

    def grain(self) -> Number:
        return self.agree(self._space.grain())

    def entrywise(self) -> np.ndarray:
        return self._space.entrywise()

    def plain_entries(self) -> Tensor:
        """The entries of x, with zeros for those of a manifold's points."""
        x = self.entries()
        return x * TorchOps.like(self.entrywise(), x)

    def owners(self, problems: Flag, flags: Tensor) -> list[Tensor]:
        """The parameters that hold the flagged entries of these problems."""
        flags = times(problems, flags.float()) > 0
        return self._space.owners(flags) if self._space.objective.anyone(bool(flags.any())) else []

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
        return -self.unit((self.unit(g / change) / change).nan_to_num(0, 0, 0))

    def covector(self, trial: bool) -> Tensor:
        """g, or the gradient from the last evaluation, in the form that pairs with a direction."""
        space = self._space
        if trial:
            return as_torch(space.trial_covector())
        return as_torch(space.covectors(space.rows()[..., :1, :])[..., 0, :])

    def confined(self, covector: Tensor) -> Tensor:
        """A multiple of the part of a covector that lies along the free directions."""
        space = self._space
        self.aim(
            as_torch(space.vectors(space.ops.view(self.unit(covector)[..., None, :])))[..., 0, :]
        )
        return as_torch(space.covectors(space.direction()[..., None, :]))[..., 0, :].clone()

    def random_row(self, seed: int) -> Tensor:
        """It is the same for all problems, and leaves torch's generators alone."""
        g = self.gradient()
        rank = dist.get_rank() if isinstance(self._space.layout(), PartialLayout) else 0
        draw = np.random.default_rng([seed, rank]).standard_normal(g.shape[-1], np.float32)
        return torch.from_numpy(draw).to(g).expand_as(g)

    def is_symmetric(self) -> Flag:
        """Whether over a hundredth of the entries have a twin of the same size, by no constraint.

        A symmetric start leaves such twins, or zeros, in all the points that follow.
        """
        self.aim(self.random_row(0))
        x, order = self.entries()[..., :SORTED_ENTRIES].abs().sort()
        u = self.direction().abs().gather(-1, order)
        # Converged entries that belong together still differ by more, and so do most by chance.
        tolerance = min(self._space.eps ** (2 / 3), 1e-3 / min(self.columns, SORTED_ENTRIES))
        twins = (x.diff() <= tolerance * self.largest(x)) & (u.diff().abs() > 1e-3 * u[..., 1:])
        count = TorchOps.numbers(self._space.ops.summed(twins.sum(-1)))
        return self.agree(count) > min(self.columns, SORTED_ENTRIES) / 100

    def aim(self, row: Tensor) -> tuple[Number, Number]:
        slope, norm = self._space.aim_along(self._problems, self._space.ops.view(row))
        return np.asarray(slope), np.asarray(norm)

    def direction(self) -> Tensor:
        return as_torch(self._space.direction())

    def extent(self) -> Number:
        return np.asarray(self._space.extent())

    def entrywise_extent(self) -> Number:
        """The t at which any plain entry has changed by its own size, or by 1 if that is less.

        Unlike `extent`, it does not let a large entry, such as an intercept, excuse the others.
        """
        x, u = self.entries().abs(), self.direction().abs()
        rates = u / (SMALL_ENTRY * x).clamp_max(1) * TorchOps.like(self.entrywise(), x)
        return 1 / self.size(rates.nan_to_num(0))

    def slope_terms(self) -> Number:
        return self._space.slope_terms()

    def affordable(self, calls: Number) -> Number:
        """As many of these as a check that must make do can spend, and still try what it finds."""
        return np.minimum(calls, self._space.objective.calls_left - 2) if self._makes_do else calls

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
        self.aim(-self.unit(self.gradient()))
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
