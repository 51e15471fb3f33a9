"""The signs that a run has stalled.

It has when a search fails, or when neither the loss nor the gradient norm has set a record for a
while. `probe.py` then finds the rounding error of the gradient. Only a gradient of about that size
earns `PRECISION_LIMIT`. A wrong or noisy gradient, or one at a kink, is far larger.
"""

import math
from dataclasses import dataclass

from ..arrays.numbers import Flag, Number, anyone, divide, maximum, minimum, negate, where
from ..arrays.trees import for_some
from .line_search import Trial

LOSS_ULPS = 32  # Changes of the loss within this many rounding errors mean nothing.


@dataclass(frozen=True)
class ProgressPolicy:
    patience: int = 10  # Iterations without a record that make a stall.
    most_idle: int = 200  # So many of them, or half the run's, end it.
    most_failures: int = 10
    far_floor: float = 50.0  # Beyond this multiple of its rounding error, a gradient is more.
    # `reach` fades by this with each record of the gradient norm, and not with time: at a kink or
    # in noise the steps shrink, and the gradient does not.
    fading: float = 0.85
    # A smooth loss contradicts its gradient in no search, and a straight-through one in most.
    searches: int = 50  # So many recent ones count,
    suspicious: float = 1.5  # of which so many name the cause, and half end the run.
    agreement: float = 0.01  # Noise seldom gives the fall that the slopes give, within this share.
    runaway: float = 1e8  # By this factor a loss has outgrown its least size, if it has no bound.


POLICY = ProgressPolicy()


@dataclass
class Point:
    """The accepted point, as a verdict sees it."""

    iterations: Number = 0
    eps: float = 0.0  # The precision of the parameters and the loss.
    loss: Number = math.inf
    grad_norm: Number = math.inf
    first_grad_norm: Number = 0.0


@dataclass
class Progress:
    """The records of a run, and how long they have stood."""

    longest_step: Number = 0.0
    gained: Number = 0.0  # The fall of the loss in all steps.
    reach: Number = 0.0  # The most that recent steps have moved for each unit of gradient.
    loss_noise: Number = 0.0
    record_loss: Number = math.inf
    record_grad_norm: Number = math.inf
    idle: Number = 0  # Iterations since the last record.
    failures: Number = 0  # Failed searches since then. One with no decrease counts five times.
    stalled: Flag = False
    contradictions: Number = 0.0  # Recent searches in which the loss belied its gradient.
    least_size: Number = math.inf  # Of the loss after a step, beside a little of its fall.

    def noise(self, point: Point) -> Number:
        """The change of the loss that means nothing."""
        return maximum(LOSS_ULPS * point.eps * abs(point.loss), self.loss_noise)

    @for_some
    def clear(self, point: Point) -> None:
        self.record_loss, self.record_grad_norm = point.loss, point.grad_norm
        self.idle = self.failures = 0
        self.stalled = False

    @for_some
    def note_step(self, start: Trial, end: Trial, grad_norm: Number, noise: Number) -> None:
        """Take in a step from a point with this gradient norm and this noise in its loss."""
        fall, step = start.loss - end.loss, end.step
        by_slopes = abs(step * (start.slope + end.slope)) / 2  # Rounding does not hide this fall.
        self.gained = self.gained + where(fall > noise, fall, by_slopes)
        if anyone(is_within_noise := fall < self.loss_noise):
            # If the loss shows so small a fall correctly, the run has left the noisy place.
            is_shown = abs(fall - by_slopes) < POLICY.agreement * fall
            self.loss_noise = where(is_within_noise & is_shown, fall, self.loss_noise)
        self.longest_step = maximum(self.longest_step, step)
        self.reach = maximum(self.reach, divide(step, grad_norm))
        self.least_size = minimum(self.least_size, abs(end.loss) + 1e-3 * abs(fall))

    @for_some
    def note_success(self, point: Point, noise: Number) -> None:
        """Take in the end of a step that met the Wolfe conditions."""
        lower = point.loss < self.record_loss - noise
        flatter = point.grad_norm < 0.9 * self.record_grad_norm
        self.record_loss = where(lower, point.loss, self.record_loss)
        self.record_grad_norm = where(flatter, point.grad_norm, self.record_grad_norm)
        self.reach = self.reach * POLICY.fading**flatter
        self.contradictions = self.contradictions * (1 - 1 / POLICY.searches)
        in_vain = negate(lower | flatter)
        self.idle, self.failures = (self.idle + 1) * in_vain, self.failures * in_vain
        self.stalled = in_vain & (self.idle % POLICY.patience == 0)

    @for_some
    def note_contradiction(self) -> None:
        self.contradictions = self.contradictions + 1
        self.stalled = self.stalled | (self.contradictions > POLICY.searches / 2)

    @for_some
    def note_failure(self, moved: Flag) -> None:
        """Take in a failed search. Two that find no decrease at all end the run."""
        self.failures = self.failures + where(moved, 1, POLICY.most_failures // 2)
        self.stalled = True

    def has_stalled(self) -> Flag:
        """Whether a stall is what has ended the run, if it has ended."""
        return (self.failures > 0) | (self.idle >= POLICY.patience)

    def is_stuck(self, point: Point) -> Flag:
        """Whether the stall is worth the calls that measuring noise takes."""
        is_due = self.idle % (3 * POLICY.patience) == 0
        return (self.failures > 0) | is_due | self.is_hopeless(point)

    def is_hopeless(self, point: Point) -> Flag:
        idle = self.idle >= maximum(POLICY.most_idle, point.iterations // 2)
        contradicted = self.contradictions > POLICY.searches / 2
        return idle | contradicted | (self.failures >= POLICY.most_failures)

    def has_vanished(self, point: Point) -> Flag:
        """Whether the run has ended at a loss that is below the rounding of its first terms.

        A cross-entropy on separable data ends so, in steps too coarse for a grid to show as noise.
        """
        tiny = abs(point.loss) <= point.eps * minimum(1.0, self.gained)
        flat = point.grad_norm <= point.eps**0.5 * point.first_grad_norm
        return self.is_hopeless(point) & tiny & flat

    def runs_off(self, point: Point) -> Flag:
        """Whether the loss has fallen far below zero, and its slope could still double that."""
        resolution = LOSS_ULPS * point.eps
        runaway = min(POLICY.runaway, 1 / resolution)  # In float32, a valley closes sooner.
        # A minimum of zero that cancellation makes may lie below zero by its rounding.
        far = -point.loss > maximum(runaway * self.least_size, resolution * self.gained)
        return far & (point.grad_norm * self.longest_step > -point.loss / 10)

    def allowance(self, point: Point) -> Number:
        """Up to which multiple of its rounding error the gradient counts as rounding.

        The longer nothing improves the less proof it takes. Otherwise a stiff mean of covariances
        takes ten times the calls.
        """
        patient = minimum(1 + self.idle / POLICY.patience, POLICY.far_floor)
        return where(self.is_hopeless(point), POLICY.far_floor, patient)
