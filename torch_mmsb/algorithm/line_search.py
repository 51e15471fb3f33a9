"""A search for a step that meets the 𝒯-Wolfe conditions. It knows only floats."""

import math
from dataclasses import dataclass

from ..arrays.numbers import clamp

MAX_TRIALS = 40
STRONG_TRIALS = 1  # On a curve with kinks, where the slope may jump over the strong condition.
MAX_SLOPE = 1e150  # The square of a steeper gradient would overflow.
MAX_BLURRED_TRIALS = 6  # In a bracket so short that rounding hides the loss, more will not help.


@dataclass(slots=True)
class Trial:
    step: float
    loss: float
    slope: float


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
        loss: float,
        slope: float,
        step: float,
        *,
        c1: float,
        c2: float,
        strong: bool,
        noise: float = 0.0,
        longest: float = math.inf,
        trials: int = 0,
        kinked: bool = False,
    ) -> None:
        self.step = clamp(step, 0.0, longest)
        self.trials = trials
        self.accepted = self.failed = False
        self.start = self.last = Trial(0.0, loss, slope)
        self.best: Trial | None = None  # The lowest trial that is clearly below the start.
        self._c1, self._c2, self._strong = c1, c2, strong
        self._strong_trials = STRONG_TRIALS if kinked else MAX_TRIALS
        self._noise, self._longest = noise, longest
        self._short = self._shorter = self.start  # The last two trials that fell short.
        self._long: Trial | None = None
        self._width = math.inf
        self._growth, self._shrinkage = 1.0, 1.0
        self._blurred = 0

    def tell(self, loss: float, slope: float) -> bool:
        """Whether the trial is accepted. If not, `step` is the next one or `failed` is set."""
        self.trials += 1
        if not (math.isfinite(loss) and abs(slope) < MAX_SLOPE):
            loss = slope = math.nan
        trial = self.last = Trial(self.step, loss, slope)
        decreases, steep = self.decreases(trial), self._c2 * self.start.slope
        strong = self._strong and self.trials <= self._strong_trials
        if decreases and slope >= steep and not (strong and slope > -steep):
            self.accepted = True
            return True

        if loss < (self.best.loss if self.best else self.start.loss - self._noise):
            self.best = trial
        if decreases and slope < 0 and loss <= self._short.loss + self._noise:
            self._shorter, self._short = self._short, trial
        else:
            self._long = trial
        if self._long is None:
            self.step = min(self._extrapolate(), self._longest)
        else:
            self.step = self._interpolate(self._short, self._long)
            hidden = -self._long.step * self.start.slope <= 100 * self._noise
            self._blurred += hidden and not math.isnan(loss)
        self.failed = (
            self.trials >= MAX_TRIALS
            or self._blurred >= MAX_BLURRED_TRIALS
            or not self._short.step < self.step < (self._long.step if self._long else math.inf)
        )
        return False

    def decreases(self, trial: Trial) -> bool:
        """The first Wolfe condition."""
        change, tangent = trial.loss - self.start.loss, trial.step * self.start.slope
        if abs(change) <= self._noise and -tangent <= 4 * self._noise:
            return trial.slope <= (2 * self._c1 - 1) * self.start.slope
        return change <= self._c1 * tangent

    def _extrapolate(self) -> float:
        self._growth *= 4  # Ever faster, since the step may be short by many powers of ten.
        a, b = self._shorter, self._short
        if b.slope <= a.slope:
            return self._growth * b.step
        least = max(1.1, self._growth / 16)
        return min(max(_secant(a, b), least * b.step), 2.5 * self._growth * b.step)

    def _interpolate(self, a: Trial, b: Trial) -> float:
        blurred = abs(b.loss - a.loss) <= 4 * self._noise and b.slope > 0
        guess = _secant(a, b) if blurred else _cubic(a, b)
        if a.step == 0:
            # Ever faster here too: no polynomial can tell how far out a trial on a plateau is.
            ceiling = 0.95 if self._shrinkage == 1 else self._shrinkage
            self._shrinkage = min(0.25, self._shrinkage * self._shrinkage)
            if not 0 < guess < b.step:
                return min(0.25, ceiling) * b.step
            return min(max(guess, 1e-3 * ceiling * b.step), ceiling * b.step)
        width = b.step - a.step
        if b.step > 30 * a.step and (self._width < math.inf or math.isnan(guess)):
            return math.sqrt(a.step) * math.sqrt(b.step)
        slow, self._width = width > 0.66 * self._width, width
        if slow or not a.step < guess < b.step:
            return a.step + width / 2
        return min(max(guess, a.step + 0.02 * width), b.step - 0.02 * width)


def _secant(a: Trial, b: Trial) -> float:
    """Where the line through two slopes crosses zero."""
    return a.step + (b.step - a.step) * (a.slope / (a.slope - b.slope))


def _cubic(a: Trial, b: Trial) -> float:
    """The minimum of the cubic through two losses and slopes, or NaN if it has none."""
    width = b.step - a.step
    theta = a.slope + b.slope - 3 * (b.loss - a.loss) / width
    unit = max(abs(theta), abs(a.slope), abs(b.slope))
    theta, first, second = theta / unit, a.slope / unit, b.slope / unit
    square = theta * theta - first * second
    if not square >= 0:
        return math.nan
    denominator = second - first + 2 * math.sqrt(square)
    if denominator == 0:
        return math.nan
    return a.step + width * (math.sqrt(square) + theta - first) / denominator
