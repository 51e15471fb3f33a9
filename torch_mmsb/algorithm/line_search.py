"""A search for a step that meets the 𝒯-Wolfe conditions, for one problem or for many.

The conditions are formulas, which hold for floats and for arrays. What follows a rejected trial is
in `bracket.py`, and runs for each such problem in turn.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays.numbers import Flag, Number, anyone, clamp, divide, negate, where
from ..arrays.trees import for_each, for_some
from .bracket import BEYOND, MOST_TRIALS, ORIGIN, Bracket, Rejection, Trial, narrow


@dataclass(frozen=True)
class SearchPolicy:
    most_trials: int = MOST_TRIALS
    steepest: float = 1e150  # The square of a steeper gradient would overflow.
    # A slope that rises by more multiples of its start at an edge shows a wall, and no mere kink.
    # Without it, a likelihood that is infinite on a simplex's faces takes twice the calls.
    kink: float = 10.0
    # A trial has leapt if the loss fell by less than this share of what the slope promised. Without
    # it, a third of the float32 Gaussian processes end on a plateau.
    leap: float = 0.1


POLICY = SearchPolicy()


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
    bracket: Bracket = Bracket()  # noqa: RUF009, since it is immutable.

    @classmethod
    def begin(cls, start: Trial, step: Number, noise: Number, rules: Conditions) -> "WolfeSearch":
        bracket = Bracket(start, start, BEYOND, start)
        return cls(clamp(step, 0.0, rules.longest), 0, noise, start, bracket)

    @property
    def best(self) -> Trial:
        return self.bracket.best

    @for_some
    def reset(self) -> None:
        """No search is under way."""
        self.step, self.trials = 0.0, 0

    def tell(self, loss: Number, slope: Number, rules: Conditions, going: Flag = True) -> Outcome:
        """Take in the trial of the searches that are `going`, and set their next `step`."""
        defined = (abs(loss) < math.inf) & (abs(slope) < POLICY.steepest)
        if defined is not True:
            loss, slope = where(defined, loss, math.nan), where(defined, slope, math.nan)
        trial, self.trials = Trial(self.step, loss, slope), self.trials + going
        decreases, is_flat = self._wolfe_conditions(trial, rules)
        accepted = going & decreases & is_flat
        if not anyone(rejected := going ^ accepted):
            return Outcome(trial, accepted, rejected, accepted)
        belied = contradicts(self.start, trial, rules.resolution)
        rejection = Rejection(trial, self.trials, decreases, belied)
        known = self.bracket, rejection, self.start, self.noise, rules.longest
        otherwise = self.bracket, self.step, False
        self.bracket, self.step, failed = for_each(rejected, narrow, known, otherwise)
        is_best = (self.best.step == trial.step) & (loss < self.start.loss)
        return Outcome(trial, accepted, failed, accepted | failed & is_best)

    def _wolfe_conditions(self, trial: Trial, rules: Conditions) -> tuple[Flag, Flag]:
        (step, loss, slope), (_, first_loss, first_slope) = trial, self.start
        change, tangent = loss - first_loss, step * first_slope
        # Noise is measured on a few points, so it may well be several times as large.
        is_hidden = (abs(change) <= 4 * self.noise) & (-tangent <= 4 * self.noise)
        by_slope, by_loss = slope <= (2 * rules.c1 - 1) * first_slope, change <= rules.c1 * tangent
        decreases = is_hidden & by_slope | negate(is_hidden) & by_loss

        # Unless the slope has turned, the loss must not have levelled off long before this trial.
        before, steep = self.bracket.short, rules.c2 * first_slope
        promised = (step - before.step) * -before.slope
        is_steady = (promised <= 100 * self.noise) | (before.loss - loss >= rules.leap * promised)
        ceiling = where(self.trials > 1, rules.late_rise, rules.rise) * -first_slope
        return decreases & ((slope > -steep) | is_steady), (slope >= steep) & (slope <= ceiling)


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
