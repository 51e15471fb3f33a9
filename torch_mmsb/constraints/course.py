"""When a round has done enough."""

import math

from .policy import POLICY


class Course:
    """The norm of the residuals over one round: the `first`, the `least` and the `last`.

    `earlier` is the last round's course. While rounds stall the goal must not grow with the
    penalty, or stiff directions alone would meet it, and a slow way to the constraints be missed.
    """

    def __init__(self, residual: float, grad_norm: float, earlier: "Course | None") -> None:
        self.first = self.least = self.last = residual
        self._grad_norm, self.points = grad_norm, 0
        # A round may end on a residual that is small by chance, and that sets no standard.
        self._standard = max(residual, POLICY.progress * earlier.first if earlier else 0.0)
        self._ceiling = earlier.goal if earlier and earlier.has_stalled else math.inf

    def note(self, residual: float) -> None:
        self.least, self.last = min(self.least, residual), residual
        self.points += 1

    @property
    def has_stalled(self) -> bool:
        """A residual that fell and rose again has followed a moving point, and is no stall."""
        return self.least > POLICY.progress * self._standard > 0

    @property
    def goal(self) -> float:
        """The gradient norm at which to update the multipliers.

        An update adds a gradient in proportion to the residual, as the last one did at the start
        of this round. To go far below that is waste. It also does harm: a symmetry of the problem
        is a saddle of the Lagrangian, down which an exact solve would slide.
        """
        ratio = self.last / self.first if self.first else 1.0
        added = self._grad_norm * max(ratio, POLICY.least_residual)
        if self.has_stalled:
            return min(POLICY.thorough * added, self._ceiling)
        return POLICY.reduction * added
