"""A search for a step that meets the 𝒯-Wolfe conditions, for one problem or for many."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays.numbers import (
    Flag,
    Number,
    anyone,
    clamp,
    divide,
    maximum,
    minimum,
    negate,
    root,
    where,
)


@dataclass(frozen=True)
class SearchPolicy:
    most_trials: int = 40
    # In a bracket so short that rounding hides the loss. With no limit, a float32 regression in raw
    # units takes 1.5 times the calls.
    most_blurred: int = 6
    steepest: float = 1e150  # The square of a steeper gradient would overflow.
    # A slope that rises by more multiples of its start at an edge shows a wall, and no mere kink.
    # Without it, a likelihood that is infinite on a simplex's faces takes twice the calls.
    kink: float = 10.0
    # A trial has leapt if the loss fell by less than this share of what the slope promised. Without
    # it, a third of the float32 Gaussian processes end on a plateau. 0.2 costs 4% more calls.
    leap: float = 0.1


POLICY = SearchPolicy()


class Trial(NamedTuple):
    step: Number
    loss: Number
    slope: Number


def _either(flag: Flag, a: Trial, b: Trial) -> Trial:
    if type(flag) is bool:
        return a if flag else b
    return Trial(*(where(flag, first, second) for first, second in zip(a, b, strict=True)))


ORIGIN = Trial(0.0, 0.0, 0.0)
BEYOND = Trial(math.inf, 0.0, 0.0)  # The long end of a bracket that is still open.


class Conditions(NamedTuple):
    """The slope at an accepted step is at most `rise` times the size of that at the start."""

    c1: float
    c2: float
    rise: float
    late_rise: float  # After the first trial.
    leap: float
    longest: float
    resolution: float  # The share of the loss that its dtype's rounding may change.

    @classmethod
    def of(
        cls, c1: float, c2: float, strong: bool, smooth: bool, longest: float, resolution: float
    ) -> "Conditions":
        """On a curve that is not `smooth`, the slope may jump over the strong condition."""
        rise = late_rise = c2 if strong else math.inf
        if not smooth:
            rise, late_rise = min(rise, POLICY.kink), POLICY.kink
        # Below c₂, so that a step exists. A c₂ near 1 asks for the first step that will do.
        leap = min(POLICY.leap, c2 / 2) if c2 < 0.99 else -math.inf
        return cls(c1, c2, rise, late_rise, leap, longest, resolution)


class Outcome(NamedTuple):
    """Of one trial. A search that is neither accepted nor failed goes on."""

    trial: Trial
    accepted: Flag
    failed: Flag
    moves: Flag  # It is accepted, or the best decrease that a failed search saw.


@dataclass(slots=True)
class WolfeSearch:
    """Hands out a trial `step`, and is told the loss and the slope there.

    With φ(t) the loss along the curve, it accepts a step t with

        φ(t) ≤ φ(0) + c₁tφ′(0)   and   c₂φ′(0) ≤ φ′(t) ≤ −c₂φ′(0),

    of which the weak conditions leave out the last. Where the change of φ is within `noise`, the
    first becomes Hager and Zhang's φ′(t) ≤ (2c₁ − 1)φ′(0), its equal on a parabola. A trial far
    past the fall of the loss counts as too long, since a minimum may lie on its way.
    """

    step: Number = 0.0
    trials: Number = 0
    noise: Number = 0.0
    start: Trial = ORIGIN
    best: Trial = ORIGIN  # The start, or the lowest trial that is clearly below it.
    short: Trial = ORIGIN  # The ends of the bracket,
    long: Trial = BEYOND
    shorter: Trial = ORIGIN  # and the short end before this one.
    width: Number = math.inf  # Of the bracket before this one.
    growth: Number = 1.0
    shrinkage: Number = 1.0
    blurred: Number = 0  # Trials in a bracket so short that rounding hides the loss.
    returning: Flag = False  # It has failed, and `step` is that of `best`.
    contradicted: Flag = False  # A trial's loss has belied the slopes at both its ends.

    @classmethod
    def begin(cls, start: Trial, step: Number, noise: Number, rules: Conditions) -> "WolfeSearch":
        return cls(clamp(step, 0.0, rules.longest), 0, noise, start, start, start, BEYOND, start)

    def reset(self, problems: Flag) -> None:
        """These problems have no search under way."""
        self.step, self.trials = where(problems, 0.0, self.step), self.trials * negate(problems)

    def tell(self, loss: Number, slope: Number, rules: Conditions, going: Flag = True) -> Outcome:
        """Take in the trial of the searches that are `going`, and set their next `step`."""
        defined = (abs(loss) < math.inf) & (abs(slope) < POLICY.steepest)
        if defined is not True:
            loss, slope = where(defined, loss, math.nan), where(defined, slope, math.nan)
        trial, self.trials = Trial(self.step, loss, slope), self.trials + going
        decreases, steep = self._decreases(trial, rules.c1), rules.c2 * self.start.slope
        ceiling = where(self.trials > 1, rules.late_rise, rules.rise) * -self.start.slope
        flat = (slope >= steep) & (slope <= ceiling)
        decreases = decreases & ((slope > -steep) | self._is_steady(trial, rules.leap))
        accepted = going & decreases & flat
        if not anyone(rejected := going & negate(accepted)):
            return Outcome(trial, accepted, rejected, accepted)
        belied = rejected & contradicts(self.start, trial, rules.resolution)
        self.contradicted = self.contradicted | belied
        returned = rejected & self.returning
        hopeless = self._narrow(trial, decreases, defined, rules.longest)
        at_best = (self.best.step == 0) | (self.best.step == trial.step)
        failed = returned | rejected & hopeless & at_best
        self.returning = rejected & hopeless & negate(failed)
        self.step = where(self.returning, self.best.step, where(going, self.step, trial.step))
        lower = (self.best.step == trial.step) & (loss < self.start.loss)
        return Outcome(trial, accepted, failed, accepted | failed & lower)

    def _decreases(self, trial: Trial, c1: float) -> Flag:
        """The first Wolfe condition."""
        change, tangent = trial.loss - self.start.loss, trial.step * self.start.slope
        # Noise is measured on a few points, so it may well be several times as large.
        noise = 4 * self.noise
        hidden = (abs(change) <= noise) & (-tangent <= noise)
        by_slope = trial.slope <= (2 * c1 - 1) * self.start.slope
        return where(hidden, by_slope, change <= c1 * tangent)

    def _is_steady(self, trial: Trial, share: float) -> Flag:
        """False if the loss has levelled off long before this trial, maybe behind a minimum."""
        before = self.short
        promised = (trial.step - before.step) * -before.slope
        return (promised <= 100 * self.noise) | (before.loss - trial.loss >= share * promised)

    def _narrow(self, trial: Trial, decreases: Flag, defined: Flag, longest: float) -> Flag:
        """Choose the next step. True where there is none to be hoped from."""
        record = minimum(self.best.loss, self.start.loss - self.noise)
        self.best = _either(trial.loss < record, trial, self.best)
        short = decreases & (trial.slope < 0) & (trial.loss <= self.short.loss + 4 * self.noise)
        self.shorter = _either(short, self.short, self.shorter)
        a = self.short = _either(short, trial, self.short)
        b = self.long = _either(short, self.long, trial)
        closed = b.step < math.inf
        self.step = where(
            closed, self._interpolate(a, b), minimum(self._extrapolate(self.shorter, a), longest)
        )
        self.blurred = self.blurred + (defined & (-b.step * self.start.slope <= 100 * self.noise))
        return (
            (self.trials >= POLICY.most_trials)
            | (self.blurred >= POLICY.most_blurred)
            | negate((a.step < self.step) & (self.step < b.step))
        )

    def _extrapolate(self, a: Trial, b: Trial) -> Number:
        # Ever faster, since the step may be short by many powers of ten.
        growth = self.growth = 4 * self.growth
        guess = clamp(_secant(a, b), maximum(1.1, growth / 16) * b.step, 2.5 * growth * b.step)
        return where(b.slope > a.slope, guess, growth * b.step)

    def _interpolate(self, a: Trial, b: Trial) -> Number:
        blurred = (abs(b.loss - a.loss) <= 4 * self.noise) & (b.slope > 0)
        guess = where(blurred, _secant(a, b), _cubic(a, b))
        inside = (a.step < guess) & (guess < b.step)
        return where(
            a.step == 0, self._retreat(b, guess, inside), self._bisect(a, b, guess, inside)
        )

    def _retreat(self, b: Trial, guess: Number, inside: Flag) -> Number:
        """Ever faster here too: no polynomial can tell how far out a trial on a plateau is.

        Without this, or the geometric middle below, an absurd `lr` costs four times the calls.
        """
        ceiling = where(self.shrinkage == 1, 0.95, self.shrinkage) * b.step
        self.shrinkage = minimum(0.25, self.shrinkage * self.shrinkage)
        return where(inside, clamp(guess, 1e-3 * ceiling, ceiling), minimum(0.25 * b.step, ceiling))

    def _bisect(self, a: Trial, b: Trial, guess: Number, inside: Flag) -> Number:
        """The guess, or else the middle, which is geometric in a wide bracket."""
        width = b.step - a.step
        wide = (b.step > 30 * a.step) & ((self.width < math.inf) | (guess != guess))
        trusted = inside & (width <= 0.66 * self.width)
        self.width = where(wide | (a.step == 0), self.width, width)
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


def contradicts(start: Trial, trial: Trial, resolution: float) -> Flag:
    """Whether the slope has hardly changed, and yet the loss is far from following it."""
    promised = trial.step * start.slope
    straight = abs(trial.slope - start.slope) < abs(start.slope) / 4
    visible = abs(promised) > 2 * resolution * abs(start.loss)
    return straight & visible & (abs(trial.loss - start.loss - promised) > 0.75 * abs(promised))


def end_curvature(a: Trial, b: Trial, noise: Number) -> Number:
    """That of the cubic through two trials at b, over its mean. 1 where noise would decide it."""
    width = b.step - a.step
    bend = width * (b.slope - a.slope)
    excess = 3 * (2 * (a.loss - b.loss) + width * (a.slope + b.slope))
    return where(bend > 100 * noise, 1 + divide(excess, bend), 1.0)
