"""BFGS updates by a ring of pairs (s, y), in the compact form of Byrd, Nocedal and Schnabel.

With the pairs as the rows of S and Y, let R hold ⟨sᵢ, yⱼ⟩ where i is no newer than j, and D be its
diagonal. The two loops of L-BFGS are then

    α = R⁻¹Sv,    r = H₀(v − Yᵀα),    Hv = r + SᵀR⁻ᵀ(Dα − Yr).

A stored pair never changes, so a new pair needs only one new column of R⁻¹. In a batch, the leading
axes of the arrays index the problems.
"""

from collections.abc import Callable

import numpy as np

from ...arrays.numbers import Flag, Number, anyone, everyone, root, where
from ...arrays.ops import Array, TorchOps
from ...arrays.trees import take
from .base import Pair, SavedRows, State

MIN_COSINE = 1e-10
MAX_CURVATURE = 1e100


def is_sound(ss: Number, sy: Number, yy: Number) -> Flag:
    """Whether a pair keeps the BFGS update within fixed bounds.

    The Wolfe conditions do not ensure this, since the transport can even make ⟨s, y⟩ negative.
    """
    s, y = root(ss), root(yy)
    return (sy > MIN_COSINE * s * y) & (y < MAX_CURVATURE * s) & (s < MAX_CURVATURE * y)


class History:
    """A ring buffer of up to `capacity` pairs, whose vectors are shaped like `row`.

    A problem whose pair is unusable gets a gap in that slot: zeros that have no effect on H.
    """

    def __init__(self, row: Array, capacity: int, ops: type[TorchOps]) -> None:
        problems, kind = tuple(row.shape[:-1]), {"dtype": row.dtype, "device": row.device}
        self._ops = ops
        self.steps = ops.xp.zeros((*problems, capacity, row.shape[-1]), **kind)
        self.changes = ops.xp.zeros_like(self.steps)
        self.inverse = np.zeros((*problems, capacity, capacity))  # R⁻¹
        self.curvatures = np.zeros((*problems, capacity))  # D, or 0 for a gap.
        self.count, self.newest = 0, -1
        self.change_norm: Number = 0.0  # The norm of the newest y.
        self.scale: Number = np.zeros(problems)  # γ in H₀, or 0 until a pair has passed `is_sound`.

    @property
    def capacity(self) -> int:
        return self.steps.shape[-2]

    def clear(self, problems: Flag) -> None:
        self.inverse[problems] = self.curvatures[problems] = 0
        if everyone(problems):
            self.count, self.newest = 0, -1

    def store(self, pair: Pair) -> None:
        """Replace the oldest pair of each problem that has moved. The others keep their pairs."""
        if everyone(pair.moved):
            self._store(pair)
            return
        # All problems share the index `newest`. So the pairs of a problem that has not moved are
        # shifted by one slot, to keep their order.
        resting = np.flatnonzero(~pair.moved)
        kept = take((self.steps, self.changes, self.inverse, self.curvatures), resting)
        change_norm = self.change_norm
        self._store(pair)
        self.steps[resting], self.changes[resting] = (rows.roll(1, -2) for rows in kept[:2])
        self.inverse[resting] = np.roll(kept[2], (1, 1), (-2, -1))
        self.curvatures[resting] = np.roll(kept[3], 1, -1)
        self.change_norm = np.where(pair.moved, self.change_norm, change_norm)

    def _store(self, pair: Pair) -> None:
        slot, count = (self.newest + 1) % self.capacity, min(self.count + 1, self.capacity)
        sy = where(pair.moved & is_sound(pair.ss, pair.sy, pair.yy), pair.sy, 0.0)
        self.steps[..., slot, :], self.changes[..., slot, :] = pair.s, pair.y
        if anyone(gap := sy == 0):
            self.steps[..., slot, :][gap] = self.changes[..., slot, :][gap] = 0
        column = self._ops.product(
            self.changes[..., slot : slot + 1, :], self.steps[..., :count, :].mT
        )
        self._link(slot, self._ops.numbers(self._ops.summed(column)).mT, sy)
        self.count, self.newest, self.change_norm = count, slot, root(pair.yy)

    def _link(self, slot: int, column: np.ndarray, sy: Number) -> None:
        count = column.shape[-2]
        inverse = self.inverse[..., :count, :count]
        inverse[..., slot, :] = inverse[..., slot] = 0
        new = -(inverse @ column)[..., 0]
        new[..., slot] = 1
        inverse[..., slot] = (new.T / where(sy == 0, np.inf, sy)).T
        self.curvatures[..., slot] = sy

    def relink(self) -> None:
        """Recompute R⁻¹ from the stored pairs. This works for a single problem, not a batch."""
        count, newest = self.count, self.newest
        ops, steps, changes = self._ops, self.steps[:count], self.changes[:count]
        products = ops.numbers(ops.summed(ops.product(steps, changes.mT)))
        ss, yy = (
            ops.numbers(ops.summed(ops.row_dot(rows, rows)))[:, 0] for rows in (steps, changes)
        )
        curvatures = np.where(is_sound(ss, products.diagonal(), yy), products.diagonal(), 0.0)
        self.inverse[...] = 0
        for slot in np.roll(range(count), -newest - 1):
            self._link(slot, products[:, slot, None], float(curvatures[slot]))

    def apply(self, rows: Array, initial: Callable[[Array], Array], without: int | None) -> Array:
        """Hv for each row v, where `initial` applies H₀.

        `without` is the slot of the newest pair if that pair is to be left out, or else `None`.
        """
        ops, count = self._ops, self.count
        if not count:
            return initial(rows)
        steps, changes = self.steps[..., :count, :], self.changes[..., :count, :]
        inverse, curvatures = self.inverse[..., :count, :count], self.curvatures[..., None, :count]
        if without is not None:  # The newest pair has no entry of R⁻¹ outside its own column.
            inverse = inverse.copy()
            inverse[..., without] = 0
        alpha = ops.numbers(ops.summed(ops.product(rows, steps.mT))) @ inverse.mT
        r = initial(_plus_product(rows, -alpha, changes, ops))
        weights = (
            alpha * curvatures - ops.numbers(ops.summed(ops.product(r, changes.mT)))
        ) @ inverse
        return _plus_product(r, weights, steps, ops)

    def state(self) -> State:
        return {
            "history_steps": SavedRows(self.steps),
            "history_changes": SavedRows(self.changes),
            "history_inverse": self.inverse,
            "history_curvatures": self.curvatures,
            "history_count": self.count,
            "newest": self.newest,
            "change_norm": float(self.change_norm),
            "history_scale": float(self.scale),
        }

    def load(self, state: State) -> None:
        self.steps, self.changes = state["history_steps"].array, state["history_changes"].array
        self.inverse, self.curvatures = state["history_inverse"], state["history_curvatures"]
        self.count, self.newest = int(state["history_count"]), int(state["newest"])
        self.change_norm, self.scale = state["change_norm"], state["history_scale"]
        if self.count and not self.curvatures.any():  # The oldest checkpoints hold only the pairs.
            self.relink()


def _plus_product(rows: Array, weights: Array, pairs: Array, ops: type[TorchOps]) -> Array:
    total = ops.product(ops.like(weights, rows), pairs)
    total += rows
    return total
