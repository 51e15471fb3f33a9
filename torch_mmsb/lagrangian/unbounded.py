"""Notices a loss that falls without bound along its constraints."""

from torch import Tensor

from ..descent.run import Run
from ..result import Status
from .policy import POLICY
from .scales import Scales


class Unbounded:
    """Compares later points with the start, whose `scales` it gets. Losses are to be minimized."""

    def __init__(self, scales: Scales) -> None:
        self._scales, self._length = scales, scales.length
        self._deep = -min(POLICY.deep_fall, 0.1 / scales.eps) * scales.curvature * scales.length**2
        self._record, self._is_crawling = 0.0, False

    def is_suspected(self, loss: float, run: Run) -> bool:
        """Whether the loss is far below zero, and has doubled again late in the run."""
        if not loss < min(self._deep, 2 * self._record):
            return False
        self._record = loss
        self._is_crawling = int(run.iterations) > POLICY.patient_iterations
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
        is_far = size > POLICY.farthest * self._length
        is_crawling, self._is_crawling = self._is_crawling, False
        return (is_stopped or is_far or is_crawling) and self._scales.nearly_hold()

    def explains(self, status: Status, loss: float, point: Tensor) -> bool:
        """Whether a run has ended so far out that its own status means nothing.

        There, rounding can keep a curved constraint from being met, or make any point pass.
        """
        growth = float(point.double().norm()) / self._length
        if status in (Status.CONVERGED, Status.PRECISION_LIMIT):
            return loss < self._deep and growth > POLICY.farthest
        has_fallen = min(loss, self._record) < self._deep
        return status is not Status.BUDGET_USED and has_fallen and growth > POLICY.deep_fall
