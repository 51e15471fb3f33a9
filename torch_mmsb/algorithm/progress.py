"""The signs that a run has stalled.

It has when a search fails, or when neither the loss nor the gradient norm has set a record for a
while. `probe.py` then finds the rounding error of the gradient. Only a gradient of about that size
earns `PRECISION_LIMIT`. A wrong or noisy gradient, or one at a kink, is far larger.
"""

import math
from dataclasses import dataclass

from ..arrays.numbers import Flag, Number, maximum, minimum, negate, where
from ..arrays.trees import for_some

LOSS_ULPS = 32  # Changes of the loss within this many rounding errors mean nothing.
FAR_FLOOR = 50  # Beyond this multiple of its rounding error, a gradient is more than rounding.
PATIENCE = 10  # Iterations without a record that make a stall.
MAX_FAILURES = 10


@dataclass
class Point:
    """The accepted point, as a verdict sees it."""

    iterations: Number = 0
    eps: float = 0.0  # The precision of the parameters and the loss.
    loss: Number = math.inf
    grad_norm: Number = math.inf
    first_grad_norm: Number = 0.0

    def is_within(self, tolerance_grad: float | None) -> Flag:
        if tolerance_grad is None:
            return (self.grad_norm <= 1e-6) & (self.grad_norm <= 1e-6 * self.first_grad_norm)
        return self.grad_norm <= tolerance_grad


@dataclass
class Progress:
    """The records of a run, and how long they have stood."""

    longest_step: Number = 0.0
    loss_noise: Number = 0.0
    record_loss: Number = math.inf
    record_grad_norm: Number = math.inf
    idle: Number = 0  # Iterations since the last record.
    failures: Number = 0  # Failed searches since then. One with no decrease counts five times.
    stalled: Flag = False

    def noise(self, point: Point) -> Number:
        """The change of the loss that means nothing."""
        return maximum(LOSS_ULPS * point.eps * abs(point.loss), self.loss_noise)

    @for_some
    def clear(self, point: Point) -> None:
        self.record_loss, self.record_grad_norm = point.loss, point.grad_norm
        self.idle = self.failures = 0
        self.stalled = False

    @for_some
    def note_success(self, point: Point) -> None:
        """Take in a step that met the Wolfe conditions."""
        lower = point.loss < self.record_loss - self.noise(point)
        flatter = point.grad_norm < 0.9 * self.record_grad_norm
        self.record_loss = where(lower, point.loss, self.record_loss)
        self.record_grad_norm = where(flatter, point.grad_norm, self.record_grad_norm)
        self.loss_noise = self.loss_noise * (1 - 0.1 * lower)  # It was measured at another point.
        in_vain = negate(lower | flatter)
        self.idle, self.failures = (self.idle + 1) * in_vain, self.failures * in_vain
        self.stalled = in_vain & (self.idle % PATIENCE == 0)

    @for_some
    def note_failure(self, moved: Flag) -> None:
        """Take in a failed search. Two that find no decrease at all end the run."""
        self.failures = self.failures + where(moved, 1, MAX_FAILURES // 2)
        self.stalled = True

    def is_hopeless(self, point: Point) -> Flag:
        return (self.failures >= MAX_FAILURES) | (self.idle >= maximum(200, point.iterations // 2))

    def allowance(self, point: Point) -> Number:
        """Up to which multiple of its rounding error the gradient counts as rounding.

        The longer nothing improves the less proof it takes, but the run should not end on a peak.
        """
        on_peak = point.grad_norm > (1 + maximum(self.idle, PATIENCE) / 20) * self.record_grad_norm
        patient = minimum(1 + self.idle / PATIENCE, FAR_FLOOR)
        return where(self.is_hopeless(point), FAR_FLOOR, where(on_peak, 0.0, patient))
