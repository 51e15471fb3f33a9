"""BFGS updates by a ring of pairs (s, y), in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as the rows of S and Y, let R hold ⟨sᵢ, yⱼ⟩ where i is no newer than j, and D be its
diagonal. The two loops of L-BFGS are then

    α = R⁻¹Sv,    r = H₀(v − Yᵀα),    Hv = r + SᵀR⁻ᵀ(Dα − Yr).

A pair stays as it was stored, so a new one costs one column of R⁻¹. Leading axes are problems.
"""

from collections.abc import Callable

import numpy as np

from ..arrays.numbers import Flag, Number, root, where
from ..arrays.ops import Array, TorchOps

MIN_COSINE = 1e-10
MAX_CURVATURE = 1e100


def is_sound(ss: Number, sy: Number, yy: Number) -> Flag:
    """Whether a pair keeps the update within fixed bounds. Transport can even make sy negative."""
    s, y = root(ss), root(yy)
    return (sy > MIN_COSINE * s * y) & (y < MAX_CURVATURE * s) & (s < MAX_CURVATURE * y)


class History:
    def __init__(self, steps: Array, changes: Array, ops: type[TorchOps]) -> None:
        self.steps, self.changes, self._ops = steps, changes, ops
        self.capacity = steps.shape[-2]
        self.inverse = np.zeros((*steps.shape[:-1], self.capacity))  # R⁻¹
        self.curvatures = np.zeros(tuple(steps.shape[:-1]))  # D, or 0 for a pair that is skipped.

    @classmethod
    def empty(cls, row: Array, capacity: int, ops: type[TorchOps]) -> "History":
        shape = (*row.shape[:-1], capacity, row.shape[-1])
        steps, changes = (ops.xp.zeros(shape, dtype=row.dtype, device=row.device) for _ in "sy")
        return cls(steps, changes, ops)

    def clear(self, problems: Flag = ...) -> None:
        for array in (self.steps, self.changes, self.inverse, self.curvatures):
            array[problems] = 0

    def store(self, slot: int, count: int, s: Array, y: Array, sy: Number) -> None:
        """Replace the oldest pair, so that `count` are held. Where sy is 0 it leaves a gap."""
        self.steps[..., slot, :], self.changes[..., slot, :] = s, y
        skipped = sy == 0
        if skipped is not False:
            self.steps[..., slot, :][skipped] = self.changes[..., slot, :][skipped] = 0
        column = self._ops.product(
            self.changes[..., slot : slot + 1, :], self.steps[..., :count, :].mT
        )
        self._link(slot, self._ops.numbers(column).mT, sy)

    def _link(self, slot: int, column: Array, sy: Number) -> None:
        count = column.shape[-2]
        inverse = self.inverse[..., :count, :count]
        inverse[..., slot, :] = inverse[..., slot] = 0
        new = -(inverse @ column)[..., 0]
        new[..., slot] = 1
        inverse[..., slot] = (new.T / where(sy == 0, np.inf, sy)).T
        self.curvatures[..., slot] = sy

    def relink(self, count: int, newest: int) -> None:
        """Find R⁻¹ anew for the pairs of one problem."""
        ops, steps, changes = self._ops, self.steps[:count], self.changes[:count]
        products = ops.numbers(ops.product(steps, changes.mT))
        ss, yy = (ops.numbers(ops.row_dot(rows, rows))[:, 0] for rows in (steps, changes))
        curvatures = np.where(is_sound(ss, products.diagonal(), yy), products.diagonal(), 0.0)
        self.inverse[...] = 0
        for slot in np.roll(range(count), -newest - 1):
            self._link(slot, products[:, slot, None], float(curvatures[slot]))

    def apply(
        self, rows: Array, initial: Callable[[Array], Array], count: int, without: int | None
    ) -> Array:
        """Hv for each row v, from the first `count` pairs but for the one in slot `without`."""
        ops = self._ops
        steps, changes = self.steps[..., :count, :], self.changes[..., :count, :]
        inverse, curvatures = self.inverse[..., :count, :count], self.curvatures[..., None, :count]
        if without is not None:  # The newest pair has no entry of R⁻¹ outside its own column.
            inverse = inverse.copy()
            inverse[..., without] = 0
        alpha = ops.numbers(ops.product(rows, steps.mT)) @ inverse.mT
        r = initial(_plus_product(rows, -alpha, changes, ops))
        weights = (alpha * curvatures - ops.numbers(ops.product(r, changes.mT))) @ inverse
        return _plus_product(r, weights, steps, ops)


def _plus_product(rows: Array, weights: Array, pairs: Array, ops: type[TorchOps]) -> Array:
    total = ops.product(ops.like(weights, rows), pairs)
    total += rows
    return total
