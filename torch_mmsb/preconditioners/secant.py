"""P: a base M, scaled by γ = ⟨s, y⟩/⟨y, My⟩ and then updated by a history of pairs."""

import numpy as np

from ..arrays.numbers import Flag, divide, where
from ..arrays.ops import Array, TorchOps
from .base import Pair, Preconditioner, State
from .history import MAX_CURVATURE, History

HISTORY_BUDGET, COSTLY_BUDGET = 2**16, 2**20  # The entries of the steps that are kept,
FEWEST_PAIRS, MOST_PAIRS = 3, 20  # within these counts of pairs.


def learned_capacity(size: int, costly: bool = False) -> int:
    """A `costly` closure, such as one over a batch of data, repays more pairs."""
    budget = COSTLY_BUDGET if costly else HISTORY_BUDGET
    return max(FEWEST_PAIRS, min(budget // size, MOST_PAIRS))


class SecantUpdate(Preconditioner):
    def __init__(self, history: History, base: Preconditioner, ops: type[TorchOps]) -> None:
        self.history, self.base, self._ops = history, base, ops

    def update(self, pair: Pair) -> None:
        self.history.store(pair)
        self.base.update(pair._replace(recent=self.history))

    def forget(self, problems: Flag) -> None:
        self.history.clear(problems)
        self.base.forget(problems)

    def apply(self, rows: Array) -> Array:
        return self.history.apply(rows, self._initial, None)

    def apply_before_newest(self, rows: Array) -> Array:
        return self.history.apply(rows, self._initial, self.history.newest)

    def _initial(self, rows: Array) -> Array:
        """γM on the rows. The newest y goes along with them, to give γ."""
        ops, history = self._ops, self.history
        if not history.count:
            return self._scaled(self.base.apply(rows))
        y = history.changes[..., history.newest : history.newest + 1, :]
        norm = where(history.change_norm > 0, history.change_norm, 1.0)
        y = y / ops.like(norm, y)[..., None, None]
        images = self.base.apply(ops.xp.concatenate([rows, y], axis=-2))
        stiffness = ops.numbers(ops.xp.linalg.vecdot(y[..., 0, :], images[..., -1, :]))
        scale = divide(history.curvatures[..., history.newest], stiffness * norm * norm)
        known = (scale > 1 / MAX_CURVATURE) & (scale < MAX_CURVATURE)
        history.scale = np.where(known, scale, history.scale)
        return self._scaled(images[..., :-1, :])

    def _scaled(self, rows: Array) -> Array:
        scale = np.where(self.history.scale > 0, self.history.scale, 1.0)
        return rows * self._ops.like(scale, rows)[..., None, None]

    def state(self) -> State:
        return self.history.state() | self.base.state()

    def load(self, state: State) -> None:
        self.history.load(state)
        self.base.load(state)
