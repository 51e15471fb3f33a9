"""The choice of the next trial after a line search has rejected one.

As in Nocedal and Wright's Algorithms 3.5 and 3.6, the step grows until an acceptable one is
bracketed, and the bracket then narrows by interpolation. All of it is written for one problem.
"""

import math
from typing import NamedTuple

from ..arrays.numbers import Flag, Number, clamp, divide

MOST_TRIALS = 40
# The most trials in a bracket so short that rounding hides the loss. With no limit, a float32
# regression in raw units takes 1.5 times the calls.
MOST_BLURRED = 6


class Trial(NamedTuple):
    step: Number
    loss: Number
    slope: Number


ORIGIN = Trial(0.0, 0.0, 0.0)
BEYOND = Trial(math.inf, 0.0, 0.0)  # The long end of a bracket that is still open.


class Bracket(NamedTuple):
    best: Trial = ORIGIN  # The start, or the lowest trial that is clearly below it.
    short: Trial = ORIGIN  # The ends of the bracket,
    long: Trial = BEYOND
    shorter: Trial = ORIGIN  # and the short end before this one.
    width: Number = math.inf  # That of the bracket before this one.
    growth: Number = 1.0  # The factor of the last extrapolation,
    shrinkage: Number = 1.0  # and the largest share of its step that the next retreat may keep.
    blurred: Number = 0  # Trials in a bracket so short that rounding hides the loss.
    returning: Flag = False  # The search has failed, and its next trial is `best`.
    contradicted: Flag = False  # A trial's loss has belied the slopes at both its ends.


class Rejection(NamedTuple):
    """What a search knows of a trial that it has not accepted."""

    trial: Trial
    number: Number  # It counts from 1.
    decreases: Flag  # Whether it meets the first Wolfe condition.
    contradicts: Flag


def narrow(
    bracket: Bracket, rejection: Rejection, start: Trial, noise: float, longest: float
) -> tuple[Bracket, float, bool]:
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
        growth *= 4  # Ever faster, since the step may be short by many powers of ten.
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


def _extrapolate(a: Trial, b: Trial, growth: float) -> float:
    if b.slope > a.slope:
        return clamp(_secant(a, b), max(1.1, growth / 16) * b.step, 2.5 * growth * b.step)
    return growth * b.step


def _interpolate(a: Trial, b: Trial, noise: float) -> float:
    """A guess of the minimum between two trials, or NaN."""
    if abs(b.loss - a.loss) <= 4 * noise and b.slope > 0:
        return _secant(a, b)  # Rounding hides the losses, and only the slopes can tell.
    return _cubic(a, b)


def _retreat(long: Trial, guess: float, shrinkage: float) -> float:
    """Ever faster here too: no polynomial can tell how far out a trial on a plateau is."""
    ceiling = (0.95 if shrinkage == 1 else shrinkage) * long.step
    if 0 < guess < long.step:
        return clamp(guess, 1e-3 * ceiling, ceiling)
    return min(0.25 * long.step, ceiling)


def _bisect(a: Trial, b: Trial, guess: float, last_width: float) -> tuple[float, float]:
    """The guess if the bracket has been shrinking, or else its middle. Also its width."""
    width = b.step - a.step
    if b.step > 30 * a.step and (last_width < math.inf or math.isnan(guess)):
        return math.sqrt(a.step) * math.sqrt(b.step), last_width
    if a.step < guess < b.step and width <= 0.66 * last_width:
        return clamp(guess, a.step + 0.02 * width, b.step - 0.02 * width), width
    return a.step + width / 2, width


def _secant(a: Trial, b: Trial) -> float:
    """Where the line through two slopes crosses zero."""
    return a.step + (b.step - a.step) * divide(a.slope, a.slope - b.slope)


def _cubic(a: Trial, b: Trial) -> float:
    """The minimum of the cubic through two losses and slopes, or NaN if it has none."""
    width = b.step - a.step
    theta = a.slope + b.slope - divide(3 * (b.loss - a.loss), width)
    unit = max(abs(theta), abs(a.slope), abs(b.slope))
    if not unit > 0:
        return math.nan
    theta, first, second = theta / unit, a.slope / unit, b.slope / unit
    square = theta * theta - first * second
    if not square >= 0:
        return math.nan
    gamma = math.sqrt(square)
    return a.step + divide(width * (gamma + theta - first), second - first + 2 * gamma)
