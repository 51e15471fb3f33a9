"""Notices a loss that falls without bound along its constraints."""

from torch import Tensor

from ..descent.run import Run
from ..result import Status
from .scales import Scales

# A loss may be unbounded once it is below zero by this multiple of its scale, which is the
# curvature times the square of the point's size, both measured at the start.
DEEP_FALL = 1e8
# It then counts as unbounded if the point has grown by the factor FARTHEST, or if the loss still
# doubles after PATIENT_ITERATIONS.
FARTHEST, PATIENT_ITERATIONS = 1e15, 200


class Unbounded:
    """Compares later points with the start, whose `scales` it gets. Losses are to be minimized."""

    def __init__(self, scales: Scales) -> None:
        self._scales, self._length = scales, scales.length
        self._deep = -min(DEEP_FALL, 0.1 / scales.eps) * scales.curvature * scales.length**2
        self._record, self._is_crawling = 0.0, False

    def is_suspected(self, loss: float, run: Run) -> bool:
        """Whether the loss is far below zero, and has doubled again late in the run."""
        if not loss < min(self._deep, 2 * self._record):
            return False
        self._record = loss
        self._is_crawling = int(run.iterations) > PATIENT_ITERATIONS
        return self._is_crawling

    def is_shown(self, loss: float, run: Run, point: Tensor) -> bool:
        """Whether a round has ended far out, on the constraints, where the loss still falls."""
        if not loss < self._deep:
            return False
        size = float(point.double().norm())
        # Far out, the rounding of the penalty can stop the solver on a slope.
        is_stopped = (
            run.status == Status.PRECISION_LIMIT.value and 10 * run.grad_norm * size > -loss
        )
        is_far = size > FARTHEST * self._length
        is_crawling, self._is_crawling = self._is_crawling, False
        return (is_stopped or is_far or is_crawling) and self._scales.nearly_hold()

    def explains(self, status: Status, loss: float, point: Tensor) -> bool:
        """Whether a run has failed so far out that rounding breaks a curved constraint there."""
        has_failed = status not in (Status.CONVERGED, Status.PRECISION_LIMIT, Status.BUDGET_USED)
        is_far = float(point.double().norm()) > DEEP_FALL * self._length
        return has_failed and is_far and min(loss, self._record) < self._deep
