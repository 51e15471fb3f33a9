"""Kronecker factors as a preconditioner, which learns from the recent pairs."""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Flag, anyone, where
from ..arrays.ops import Array, TorchOps
from ..engine.flat import Matrices
from .base import Pair, Preconditioner, State
from .history import is_sound
from .kronecker import Kronecker


@dataclass(frozen=True)
class LearningPolicy:
    """Learning starts with a step for each pair, and then rests ever longer between two."""

    # Steps after which a rest grows by a pair. With no rests `hub_cut` takes 2.7 times the calls.
    slowing: int = 5
    # The most pairs for one step, where a history has them. With one, a batch takes 1.4 times the
    # calls, and `photo_svd` and `directions` 1.2 times.
    window: int = 5
    # A first step s lies along the stiff directions, as y does, so it would hide them. So white
    # noise stands in for s, with this share to the power of the steps taken. Without it, `logistic`
    # takes 1.7 times the calls, and so does a rotation.
    prior: float = 0.8


SCHEDULE = LearningPolicy()


class KroneckerFactors(Preconditioner):
    """`rows` gives the problems, the dtype and the device."""

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self.kronecker, self._ops = Kronecker(layout, rows, ops), ops
        self._fits = self._unfitted = 0  # Steps of learning, and pairs since the last.

    def apply(self, rows: Array) -> Array:
        return self.kronecker(rows)

    def update(self, pair: Pair) -> None:
        self._unfitted += 1
        if self._unfitted <= self._fits // SCHEDULE.slowing:
            return
        if anyone(sound := pair.usable & is_sound(pair.ss, pair.sy, pair.yy)):
            self._fit(pair, sound)
            self._fits, self._unfitted = self._fits + 1, 0

    def _fit(self, pair: Pair, sound: Flag) -> None:
        """Each pair is weighted to make ⟨s, y⟩ one, and s as long as y for float32's range."""
        if (history := pair.recent) is None:
            steps, changes = pair.s[..., None, :], pair.y[..., None, :]
            curvatures = np.asarray(where(sound, pair.sy, 0.0))[..., None]
        else:
            ages = range(min(SCHEDULE.window, self._unfitted, history.count))
            slots = [(history.newest - age) % history.capacity for age in ages]
            steps, changes = (
                self._ops.xp.stack([rows[..., slot, :] for slot in slots], -2)
                for rows in (history.steps, history.changes)
            )
            curvatures = history.curvatures[..., slots]
        weights = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        balance = np.where(sound, np.divide(pair.ss, pair.yy), 1.0)[..., None] ** 0.25
        prior = SCHEDULE.prior**self._fits
        self.kronecker.learn(steps, changes, (weights / balance, weights * balance), prior)

    def state(self) -> State:
        counts = {"factor_fits": self._fits, "unfitted_pairs": self._unfitted}
        return counts | self.kronecker.state()

    def load(self, state: State) -> None:
        self._fits, self._unfitted = int(state["factor_fits"]), int(state["unfitted_pairs"])
        self.kronecker.load(state)
