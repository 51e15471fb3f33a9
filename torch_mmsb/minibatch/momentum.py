"""Nesterov's momentum on a new batch at every iteration, with step sizes from line searches.

A search on one batch finds a step d along −Mg. With d₋ the last batch's d, the point moves by

    s ← βs + κ(d + β(d − d₋)),

and only the next batch sees where it ends. M whitens the gradients. Unlike an inverse Hessian, it
does not blow up their noise in the flat directions.
"""

import math
from typing import Protocol

from ..algorithm.descent import Descent
from ..algorithm.line_search import Trial
from ..algorithm.termination import Termination
from ..arrays.numbers import anyone, finite
from ..arrays.ops import Array
from .whitening import Whitening

KEPT_SHARE = 0.3  # κ. From 0.5 on, the first steps of a network are often unstable.
WARM_UP = 3  # β is at most ½ after so many iterations.
TRUST = 3  # A step size that its search has accepted at once serves so many more batches.
STRETCH = 1.5  # On the usual ‖d‖. A rising loss would call for ever longer steps, and they for it.


class Schedule(Protocol):
    horizon: float  # 1/(1 − β)

    def next_batch(self) -> bool:
        """Change the loss, or say False to end the step."""


class Momentum:
    """A loop for `Solver.advance`. A small batch gives no verdict, so any fault just ends it."""

    def __init__(self, schedule: Schedule) -> None:
        self._schedule = schedule

    def __call__(self, descent: Descent, termination: Termination) -> None:
        run, first = descent.run, descent.run.iterations
        self._trust, self._usual = 0, 0.0  # Steps that need no search, and a running mean of ‖d‖.
        self._last: Array = None  # κd₋
        descent.forget(True)
        factors = descent.metric.factors
        whitening = factors and Whitening(descent.space, factors, seed=first)
        while termination.allows_more() and run.grad_norm > 0:
            if whitening:
                whitening.note(run.grad_norm)
            horizon = min(self._schedule.horizon, 1 + (run.iterations - first) / WARM_UP)
            length = self._find_length(descent)
            if not (length and self._move(descent, length, beta=1 - 1 / horizon)):
                break

    def _find_length(self, descent: Descent) -> float:
        """Aim along −Mg, and return the length of d, or 0 if the search found none."""
        descent.aim_steepest(True)
        alpha, longest = descent.run.memory.usual_trial(), STRETCH * self._usual or math.inf
        length = float(alpha * descent.direction.norm)
        if self._trust and length < longest:
            self._trust -= 1
        else:
            length = min(self._search_length(descent, alpha), longest)
        self._usual = 0.8 * (self._usual or length) + 0.2 * length
        return length

    def _search_length(self, descent: Descent, alpha: float) -> float:
        memory, direction, trials = descent.run.memory, descent.direction, 0
        descent.begin_search(True, alpha)
        while anyone(descent.aimed):
            outcome, trials = descent.try_step(True), trials + 1
        if not outcome.accepted:
            memory.typical_step = 0.0
            return 0.0
        memory.note(True, direction, outcome.trial.step, outcome.trial.slope)
        self._trust = TRUST if trials == 1 else 0
        return float(min(outcome.trial.step, memory.typical_step * direction.norm))

    def _move(self, descent: Descent, length: float, beta: float) -> bool:
        space = descent.space
        step = KEPT_SHARE * length * space.direction()
        row = step + beta * (space.rows()[1] + step - self._last) if beta else step
        self._last = step
        _, length = space.aim_along(True, row)
        if not (length > 0 and self._schedule.next_batch()):
            return False
        loss, slope = space.at(True, length)
        if not finite(loss + slope):
            return False
        descent.move(True, Trial(length, loss, slope))
        descent.run.memory.step_length = length
        return not space.renewed
