"""The choice of the next trial after a line search has rejected one.

As in Nocedal and Wright's Algorithms 3.5 and 3.6, the step grows until an acceptable one is
bracketed, and the bracket then narrows by interpolation. All of it is written for one problem.
"""

import math
from typing import NamedTuple

from ..arrays.numbers import Flag, Number, clamp, divide, magnitude

MOST_TRIALS = 40
# The largest number of trials in a bracket so short that rounding hides the change of the loss.
# Without this limit, a badly scaled regression in float32 wastes many calls on such brackets.
MOST_BLURRED = 6


class Trial(NamedTuple):
    step: Number
    loss: Number
    slope: Number


ORIGIN = Trial(0.0, 0.0, 0.0)
BEYOND = Trial(math.inf, 0.0, 0.0)  # The long end of a bracket that is still open.


class Bracket(NamedTuple):
    best: Trial = ORIGIN  # The start, or the lowest trial that is clearly below it.
    short: Trial = ORIGIN  # The end of the bracket with the shorter step.
    long: Trial = BEYOND  # The end with the longer step.
    shorter: Trial = ORIGIN  # The previous value of `short`, which serves for extrapolation.
    width: Number = math.inf  # The width of the previous bracket.
    growth: Number = 1.0  # The growth factor of the last extrapolation.
    shrinkage: Number = 1.0  # The largest share of the step that the next backtracking may keep.
    blurred: Number = 0  # The number of trials that count toward `MOST_BLURRED`.
    returning: Flag = False  # The search has given up, and its next trial returns to `best`.
    contradicted: Flag = False  # The loss at some trial has disagreed with the slopes.


class Rejection(NamedTuple):
    """What a search knows of a trial that it has not accepted."""

    trial: Trial
    number: Number  # The trial's place in the search, counted from 1.
    decreases: Flag  # Whether the trial meets the first Wolfe condition.
    contradicts: Flag


def narrow(
    bracket: Bracket, rejection: Rejection, start: Trial, noise: float, longest: float
) -> tuple[Bracket, Number, Flag]:
    """The new bracket, the next step, and whether the search has failed for good."""
    best, short, long, shorter, width, growth, shrinkage, blurred, returning, belied = bracket
    trial = rejection.trial
    if trial.loss < min(best.loss, start.loss - noise):
        best = trial
    if rejection.decreases and trial.slope < 0 and trial.loss <= short.loss + 4 * noise:
        shorter, short = short, trial
    else:
        long = trial

    if long.step == math.inf:
        # The factor itself grows, since the step may be too short by many powers of ten.
        growth *= 4
        step = min(_extrapolate(shorter, short, growth), longest)
    elif short.step == 0:
        step = _retreat(long, _interpolate(short, long, noise), shrinkage)
        shrinkage = min(0.25, shrinkage * shrinkage)
    else:
        step, width = _bisect(short, long, _interpolate(short, long, noise), width)

    blurred += not math.isnan(trial.loss) and -long.step * start.slope <= 100 * noise
    is_spent = rejection.number >= MOST_TRIALS or blurred >= MOST_BLURRED
    is_hopeless = is_spent or not short.step < step < long.step
    has_failed = returning or (is_hopeless and best.step in (0, trial.step))
    if returning := is_hopeless and not has_failed:
        step = best.step
    counts = width, growth, shrinkage, blurred, returning, belied or rejection.contradicts
    return Bracket(best, short, long, shorter, *counts), step, has_failed


def _extrapolate(a: Trial, b: Trial, growth: Number) -> Number:
    if b.slope > a.slope:
        return clamp(_secant(a, b), max(1.1, growth / 16) * b.step, 2.5 * growth * b.step)
    return growth * b.step


def _interpolate(a: Trial, b: Trial, noise: float) -> Number:
    """A guess of the minimum between two trials, or NaN."""
    if magnitude(b.loss - a.loss) <= 4 * noise and b.slope > 0:
        return _secant(a, b)  # Rounding hides the change of the loss, so only slopes are used.
    return _cubic(a, b)


def _retreat(long: Trial, guess: Number, shrinkage: Number) -> Number:
    """The next step when every trial so far has been too long.

    The step shrinks faster each time, since interpolation cannot tell how far a trial on a plateau
    has overshot.
    """
    ceiling = (0.95 if shrinkage == 1 else shrinkage) * long.step
    if 0 < guess < long.step:
        return clamp(guess, 1e-3 * ceiling, ceiling)
    return min(0.25 * long.step, ceiling)


def _bisect(a: Trial, b: Trial, guess: Number, last_width: Number) -> tuple[Number, Number]:
    """The next step inside a closed bracket, and the width to compare the next bracket with.

    The step is the guess if the bracket has been shrinking fast enough, and otherwise the midpoint.
    For ends of very different size, the midpoint is their geometric mean.
    """
    width = b.step - a.step
    if b.step > 30 * a.step and (last_width < math.inf or math.isnan(guess)):
        return math.sqrt(a.step) * math.sqrt(b.step), last_width
    if a.step < guess < b.step and width <= 0.66 * last_width:
        return clamp(guess, a.step + 0.02 * width, b.step - 0.02 * width), width
    return a.step + width / 2, width


def _secant(a: Trial, b: Trial) -> Number:
    """The step at which the slope, interpolated linearly between two trials, is zero."""
    return a.step + (b.step - a.step) * divide(a.slope, a.slope - b.slope)


def _cubic(a: Trial, b: Trial) -> Number:
    """The minimum of the cubic through two losses and slopes, or NaN if it has none."""
    width = b.step - a.step
    theta = a.slope + b.slope - divide(3 * (b.loss - a.loss), width)
    unit = max(magnitude(theta), magnitude(a.slope), magnitude(b.slope))
    if not unit > 0:
        return math.nan
    theta, first, second = theta / unit, a.slope / unit, b.slope / unit
    square = theta * theta - first * second
    if not square >= 0:
        return math.nan
    gamma = math.sqrt(square)
    return a.step + divide(width * (gamma + theta - first), second - first + 2 * gamma)
