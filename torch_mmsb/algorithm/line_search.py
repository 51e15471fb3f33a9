"""A search for a step that meets the 𝒯-Wolfe conditions, for one problem or for many."""

import math
from dataclasses import dataclass

from ..arrays.numbers import (
    Flag,
    Number,
    clamp,
    divide,
    finite,
    maximum,
    minimum,
    negate,
    root,
    where,
)

MAX_TRIALS = 40
STRONG_TRIALS = 1  # On a curve with kinks, where the slope may jump over the strong condition.
MAX_SLOPE = 1e150  # The square of a steeper gradient would overflow.
MAX_BLURRED_TRIALS = 6  # In a bracket so short that rounding hides the loss, more will not help.


@dataclass(slots=True)
class Trial:
    step: Number
    loss: Number
    slope: Number


def _either(flag: Flag, a: Trial, b: Trial) -> Trial:
    if type(flag) is bool:
        return a if flag else b
    return Trial(
        where(flag, a.step, b.step), where(flag, a.loss, b.loss), where(flag, a.slope, b.slope)
    )


BEYOND = Trial(math.inf, math.nan, math.nan)  # The long end of a bracket that is still open.


@dataclass
class PausedSearch:
    """What is left of a search that `max_eval` cut short."""

    next_trial: float = 0.0
    trials: int = 0


class WolfeSearch:
    """Hands out a trial `step`, and is told the loss and the slope there.

    With φ(t) the loss along the curve, it accepts a step t with

        φ(t) ≤ φ(0) + c₁tφ′(0)   and   φ′(t) ≥ c₂φ′(0),

    and if `strong` also φ′(t) ≤ −c₂φ′(0). Where the change of φ is within `noise`, the first
    condition becomes Hager and Zhang's φ′(t) ≤ (2c₁ − 1)φ′(0), its equal on a parabola.
    """

    def __init__(
        self,
        loss: Number,
        slope: Number,
        step: Number,
        *,
        c1: float,
        c2: float,
        strong: bool,
        noise: Number = 0.0,
        longest: float = math.inf,
        trials: int = 0,
        kinked: bool = False,
    ) -> None:
        self.step = clamp(step, 0.0, longest)
        self.trials: Number = trials
        self.accepted: Flag = False
        self.failed: Flag = False
        self.start = self.last = Trial(0.0, loss, slope)
        self.best = self.start  # Or the lowest trial that is clearly below it.
        self._c1, self._c2 = c1, c2
        self._strong_trials = (STRONG_TRIALS if kinked else math.inf) if strong else 0
        self._noise, self._longest = noise, longest
        self._short = self._shorter = self.start  # The last two trials that fell short.
        self._long = BEYOND
        self._width: Number = math.inf
        self._growth: Number = 1.0
        self._shrinkage: Number = 1.0
        self._blurred: Number = 0

    def tell(self, loss: Number, slope: Number, idle: Flag = False) -> Flag:
        """Whether the trial is accepted. If not, `step` is the next one or `failed` is set.

        The outcome for an `idle` problem means nothing.
        """
        self.trials = self.trials + 1
        defined = finite(loss) & (abs(slope) < MAX_SLOPE)
        if defined is not True:
            loss, slope = where(defined, loss, math.nan), where(defined, slope, math.nan)
        trial = self.last = Trial(self.step, loss, slope)
        decreases, steep = self.decreases(trial), self._c2 * self.start.slope
        flat = (slope >= steep) & ((slope <= -steep) | (self.trials > self._strong_trials))
        self.accepted = decreases & flat
        if self.accepted is not True and not (idle is not False and (self.accepted | idle).all()):
            self._narrow(trial, decreases, defined)
        return self.accepted

    def decreases(self, trial: Trial) -> Flag:
        """The first Wolfe condition."""
        change, tangent = trial.loss - self.start.loss, trial.step * self.start.slope
        hidden = (abs(change) <= self._noise) & (-tangent <= 4 * self._noise)
        by_slope = trial.slope <= (2 * self._c1 - 1) * self.start.slope
        return where(hidden, by_slope, change <= self._c1 * tangent)

    def _narrow(self, trial: Trial, decreases: Flag, defined: Flag) -> None:
        record = minimum(self.best.loss, self.start.loss - self._noise)
        self.best = _either(trial.loss < record, trial, self.best)
        short = decreases & (trial.slope < 0) & (trial.loss <= self._short.loss + self._noise)
        self._shorter = _either(short, self._short, self._shorter)
        a = self._short = _either(short, trial, self._short)
        b = self._long = _either(short, self._long, trial)
        closed = b.step < math.inf
        self.step = where(closed, self._interpolate(a, b), self._extrapolate(self._shorter, a))
        self._blurred = self._blurred + (
            defined & (-b.step * self.start.slope <= 100 * self._noise)
        )
        self.failed = negate(self.accepted) & (
            (self.trials >= MAX_TRIALS)
            | (self._blurred >= MAX_BLURRED_TRIALS)
            | negate((a.step < self.step) & (self.step < b.step))
        )

    def _extrapolate(self, a: Trial, b: Trial) -> Number:
        # Ever faster, since the step may be short by many powers of ten.
        growth = self._growth = 4 * self._growth
        guess = clamp(_secant(a, b), maximum(1.1, growth / 16) * b.step, 2.5 * growth * b.step)
        return minimum(where(b.slope > a.slope, guess, growth * b.step), self._longest)

    def _interpolate(self, a: Trial, b: Trial) -> Number:
        blurred = (abs(b.loss - a.loss) <= 4 * self._noise) & (b.slope > 0)
        guess = where(blurred, _secant(a, b), _cubic(a, b))
        inside = (a.step < guess) & (guess < b.step)
        return where(
            a.step == 0, self._retreat(b, guess, inside), self._bisect(a, b, guess, inside)
        )

    def _retreat(self, b: Trial, guess: Number, inside: Flag) -> Number:
        """Ever faster here too: no polynomial can tell how far out a trial on a plateau is."""
        ceiling = where(self._shrinkage == 1, 0.95, self._shrinkage) * b.step
        self._shrinkage = minimum(0.25, self._shrinkage * self._shrinkage)
        return where(inside, clamp(guess, 1e-3 * ceiling, ceiling), minimum(0.25 * b.step, ceiling))

    def _bisect(self, a: Trial, b: Trial, guess: Number, inside: Flag) -> Number:
        """The guess, or else the middle, which is geometric in a wide bracket."""
        width = b.step - a.step
        wide = (b.step > 30 * a.step) & ((self._width < math.inf) | (guess != guess))
        trusted = inside & (width <= 0.66 * self._width)
        self._width = where(wide | (a.step == 0), self._width, width)
        guess = clamp(guess, a.step + 0.02 * width, b.step - 0.02 * width)
        return where(wide, root(a.step) * root(b.step), where(trusted, guess, a.step + width / 2))


def _secant(a: Trial, b: Trial) -> Number:
    """Where the line through two slopes crosses zero."""
    return a.step + (b.step - a.step) * divide(a.slope, a.slope - b.slope)


def _cubic(a: Trial, b: Trial) -> Number:
    """The minimum of the cubic through two losses and slopes, or NaN if it has none."""
    width = b.step - a.step
    theta = a.slope + b.slope - divide(3 * (b.loss - a.loss), width)
    unit = maximum(abs(theta), maximum(abs(a.slope), abs(b.slope)))
    unit = where(unit > 0, unit, math.nan)
    theta, first, second = theta / unit, a.slope / unit, b.slope / unit
    square = theta * theta - first * second
    gamma = root(where(square >= 0, square, math.nan))
    return a.step + divide(width * (gamma + theta - first), second - first + 2 * gamma)
