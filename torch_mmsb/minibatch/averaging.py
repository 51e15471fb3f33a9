"""The long, noisy middle of a fit: momentum on small batches, and a running average of its points.

The point wanders about in the noise of its batches, and the average does not. Now and then a test
batch measures that noise, as the loss of the point less that of the average, and the progress of
the average since the last test. Their ratio sets the momentum and the size of the batches.
"""

import math

import torch

from ..algorithm.run import Run
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from .momentum import Momentum
from .rounds import Rounds, Values

LAST_SHARE = 0.25  # Of the data. Larger batches are left to the method,
MOST_PASSES = 300  # and so is all that follows this many passes.
SPARE_CALLS = 8  # Enough for a step or a test, and for the check that follows the last.
SPAN = 0.1  # The average is over about this share of the iterations so far.
SHORTEST_HORIZON, LONGEST_HORIZON = 10.0, 50.0  # Of the momentum, in iterations.

FIRST_TEST, TEST_SPACING = 24, 1.4  # In iterations, and as a factor on them.
TEST_ROWS, TEST_SHARE = 4096, 0.05  # So many, or this share of those drawn since the last test.
# The noise, in multiples of the progress. Below the first the momentum rises. Above the second it
# falls, or else the batches grow. Above the third the test is failed.
LOW_NOISE, HIGH_NOISE, MOST_NOISE = 0.25, 1.5, 30.0
LEAST_PROGRESS = 0.01  # So it is with less than this share of all the progress
DESCENT = 50  # since this iteration. What came before says more of the start than of the loss.
MAX_FAILURES = 2  # In a row.


class Averaging:
    """If the rounds' observer is `watching` the parameters, it finds the average in them."""

    def __init__(self, rounds: Rounds, watching: bool) -> None:
        self._rounds, self._batches, self._watching = rounds, rounds.batches, watching
        self._average = self._tested = rounds.snapshot()  # The second is that of the last test.
        self._size = float(rounds.batches.size)
        self._first = rounds.solver.run.iterations
        self._count = self._last_test = self._failures = 0
        self._gain = self._margin = 0.0  # All the progress, and a setback that could be chance.
        self.horizon = SHORTEST_HORIZON

    def run(self) -> float:
        """Leave the average in the parameters, and return the count of rows that it rests on."""
        rounds = self._rounds
        while self._draw() and math.isfinite(rounds.loss_at(self._point())):
            try:
                rounds.run(math.inf, observer=self._observe, loop=Momentum(self))
            finally:
                rounds.restore(self._point())
            if rounds.fall_back_if_worse(self._tested, self._margin):
                self._average = self._tested
            self._calm(2.0)  # Unless the budget has ended the step, something went wrong.
        return self._size * max(1, SPAN * self._count)

    def next_batch(self) -> bool:
        due = self._count >= max(FIRST_TEST, TEST_SPACING * self._last_test)
        return (not due or self._test()) and self._draw()

    def _draw(self) -> bool:
        batches = self._batches
        small = self._size <= LAST_SHARE * batches.total and batches.passes < MOST_PASSES
        if not small or self._failures >= MAX_FAILURES or self._rounds.is_stuck:
            return False
        batches.draw(round(self._size))
        return self._rounds.may_go_on(SPARE_CALLS)

    def _point(self) -> Values:
        """The average, on the manifolds."""
        name = self._rounds.solver.set.name
        return [
            nearest_point(values, manifold_of(p), name(p))[0]
            for p, values in zip(self._rounds.parameters, self._average, strict=True)
        ]

    def _observe(self, run: Run) -> bool:
        rounds = self._rounds
        if run.iterations > self._first + self._count:
            weight = 1 / (1 + SPAN * self._count)
            self._average = list(torch._foreach_lerp(self._average, rounds.parameters, weight))
            self._count += 1
        if not self._watching:
            return rounds.observer(run)
        here = rounds.snapshot()
        rounds.restore(self._point())
        stop = rounds.observer(run)
        rounds.restore(here)
        return stop

    def _test(self) -> bool:
        """False if the average has got worse, or is undefined."""
        rounds, batches = self._rounds, self._batches
        drawn = self._size * (self._count - self._last_test)
        batches.draw(min(max(round(TEST_SHARE * drawn), TEST_ROWS), batches.total))
        self._last_test = self._count
        if not rounds.may_go_on(SPARE_CALLS):
            return True
        average = self._point()
        then, now = rounds.loss_at(self._tested), rounds.loss_at(average)
        if not now <= then + self._margin < math.inf:
            return False
        progress, noise = then - now, rounds.loss_at(rounds.snapshot()) - now
        self._tested, self._margin = average, max(noise, progress, 0)
        self._gain += progress if self._count > DESCENT else 0.0
        ratio = noise / progress if progress > 0 else math.inf
        passed = ratio < MOST_NOISE and progress > LEAST_PROGRESS * self._gain
        self._failures = 0 if passed else self._failures + 1
        if ratio < LOW_NOISE:
            self.horizon = min(1.5 * self.horizon, LONGEST_HORIZON)
        elif ratio > HIGH_NOISE:
            self._calm(min(ratio / HIGH_NOISE, 2.0))
        return True

    def _calm(self, factor: float) -> None:
        """Divide the noise, which is in proportion to the horizon over the size."""
        horizon = max(self.horizon / factor, SHORTEST_HORIZON)
        self._size *= factor * horizon / self.horizon
        self.horizon = horizon
