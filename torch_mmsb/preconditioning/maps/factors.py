"""Kronecker factors as a preconditioner, which learns from the recent pairs."""

from dataclasses import dataclass

import numpy as np

from ...arrays.numbers import Flag, anyone, where
from ...arrays.ops import Array, TorchOps
from ...space.flat import Matrices
from .base import Pair, Preconditioner, State
from .history import is_sound
from .kronecker import Kronecker


@dataclass(frozen=True)
class LearningPolicy:
    """The factors are updated after every pair at first, and then less and less often."""

    # After every `slowing` updates, one more pair passes between two updates. Updating at every
    # pair costs many more calls on a max-cut relaxation of a graph with hubs.
    slowing: int = 5
    # The largest number of pairs that one update uses, if a history keeps them. With only the
    # newest pair, batches of problems, low-rank fits and mixture models need more calls.
    window: int = 5
    # The first steps s lie along the stiff directions, as y does, so comparing the two would hide
    # those directions. White noise therefore replaces a share priorⁿ of the moments of s, after n
    # updates. Without it, a logistic regression in raw units or a fit of a rotation is slower.
    prior: float = 0.8


SCHEDULE = LearningPolicy()


class KroneckerFactors(Preconditioner):
    """Decides when a `Kronecker` is updated, and from which pairs.

    `rows` is only a template for the number of problems, the dtype and the device.
    """

    def __init__(self, layout: list[Matrices], rows: Array, ops: type[TorchOps]) -> None:
        self.kronecker, self._ops = Kronecker(layout, rows, ops), ops
        self._fits = self._unfitted = 0  # The updates so far, and the pairs since the last one.

    def apply(self, rows: Array) -> Array:
        return self.kronecker(rows)

    def update(self, pair: Pair) -> None:
        self._unfitted += 1
        if self._unfitted <= self._fits // SCHEDULE.slowing:
            return
        if anyone(sound := pair.moved & is_sound(pair.ss, pair.sy, pair.yy)):
            self._fit(pair, sound)
            self._fits, self._unfitted = self._fits + 1, 0

    def _fit(self, pair: Pair, sound: Flag) -> None:
        """Update the factors from the newest pair, or from the last few if there is a history.

        Each pair is weighted so that ⟨s, y⟩ = 1. To stay within float32's range, s and y are also
        scaled in opposite ways, so that the newest s is as long as its y.
        """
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
