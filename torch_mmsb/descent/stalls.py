"""The signs that a run has stalled.

A run has stalled when a search fails, or when neither the loss nor the gradient norm has set a
record low for a while. `probe.py` then finds the rounding error of the gradient. Only a gradient of
about that size earns `PRECISION_LIMIT`. A wrong or noisy gradient, or one at a kink, is far larger.
"""

import math
from dataclasses import dataclass

from ..arrays.numbers import (
    Flag,
    Number,
    anyone,
    divide,
    magnitude,
    maximum,
    minimum,
    negate,
    where,
)
from ..arrays.trees import for_some
from .line_search import Trial

LOSS_ULPS = 32  # Changes of the loss within this many rounding errors mean nothing.


@dataclass(frozen=True)
class ProgressPolicy:
    patience: int = 10  # A run has stalled after this many iterations without a record.
    # A run ends after this many iterations without a record, or after half of all its iterations if
    # that is more.
    most_idle: int = 200
    most_failures: int = 10
    # A gradient above this multiple of its rounding error is never put down to rounding.
    far_floor: float = 50.0
    # `Progress.reach` shrinks by this factor with each record of the gradient norm. It does not
    # fade with time, because at a kink or in noise the steps shrink while the gradient does not.
    fading: float = 0.85
    # Contradictions between the loss and its gradient are counted over about this many recent
    # searches. The run ends if over half of them have one. A smooth loss has none, and a
    # straight-through estimator has one in most searches.
    searches: int = 50
    # With this many recent contradictions, the message of an unfinished run names them as the
    # cause.
    suspicious: float = 1.5
    # A decrease is taken as real if it matches the one that the slopes predict to within this
    # share. Noise seldom agrees so well.
    agreement: float = 0.01
    # A negative loss may be unbounded if it has grown to this multiple of its smallest size.
    runaway: float = 1e8


POLICY = ProgressPolicy()


@dataclass
class Point:
    """The numbers of the accepted point that the stopping tests use."""

    iterations: Number = 0
    eps: float = 0.0  # The precision of the parameters and the loss.
    loss: Number = math.inf
    grad_norm: Number = math.inf
    first_grad_norm: Number = 0.0


@dataclass
class Progress:
    """The record lows of a run's loss and gradient norm, and how long they have stood."""

    longest_step: Number = 0.0
    gained: Number = 0.0  # The total decrease of the loss over all steps.
    # The largest recent ratio of a step's length to the gradient norm. Multiplied by ‖g‖, it
    # estimates the distance to the minimum.
    reach: Number = 0.0
    loss_noise: Number = 0.0
    record_loss: Number = math.inf
    record_grad_norm: Number = math.inf
    idle: Number = 0  # Iterations since the last record.
    # Failed searches since the last record. One that found no decrease counts five times.
    failures: Number = 0
    stalled: Flag = False
    contradictions: Number = 0.0  # Recent searches in which the loss disagreed with its gradient.
    # The smallest size of the loss after any step. A small share of the step's decrease is added,
    # in case the loss lands on zero.
    least_size: Number = math.inf

    def noise(self, point: Point) -> Number:
        """The largest change of the loss that may be only noise."""
        return maximum(LOSS_ULPS * point.eps * magnitude(point.loss), self.loss_noise)

    @for_some
    def clear(self, point: Point) -> None:
        self.record_loss, self.record_grad_norm = point.loss, point.grad_norm
        self.idle = self.failures = 0
        self.stalled = False

    @for_some
    def note_step(self, start: Trial, end: Trial, grad_norm: Number, noise: Number) -> None:
        """Record a step from a point with this gradient norm and this noise in its loss."""
        fall, step = start.loss - end.loss, end.step
        # The slopes give the decrease even where rounding hides it in the loss.
        by_slopes = magnitude(step * (start.slope + end.slope)) / 2
        self.gained = self.gained + where(fall > noise, fall, by_slopes)
        if anyone(is_within_noise := fall < self.loss_noise):
            # If the loss shows so small a decrease correctly, the run has left the noisy region.
            is_shown = magnitude(fall - by_slopes) < POLICY.agreement * fall
            self.loss_noise = where(is_within_noise & is_shown, fall, self.loss_noise)
        self.longest_step = maximum(self.longest_step, step)
        self.reach = maximum(self.reach, divide(step, grad_norm))
        self.least_size = minimum(self.least_size, magnitude(end.loss) + 1e-3 * magnitude(fall))

    @for_some
    def note_success(self, point: Point, noise: Number) -> None:
        """Record the end of a step that met the Wolfe conditions."""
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
        """Record a failed search. Two searches that find no decrease at all end the run."""
        self.failures = self.failures + where(moved, 1, POLICY.most_failures // 2)
        self.stalled = True

    def has_stalled(self) -> Flag:
        """Whether the run is in a stall. For a run that has ended, the stall is then the cause."""
        return (self.failures > 0) | (self.idle >= POLICY.patience)

    def is_stuck(self, point: Point) -> Flag:
        """Whether the stall is serious enough to spend calls on measuring the noise."""
        is_due = self.idle % (3 * POLICY.patience) == 0
        return (self.failures > 0) | is_due | self.is_hopeless(point)

    def is_hopeless(self, point: Point) -> Flag:
        idle = self.idle >= maximum(POLICY.most_idle, point.iterations // 2)
        contradicted = self.contradictions > POLICY.searches / 2
        return idle | contradicted | (self.failures >= POLICY.most_failures)

    def has_vanished(self, point: Point) -> Flag:
        """Whether the run has ended at a loss that is below the rounding error of its early values.

        A cross-entropy on separable data ends this way. Its values are then spaced too coarsely for
        the probe's grid to measure the rounding as noise.
        """
        tiny = magnitude(point.loss) <= point.eps * minimum(1.0, self.gained)
        flat = point.grad_norm <= point.eps**0.5 * point.first_grad_norm
        return self.is_hopeless(point) & tiny & flat

    def runs_off(self, point: Point) -> Flag:
        """Whether the loss seems unbounded: it is far below zero, and still falls steeply."""
        resolution = LOSS_ULPS * point.eps
        # In float32, rounding stops an unbounded descent sooner.
        runaway = min(POLICY.runaway, 1 / resolution)
        # A minimum of zero that results from cancellation may lie below zero by its rounding error.
        far = -point.loss > maximum(runaway * self.least_size, resolution * self.gained)
        return far & (point.grad_norm * self.longest_step > -point.loss / 10)

    def has_plunged(self, point: Point) -> Flag:
        """Whether a stalled run owes its stall to an unbounded loss.

        Its first search may have gone all the way to the end of the dtype's range. So it is enough
        that it has fallen to where the loss is far larger than the first slope could explain.
        """
        is_huge = -point.loss * point.eps**2 > point.first_grad_norm
        return self.runs_off(point) | is_huge & (self.gained > -point.loss / 2)

    def allowance(self, point: Point) -> Number:
        """The multiple of its rounding error up to which the gradient counts as rounding.

        The multiple grows while nothing improves. Otherwise a badly conditioned problem, such as a
        mean of covariances, goes on long after it has stopped making progress.
        """
        patient = minimum(1 + self.idle / POLICY.patience, POLICY.far_floor)
        return where(self.is_hopeless(point), POLICY.far_floor, patient)
