"""P: a base M, scaled by γ = ⟨s, y⟩/⟨y, My⟩ and then updated by a history of pairs.

Leading axes of the rows are problems.
"""

from collections.abc import Callable

import numpy as np

from ..arrays.numbers import Flag, Gram, Number, divide, maximum, root, where
from ..arrays.ops import Array, TorchOps
from .history import MAX_CURVATURE, History, is_sound
from .kronecker import Kronecker

HISTORY_BUDGET, COSTLY_BUDGET = 2**16, 2**20  # The entries of the steps that are kept,
FEWEST_PAIRS, MOST_PAIRS = 3, 20  # within these counts of pairs.
WINDOW = 5  # Pairs for one step of learning.
LESSONS = 15  # After each so many steps, learning rests for one window more between two of them,
MAX_REST = 3  # up to this many.


def learned_capacity(size: int, costly: bool = False) -> int:
    """A `costly` closure, such as one over a batch of data, repays more pairs."""
    budget = COSTLY_BUDGET if costly else HISTORY_BUDGET
    return max(FEWEST_PAIRS, min(budget // size, MOST_PAIRS))


def rest_after(lessons: int) -> int:
    """The windows to leave out before the next step of learning."""
    return min(lessons // LESSONS, MAX_REST)


class SecantPreconditioner:
    """`base` is M, which takes covectors to vectors. A `Kronecker` learns from the pairs."""

    def __init__(self, history: History, base: Callable[[Array], Array], ops: type[TorchOps]):
        self.history, self.base, self._ops = history, base, ops
        self.scale: Number = 0.0  # γ, or 0 until a sound pair has come.
        self.lessons = self.fresh = 0  # Steps of learning, and pairs since the last.

    def store(self, slot: int, count: int, s: Array, y: Array, gram: Gram, wanted: Flag) -> None:
        (_, ss, sy), (_, _, yy) = gram[1:]
        self.history.store(slot, count, s, y, where(wanted & is_sound(ss, sy, yy), sy, 0.0))
        if isinstance(self.base, Kronecker):
            self.fresh += 1
            window = min(WINDOW, self.history.capacity)
            if self.fresh >= window * (1 + rest_after(self.lessons)):
                self._learn(
                    self.base, [(slot - age) % self.history.capacity for age in range(window)]
                )

    def _learn(self, base: Kronecker, slots: list[int]) -> None:
        """Each pair is weighted to make ⟨s, y⟩ one, and by γ to keep it within float32's range."""
        history, ops = self.history, self._ops
        curvatures = history.curvatures[..., slots, None]
        weights = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        balance = np.sqrt(where(self.scale > 0, self.scale, 1.0))[..., None, None]
        steps, changes = (
            ops.xp.stack([rows[..., slot, :] for slot in slots], -2)
            for rows in (history.steps, history.changes)
        )
        steps *= ops.like(weights / balance, steps)
        changes *= ops.like(weights * balance, steps)
        base.learn(steps, changes)
        self.lessons, self.fresh = self.lessons + 1, 0

    def apply(self, rows: Array, count: int, newest: int, y_norm: Number, lagged: bool) -> Array:
        """P on each row. If `lagged`, P leaves out the newest pair, which a rule will add."""
        ops = self._ops

        def initial(q: Array) -> Array:
            if not count:
                return self._scaled(self.base(q))
            y = self.history.changes[..., newest : newest + 1, :]
            y = y / ops.like(where(y_norm > 0, y_norm, 1.0), y)[..., None, None]
            images = self.base(ops.xp.concatenate([q, y], axis=-2))
            stiffness = ops.numbers(ops.xp.linalg.vecdot(y[..., 0, :], images[..., -1, :]))
            scale = divide(self.history.curvatures[..., newest], stiffness * y_norm * y_norm)
            known = (scale > 1 / MAX_CURVATURE) & (scale < MAX_CURVATURE)
            self.scale = np.where(known, scale, self.scale)
            return self._scaled(images[..., :-1, :])

        return (
            self.history.apply(rows, initial, count, newest if lagged else None)
            if count
            else initial(rows)
        )

    def _scaled(self, rows: Array) -> Array:
        return (
            rows * self._ops.like(np.where(self.scale > 0, self.scale, 1.0), rows)[..., None, None]
        )


def metric_gram(plain: Gram, gg: Number, gy: Number, yy: Number, length: Number) -> Gram:
    """The inner products among Pg, s and Py in the metric P⁻¹, from ⟨g, Pg⟩, ⟨g, Py⟩ and ⟨y, Py⟩.

    Only ⟨s, P⁻¹s⟩ would need the inverse. It is the square of the `length` that the step had in the
    last metric, but no less than that of the projection of s onto Pg and Py.
    """
    gs, sy = plain[0][1], plain[1][2]
    along_g, cosine = divide(gs, root(gg)), divide(gy, root(gg) * root(yy))
    across = divide(sy, root(yy)) - cosine * along_g
    least = along_g * along_g + across * across / maximum(1 - cosine * cosine, 1e-4)
    ss = maximum(length * length, least)
    return [[gg, gs, gy], [gs, ss, sy], [gy, sy, yy]]
