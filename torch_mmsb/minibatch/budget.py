"""Counts all that `fit` evaluates, its checks included, against `max_passes` and `max_eval`."""

import math
from dataclasses import dataclass

OVERDRAFT = 1.1  # The last checks may take the passes this far.


@dataclass
class Budget:
    """Its numbers are the same on all ranks.

    Attributes:
        passes: The rows evaluated so far, in multiples of the data.
        evaluations: The batches evaluated so far, however many chunks each had.
    """

    max_passes: float
    max_eval: float
    passes: float = 0.0
    evaluations: int = 0

    def spend(self, passes: float, evaluations: int = 1) -> None:
        self.passes += passes
        self.evaluations += evaluations

    def limit(self) -> "Limit":
        return Limit(self, self.max_passes, self.max_eval)

    @property
    def passes_for_checks(self) -> float:
        return OVERDRAFT * self.max_passes - self.passes

    def grant_check(self, passes: float, evaluations: int) -> bool:
        """Spend this on a check, if there is room for it."""
        fits = passes <= self.passes_for_checks and self.evaluations + evaluations <= self.max_eval
        if fits:
            self.spend(passes, evaluations)
        return fits


@dataclass(frozen=True)
class Limit:
    """The counts up to which a stage may run."""

    budget: Budget
    passes: float
    evaluations: float

    def calls_left(self, share: float) -> float:
        """On batches with this share of the data."""
        calls = (self.passes - self.budget.passes) / share + 1e-6  # The passes are rounded.
        calls = min(calls, self.evaluations - self.budget.evaluations)
        return calls if calls == math.inf else max(0, math.floor(calls))

    def after(self, passes: float) -> "Limit":
        """The same, but at most so many passes from now."""
        return Limit(self.budget, min(self.passes, self.budget.passes + passes), self.evaluations)

    def without(self, passes: float, evaluations: int) -> "Limit":
        """The same, but leaving so much for later."""
        return Limit(self.budget, self.passes - passes, self.evaluations - evaluations)

    def share(self, share: float) -> "Limit":
        """The limit that allows this share of what is left."""
        budget = self.budget
        passes = budget.passes + share * (self.passes - budget.passes)
        calls = budget.evaluations + share * (self.evaluations - budget.evaluations)
        return Limit(budget, passes, calls)
