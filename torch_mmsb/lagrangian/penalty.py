"""When a round has done enough, how the penalty grows, and when that shows it to be in vain.

A round minimizes the Lagrangian for fixed multipliers, and then updates them. The first four
constants were chosen for the fewest calls on nine of Hock and Schittkowski's problems, and on
non-negative PCA, balanced clustering and balanced cuts of 100 to 400 entries.
"""

import math

FIRST_PENALTY = 10.0  # As a multiple of the loss's curvature.
# A round may end when the gradient's norm is REDUCTION times the gradient that the next update of
# the multipliers will add, or THOROUGH times while the round has stalled.
REDUCTION, THOROUGH = 0.3, 0.05
# In that test the residual counts as at least this share of the round's first one, so that a tiny
# residual does not prolong the round.
LEAST_RESIDUAL = 0.1
# A round has stalled if its residual never falls below this share of its starting value. A residual
# sets a record if it is at most this share of the previous record.
PROGRESS = 0.5
# After the n-th stall in a row, the penalty grows by GROWTH to the power n, or MOST_STALLS if less.
GROWTH, MOST_STALLS = 3.0, 4
HOPELESS = 1e10  # The growth in vain at which the run gives up. It takes seven stalls in a row.
LENIENCY = 32.0  # The factor by which the tolerance widens after two rounds without a record.


class Course:
    """Tracks the norm of the residuals over one round: the `first`, the least and the `last`."""

    def __init__(self, residual: float, grad_norm: float, earlier: "Course | None") -> None:
        self.first = self._least = self.last = residual
        self._grad_norm = grad_norm
        # The residual against which progress is judged. The previous round may have ended on one
        # that is small by chance, so its first residual sets a floor.
        self._standard = max(residual, PROGRESS * earlier.first if earlier else 0.0)

    def note(self, residual: float) -> None:
        self._least, self.last = min(self._least, residual), residual

    @property
    def has_stalled(self) -> bool:
        """A residual that fell and rose again has followed a moving point, which is no stall."""
        return self._least > PROGRESS * self._standard > 0

    @property
    def goal(self) -> float:
        """The gradient norm at which to update the multipliers.

        An update adds a gradient in proportion to the residual, as the last one did at the start of
        this round. Solving far below that size wastes calls. It also does harm: a symmetry of the
        problem is a saddle of the Lagrangian, down which an exact solve would slide.
        """
        ratio = self.last / self.first if self.first else 1.0
        added = self._grad_norm * max(ratio, LEAST_RESIDUAL)
        return (THOROUGH if self.has_stalled else REDUCTION) * added


class Penalty:
    """Its `size` is a multiple of the loss's curvature."""

    def __init__(self) -> None:
        self.size, self._failures, self._may_relax = FIRST_PENALTY, 0, True
        self._begin_anew()

    def _begin_anew(self) -> None:
        self.stalls = 0  # Rounds in a row that have not brought the constraints nearer.
        self._vain_growth = 1.0  # The factor by which the penalty has grown in those rounds.
        self._record, self._idle = math.inf, 0  # The least residual, and the rounds since.

    @property
    def is_hopeless(self) -> bool:
        return self._vain_growth >= HOPELESS

    @property
    def leniency(self) -> float:
        """The factor on the tolerances.

        A residual that has stopped falling so near to the tolerance is held up by rounding.
        """
        return LENIENCY if self._idle > 1 else 1.0

    def note_round(self, course: Course, is_met: bool) -> None:
        if is_met:
            self._begin_anew()
            return
        self._idle += 1
        if course.last <= PROGRESS * self._record:
            self._record, self._idle = course.last, 0
        if course.has_stalled:
            self.stalls += 1
            self._grow(self.stalls)
        else:
            self.stalls, self._vain_growth = 0, 1.0

    def note_runaway(self) -> None:
        self._grow(MOST_STALLS)

    def relax(self, eps: float) -> bool:
        """Reset a penalty that has grown too stiff, at most once, and tell whether it was reset.

        `eps` is the relative rounding error of the constraints. The penalty is too stiff when it
        magnifies that error until the gradient has lost half of its digits.
        """
        if not (self._may_relax and self.size * eps**0.5 > 1):
            return False
        self.size, self._may_relax = FIRST_PENALTY, False
        return True

    def hides_the_loss(self, eps: float) -> bool:
        """Whether the constraints' rounding `eps`, times the penalty, outweighs the loss."""
        return self.size * eps > 1

    def keeps_failing(self, failed: bool) -> bool:
        """Record whether the line search failed, and tell whether it has failed twice in a row.

        Failures do not count once the penalty has grown so much that it may be their cause.
        """
        self._failures = (self._failures + 1) * failed
        return self._failures > 1 and self._vain_growth <= GROWTH**MOST_STALLS

    def _grow(self, stalls: int) -> None:
        factor = GROWTH ** min(stalls, MOST_STALLS)
        self.size, self._vain_growth = factor * self.size, factor * self._vain_growth
