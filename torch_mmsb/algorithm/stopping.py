"""When to stop, and whether rounding is to blame.

A run comes into doubt when a search fails, or when neither the loss nor the gradient norm has set
a record for a while. One more trial then measures the curvature, which tells how far the gradient
moves when the parameters move by one rounding error. Only a gradient of about that size earns
`PRECISION_LIMIT`. A wrong or noisy gradient, or one at a kink, is far larger.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays.numbers import clamp
from ..result import Status

LOSS_ULPS = 32  # Changes of the loss within this many rounding errors mean nothing.
NEAR_FLOOR = 4  # Up to this multiple of its rounding error, a gradient is nothing but rounding.
FAR_FLOOR = 50  # Beyond this multiple rounding is not to blame.
PATIENCE = 10  # Iterations without a record before a doubt.
MAX_FAILURES = 10


class Rounding(NamedTuple):
    """The rounding errors to expect at a point."""

    gradient: float
    loss: float


@dataclass
class Point:
    """The accepted point, as a verdict sees it."""

    iterations: int = 0
    eps: float = 0.0  # The precision of the parameters and the loss.
    loss: float = math.inf
    grad_norm: float = math.inf
    first_grad_norm: float = 0.0

    def tolerance(self, tolerance_grad: float | None) -> float:
        return 1e-6 * min(1.0, self.first_grad_norm) if tolerance_grad is None else tolerance_grad

    def rounding(self, curvature: float, size: float, slope_terms: float) -> Rounding:
        """From the curvature along the gradient, and the size of the parameters along it.

        The square root is the size of the residuals that cancel in a least-squares gradient.
        """
        gradient = curvature * size + slope_terms
        residuals = math.sqrt(curvature) * math.sqrt(abs(self.loss))
        return Rounding(self.eps * (gradient + residuals), 8 * self.eps * gradient * size)


@dataclass
class Evidence:
    """The signs that a run has stalled."""

    longest_step: float = 0.0
    loss_noise: float = 0.0
    record_loss: float = math.inf
    record_grad_norm: float = math.inf
    idle: int = 0  # Iterations since the last record.
    failures: int = 0  # Failed searches since then. One with no decrease counts five times.
    in_doubt: bool = False

    def noise(self, point: Point) -> float:
        """The change of the loss that means nothing."""
        return clamp(LOSS_ULPS * point.eps * abs(point.loss), self.loss_noise, math.inf)

    def clear(self, point: Point) -> None:
        self.record_loss, self.record_grad_norm = point.loss, point.grad_norm
        self.idle = self.failures = 0
        self.in_doubt = False

    def note_step(self, length: float) -> None:
        if length > self.longest_step:
            self.longest_step = length

    def note_success(self, point: Point) -> None:
        """Take in a step that met the Wolfe conditions."""
        self.idle += 1
        if point.loss < self.record_loss - self.noise(point):
            self.record_loss = point.loss
            self.loss_noise *= 0.9  # The estimate belongs to the point where it was made.
            self.idle = self.failures = 0
        if point.grad_norm < 0.9 * self.record_grad_norm:
            self.record_grad_norm = point.grad_norm
            self.idle = self.failures = 0
        self.in_doubt = self.idle > 0 and self.idle % PATIENCE == 0

    def note_failure(self, moved: bool) -> None:
        """Take in a failed search. Two that find no decrease at all end the run."""
        self.failures += 1 if moved else MAX_FAILURES // 2
        self.in_doubt = True

    def verdict(
        self, point: Point, rounding: Rounding, repeats: Callable[[], bool]
    ) -> Status | None:
        """Settle a doubt. `None` means go on. `repeats` tests whether the gradient is steady."""
        if self.failures:
            # A loss that is a difference of larger terms has more noise than its size suggests.
            self.loss_noise = max(rounding.loss, self.loss_noise / 2)
        hopeless = self.failures >= MAX_FAILURES or self.idle >= max(200, point.iterations // 2)
        # The longer nothing improves the less proof it takes, but the run should not end on a peak.
        on_peak = point.grad_norm > (1 + max(self.idle, PATIENCE) / 20) * self.record_grad_norm
        patient = min(1 + self.idle / PATIENCE, FAR_FLOOR)
        allowance = FAR_FLOOR if hopeless else 0 if on_peak else patient
        near = point.grad_norm <= NEAR_FLOOR * rounding.gradient
        if point.grad_norm <= allowance * rounding.gradient and (near or repeats()):
            return Status.PRECISION_LIMIT
        return Status.LINE_SEARCH_FAILED if hopeless else None
