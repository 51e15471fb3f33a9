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
from ..engine.space import Space
from .policy import MomentumPolicy
from .whitening import Whitening


class Schedule(Protocol):
    horizon: float  # 1/(1 − β)

    def next_batch(self) -> bool:
        """Change the loss, or say False to end the step."""


class Momentum:
    """A loop for `Solver.advance`. A small batch gives no verdict, so any fault just ends it."""

    def __init__(self, schedule: Schedule, policy: MomentumPolicy) -> None:
        self._schedule, self._policy = schedule, policy

    def __call__(self, descent: Descent, termination: Termination) -> None:
        run, space, factors = descent.run, descent.space, descent.metric.factors
        self._trust, self._usual = 0, 0.0  # Steps that need no search, and a running mean of ‖d‖.
        self._last: Array = None  # κd₋
        descent.forget(True)
        whitening = factors and Whitening(space, factors, run.iterations, self._policy)
        while termination.allows_more() and run.grad_norm > 0:
            if whitening:
                whitening.note(run.grad_norm)
            length = self._find_length(descent)
            if not (length and self._move(descent, self._add_momentum(space, length))):
                break

    def _find_length(self, descent: Descent) -> float:
        """Aim along −Mg, and return the length of d, or 0 if the search found none."""
        descent.aim_steepest(True)
        alpha, policy = descent.run.memory.usual_trial(), self._policy
        length = float(alpha * descent.direction.norm)
        longest = policy.stretch * self._usual or math.inf
        if self._trust and length < longest:
            self._trust -= 1
        else:
            length = min(self._search_length(descent, alpha), longest)
        self._usual = (1 - policy.rate) * (self._usual or length) + policy.rate * length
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
        self._trust = self._policy.trust if trials == 1 else 0
        return float(outcome.trial.step)

    def _add_momentum(self, space: Space, length: float) -> float:
        """Aim along the new s, for a d of this length, and return ‖s‖."""
        row, self._last = self._last, self._policy.kept_share * length * space.direction()
        if row is None:
            row = self._last
        else:  # In place, over κd₋.
            beta = 1 - 1 / self._schedule.horizon
            row -= space.rows()[1]
            row *= -beta
            space.ops.add_scaled(row, self._last, 1 + beta, row)
        return float(space.aim_along(True, row)[1])

    def _move(self, descent: Descent, length: float) -> bool:
        if not (length > 0 and self._schedule.next_batch()):
            return False
        loss, slope = descent.space.at(True, length)
        if not finite(loss + slope):
            return False
        descent.move(True, Trial(length, loss, slope))
        descent.run.memory.step_length = length
        return not descent.space.renewed
