"""How the penalty changes, and when its growth shows that the constraints cannot be met."""

import math

import torch
from torch import Tensor

from .course import Course
from .policy import POLICY


class Penalty:
    """The penalty of each constraint, as a multiple of what the scales of the problem call for.

    It is the common factor `growth`, times the constraint's own `relief`, which is at most 1.
    """

    def __init__(self, like: Tensor) -> None:
        self.growth, self.relief = 1.0, torch.ones_like(like)
        self._failures = self._reliefs = 0
        # Flags the constraints whose penalty was lowered too far and had to grow again.
        self._needed = torch.zeros_like(like, dtype=torch.bool)
        self._begin_anew()

    def _begin_anew(self) -> None:
        self.stalls = 0  # Rounds in a row that have not brought the constraints nearer.
        self._vain_growth = 1.0  # The factor by which the penalty has grown in those rounds.
        self._record, self._idle = math.inf, 0  # The least residual, and the rounds since.

    @property
    def is_hopeless(self) -> bool:
        return self._vain_growth >= POLICY.hopeless

    @property
    def leniency(self) -> float:
        """The factor on the tolerances, which is above 1 after two rounds without a record.

        A residual that has stopped falling so near to the tolerance is held up by rounding.
        """
        return POLICY.leniency if self._idle > 1 else 1.0

    def note_round(self, course: Course, unmet: Tensor) -> None:
        if not unmet.any():
            self._begin_anew()
            return
        self._idle += 1
        if course.last <= POLICY.progress * self._record:
            self._record, self._idle = course.last, 0
        if course.has_stalled:
            self.stalls += 1
            self._grow(POLICY.growth ** min(self.stalls, POLICY.most_stalls), unmet)
            return
        self.stalls, self._vain_growth = 0, 1.0

    def note_runaway(self, unmet: Tensor) -> None:
        self._grow(POLICY.growth**POLICY.most_stalls, unmet)

    def soften(self, shares: Tensor) -> None:
        """Set the reliefs to `shares`, but lower no penalty that has proved to be needed."""
        self.relief = torch.where(self._needed, self.relief.maximum(shares), shares)

    def relieve(self, factors: Tensor) -> bool:
        """Lower the penalties by these factors. False if that would change nothing."""
        factors = factors.masked_fill(self._needed, 1.0)
        if self._reliefs == POLICY.most_reliefs or not (factors < 1).any():
            return False
        self.relief, self._reliefs = self.relief * factors, self._reliefs + 1
        self._failures = 0
        self._begin_anew()
        return True

    def keeps_failing(self, failed: bool) -> bool:
        """Record whether the line search failed, and tell whether it has failed twice in a row.

        Failures do not count once the penalty has grown so much that it may be their cause.
        """
        self._failures = (self._failures + 1) * failed
        return self._failures > 1 and self._vain_growth <= POLICY.growth**POLICY.most_stalls

    def _grow(self, factor: float, unmet: Tensor) -> None:
        if (relieved := unmet & (self.relief < 1)).any():
            self.relief = torch.where(relieved, (self.relief * factor).clamp_max(1), self.relief)
            self._needed |= relieved
        else:
            self.growth *= factor
            self._vain_growth *= factor
