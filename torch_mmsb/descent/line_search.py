"""A search for a step that meets the 𝒯-Wolfe conditions, for one problem or for many.

The conditions are formulas that work on floats and on arrays. After a rejected trial, `bracket.py`
chooses the next one, for each such problem in turn.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from ..arrays.numbers import Flag, Number, anyone, clamp, divide, magnitude, negate, where
from ..arrays.trees import for_each, for_some
from .bracket import BEYOND, MOST_TRIALS, ORIGIN, Bracket, Rejection, Trial, narrow


@dataclass(frozen=True)
class SearchPolicy:
    most_trials: int = MOST_TRIALS
    steepest: float = 1e150  # The square of a steeper gradient would overflow.
    # On a curve with kinks, the largest slope that is accepted, as a multiple of the size of the
    # initial slope. A steeper rise shows a barrier rather than a kink. Accepting such steps wastes
    # calls on a likelihood that is infinite on the faces of a simplex.
    kink: float = 10.0
    # A trial has overshot if the loss fell by less than this share of what the slope predicted.
    # Without this test, fits of Gaussian processes in float32 often end on a plateau.
    leap: float = 0.1


POLICY = SearchPolicy()


class Conditions(NamedTuple):
    """The constants of the conditions that an accepted step must meet."""

    c1: float
    c2: float
    # The largest slope accepted at the first trial, as a multiple of the size of the initial slope.
    rise: float
    late_rise: float  # The value that replaces `rise` after the first trial.
    leap: float
    longest: float
    resolution: float  # The share of the loss by which rounding in its dtype may change it.

    @classmethod
    def of(
        cls, c1: float, c2: float, strong: bool, smooth: bool, longest: float, resolution: float
    ) -> "Conditions":
        """Build the conditions from the options.

        On a curve that is not `smooth`, the slope may jump over the range that the strong condition
        accepts. That condition is then relaxed after the first trial.
        """
        rise = late_rise = c2 if strong else math.inf
        if not smooth:
            rise, late_rise = min(rise, POLICY.kink), POLICY.kink
        # `leap` stays below c₂, so that an acceptable step exists. A c₂ near 1 asks for the first
        # step that will do, so it turns the test for overshooting off.
        leap = min(POLICY.leap, c2 / 2) if c2 < 0.99 else -math.inf
        return cls(c1, c2, rise, late_rise, leap, longest, resolution)


class Outcome(NamedTuple):
    """The outcome of one trial. A search that has neither accepted it nor failed goes on."""

    trial: Trial
    accepted: Flag
    failed: Flag
    moves: Flag  # The trial is accepted, or it is the best decrease that a failed search has seen.


@dataclass(slots=True)
class WolfeSearch:
    """A line search that proposes a trial `step`, and is told the loss and the slope there.

    With φ(t) the loss along the curve, it accepts a step t with

        φ(t) ≤ φ(0) + c₁tφ′(0)   and   c₂φ′(0) ≤ φ′(t) ≤ −c₂φ′(0).

    The weak conditions leave out the last inequality. Where the change of φ is within `noise`, the
    first is replaced by Hager and Zhang's φ′(t) ≤ (2c₁ − 1)φ′(0), which is equivalent on a
    parabola. A trial far beyond the point where the loss levelled off counts as too long, since it
    may have passed a minimum.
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
        """Record that no search is under way."""
        self.step, self.trials = 0.0, 0

    def tell(self, loss: Number, slope: Number, rules: Conditions, going: Flag = True) -> Outcome:
        """Judge the trial of each search that is `going`, and set its next `step`."""
        defined = (magnitude(loss) < math.inf) & (magnitude(slope) < POLICY.steepest)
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
        is_hidden = (magnitude(change) <= 4 * self.noise) & (-tangent <= 4 * self.noise)
        by_slope, by_loss = slope <= (2 * rules.c1 - 1) * first_slope, change <= rules.c1 * tangent
        decreases = is_hidden & by_slope | negate(is_hidden) & by_loss

        # Unless the slope has turned, the loss must not have levelled off long before this trial.
        before, steep = self.bracket.short, rules.c2 * first_slope
        promised = (step - before.step) * -before.slope
        is_steady = (promised <= 100 * self.noise) | (before.loss - loss >= rules.leap * promised)
        ceiling = where(self.trials > 1, rules.late_rise, rules.rise) * -first_slope
        return decreases & ((slope > -steep) | is_steady), (slope >= steep) & (slope <= ceiling)


def contradicts(start: Trial, trial: Trial, resolution: float) -> Flag:
    """Whether the slope is nearly constant, and yet predicts the change of the loss badly."""
    promised = trial.step * start.slope
    straight = magnitude(trial.slope - start.slope) < magnitude(start.slope) / 4
    visible = magnitude(promised) > 2 * resolution * magnitude(start.loss)
    return (
        straight
        & visible
        & (magnitude(trial.loss - start.loss - promised) > 0.75 * magnitude(promised))
    )


def end_curvature(a: Trial, b: Trial, noise: Number) -> Number:
    """The curvature at b of the cubic through two trials, divided by its mean curvature.

    Returns 1 where noise would dominate that ratio.
    """
    width = b.step - a.step
    bend = width * (b.slope - a.slope)
    excess = 3 * (2 * (a.loss - b.loss) + width * (a.slope + b.slope))
    return where(bend > 100 * noise, 1 + divide(excess, bend), 1.0)
