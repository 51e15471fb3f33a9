"""Decides when a round of the augmented Lagrangian method has done enough."""

import math

from .policy import POLICY


class Course:
    """Tracks the norm of the residuals over one round: the `first`, the `least` and the `last`.

    `earlier` is the previous round's course. While rounds stall, the `goal` must not grow with the
    penalty. Otherwise progress in the stiff directions alone would meet it, and the solver would
    miss a slow path to the constraints.
    """

    def __init__(self, residual: float, grad_norm: float, earlier: "Course | None") -> None:
        self.first = self.least = self.last = residual
        self._grad_norm = grad_norm
        # The residual against which progress is judged. The previous round may have ended on one
        # that is small by chance, so its first residual sets a floor.
        self._standard = max(residual, POLICY.progress * earlier.first if earlier else 0.0)
        self._ceiling = earlier.goal if earlier and earlier.has_stalled else math.inf

    def note(self, residual: float) -> None:
        self.least, self.last = min(self.least, residual), residual

    @property
    def has_stalled(self) -> bool:
        """Whether the residual never fell far enough during the round.

        A residual that fell and rose again has followed a moving point, which is not a stall.
        """
        return self.least > POLICY.progress * self._standard > 0

    @property
    def goal(self) -> float:
        """The gradient norm at which to update the multipliers.

        An update adds a gradient in proportion to the residual, as the last one did at the start of
        this round. Solving far below that size wastes calls. It also does harm: a symmetry of the
        problem is a saddle of the Lagrangian, down which an exact solve would slide.
        """
        ratio = self.last / self.first if self.first else 1.0
        added = self._grad_norm * max(ratio, POLICY.least_residual)
        if self.has_stalled:
            return min(POLICY.thorough * added, self._ceiling)
        return POLICY.reduction * added
