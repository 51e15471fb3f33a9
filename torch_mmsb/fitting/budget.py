"""Counts every evaluation of `fit`, its checks included, against `max_passes` and `max_eval`."""

import math
from dataclasses import dataclass

OVERDRAFT = 1.1  # The checks after a fit may raise the passes to this multiple of `max_passes`.


@dataclass
class Budget:
    """The limits of a fit and what it has spent so far. The counts are the same on all ranks.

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
        """Charge the cost of a check if the budget allows it, and return whether it does."""
        fits = passes <= self.passes_for_checks and self.evaluations + evaluations <= self.max_eval
        if fits:
            self.spend(passes, evaluations)
        return fits


@dataclass(frozen=True)
class Limit:
    """The counts of passes and evaluations up to which a stage may run."""

    budget: Budget
    passes: float
    evaluations: float

    def calls_left(self, share: float) -> float:
        """How many more calls it allows on batches that hold this share of the data."""
        calls = (self.passes - self.budget.passes) / share + 1e-6  # 1e-6 absorbs rounding.
        calls = min(calls, self.evaluations - self.budget.evaluations)
        return calls if calls == math.inf else max(0, math.floor(calls))

    def after(self, passes: float) -> "Limit":
        """This limit, lowered so that it allows at most `passes` more passes."""
        return Limit(self.budget, min(self.passes, self.budget.passes + passes), self.evaluations)

    def without(self, passes: float, evaluations: int) -> "Limit":
        """This limit, lowered so that it reserves these passes and evaluations for later."""
        return Limit(self.budget, self.passes - passes, self.evaluations - evaluations)

    def share(self, share: float) -> "Limit":
        """The limit that allows this share of what is left."""
        budget = self.budget
        passes = budget.passes + share * (self.passes - budget.passes)
        calls = budget.evaluations + share * (self.evaluations - budget.evaluations)
        return Limit(budget, passes, calls)
