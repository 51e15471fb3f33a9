"""Kronecker factors as a preconditioner, which learns from the recent pairs."""

import numpy as np

from ..arrays.numbers import where
from ..arrays.ops import Array, TorchOps
from ..engine.flat import Matrices
from .base import Factors, Pair, Preconditioner, State
from .history import History
from .kronecker import Kronecker

WINDOW = 5  # Pairs for one step of learning.
SLOWING = 15  # After each so many steps, learning rests for one window more between two of them,
MAX_REST = 3  # up to this many.
AXES = ("left", "right")


def rest_after(fits: int) -> int:
    """The windows to leave out before the next step of learning."""
    return min(fits // SLOWING, MAX_REST)


class KroneckerFactors(Preconditioner):
    """`rows` gives the problems, the dtype and the device."""

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self.kronecker, self._ops = Kronecker(layout, rows, ops), ops
        self._fits = self._unfitted = 0  # Steps of learning, and pairs since the last.

    def apply(self, rows: Array) -> Array:
        return self.kronecker(rows)

    def update(self, pair: Pair) -> None:
        assert pair.recent is not None
        self._unfitted += 1
        window = min(WINDOW, pair.recent.capacity)
        if self._unfitted >= window * (1 + rest_after(self._fits)):
            self._fit(pair.recent, window)
            self._fits, self._unfitted = self._fits + 1, 0

    def _fit(self, history: History, window: int) -> None:
        """Each pair is weighted to make ⟨s, y⟩ one, and by γ to keep it within float32's range."""
        ops = self._ops
        slots = [(history.newest - age) % history.capacity for age in range(window)]
        curvatures = history.curvatures[..., slots, None]
        weights = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        balance = np.sqrt(where(history.scale > 0, history.scale, 1.0))[..., None, None]
        steps, changes = (
            ops.xp.stack([rows[..., slot, :] for slot in slots], -2)
            for rows in (history.steps, history.changes)
        )
        steps *= ops.like(weights / balance, steps)
        changes *= ops.like(weights * balance, steps)
        self.kronecker.learn(steps, changes)

    def state(self) -> State:
        state: State = {"factor_fits": self._fits, "unfitted_pairs": self._unfitted}
        for axis, side in enumerate(AXES):
            factors = [own[axis] if axis < len(own) else None for own in self.kronecker._factors]
            state[f"{side}_factor"] = Factors([f and f.q for f in factors])
            state[f"{side}_inverse"] = Factors([f and f.inverse for f in factors])
        return state

    def load(self, state: State) -> None:
        self._fits, self._unfitted = int(state["factor_fits"]), int(state["unfitted_pairs"])
        for index, own in enumerate(self.kronecker._factors):
            for side, factor in zip(AXES, own, strict=False):
                factor.q = state[f"{side}_factor"].arrays[index]
                factor.inverse = state[f"{side}_inverse"].arrays[index]
                factor.dense = factor.q.shape[-1] > 1
