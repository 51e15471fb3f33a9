"""The long, noisy middle of a fit: momentum on small batches, and a running average of its points.

The point wanders about in the noise of its batches, and the average does not. Now and then a test
batch measures that noise, as the loss of the point less that of the average, and the progress of
the average since the last test. Their ratio sets the momentum and the size of the batches.
"""

import math

from ..algorithm.run import Run
from .momentum import Momentum
from .policy import Policy
from .rounds import Rounds

SPARE_CALLS = 6  # Enough for a step or a test, and for the check that follows the last.


def first_batch(budget: float, policy: Policy) -> int:
    """`budget` counts rows. If the noise is too much for so few, the first tests will say so."""
    size = max(budget / policy.averaging.steps, policy.averaging.least_batch)
    return int(min(size, policy.growth.first_batch))


class Averaging:
    def __init__(self, rounds: Rounds, size: int, policy: Policy) -> None:
        self._rounds, self._batches, self._policy = rounds, rounds.batches, policy.averaging
        self._momentum_policy = policy.momentum
        self._average, self._tested = rounds.snapshot(), rounds.snapshot()  # As at the last test.
        self._size = self._first_size = float(size)
        self._largest = policy.growth.last_share * rounds.batches.total
        self._count = self._last_test = 0
        self._margin = 0.0  # A setback that could be chance.
        self.horizon = self._policy.shortest_horizon

    def run(self) -> int:
        """Leave the average in the parameters, and return the count of rows that it rests on."""
        rounds = self._rounds
        while self._draw():
            try:
                rounds.run(math.inf, self._observe, Momentum(self, self._momentum_policy))
            except BaseException:
                if not self._average.is_sharded:  # The other ranks may have met no error.
                    self._average.restore_nearest()
                raise
            self._average.restore_nearest()
            there = rounds.loss_at(self._tested)
            if math.isfinite(there) and not rounds.loss() <= there + self._margin:
                self._tested.restore()
            self._average.take()
            self._calm(2.0)  # Unless the budget has ended the steps, something went wrong.
        return round(self._size * max(1, self._policy.span * self._count))

    def next_batch(self) -> bool:
        due = self._count >= max(self._policy.first_test, 2 * self._last_test)
        return (not due or self._test()) and self._draw()

    def _draw(self) -> bool:
        batches, policy = self._batches, self._policy
        is_small = self._size <= self._largest
        if not (is_small and batches.passes < policy.most_passes):
            return False
        batches.draw(round(self._size))
        return self._rounds.may_go_on(SPARE_CALLS)

    def _observe(self, run: Run) -> bool:
        """A callback finds the average in the parameters."""
        rounds = self._rounds
        if run.iterations > self._count:
            self._average.take(share=1 / (1 + self._policy.span * self._count))
            self._count += 1
        if not rounds.is_watched:
            return rounds.observe(run)
        here = rounds.snapshot()
        self._average.restore_nearest()
        stop = rounds.observe(run)
        here.restore()
        return stop

    def _test(self) -> bool:
        """False if the average has got worse, or is undefined."""
        rounds, batches = self._rounds, self._batches
        batches.draw(min(round(self._policy.test_batches * self._first_size), batches.total))
        self._last_test = self._count
        if not rounds.may_go_on(SPARE_CALLS):
            return True
        self._average.project()
        then = rounds.loss_at(self._tested)
        with self._average.swapped():
            now = rounds.loss()
            if not now <= then + self._margin < math.inf:
                return False
            self._tested.take()
        self._adapt(progress=then - now, noise=rounds.loss() - now)
        return True

    def _adapt(self, progress: float, noise: float) -> None:
        policy = self._policy
        self._margin = max(noise, progress, 0)
        ratio = noise / progress if progress > 0 else math.inf
        if ratio < policy.low_noise:
            longest = min(policy.longest_horizon, policy.horizon_per_row * self._size)
            self.horizon = max(min(2 * self.horizon, longest), policy.shortest_horizon)
        elif ratio > policy.high_noise and self._count > policy.settled:
            self._calm(min(ratio / policy.high_noise, 2.0))

    def _calm(self, factor: float) -> None:
        """Divide the noise, which is in proportion to the horizon over the size."""
        horizon = max(self.horizon / factor, self._policy.shortest_horizon)
        self._size *= factor * horizon / self.horizon
        self.horizon = horizon
