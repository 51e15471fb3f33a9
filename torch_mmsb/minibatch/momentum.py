"""Nesterov's momentum on a new batch at every iteration, with step sizes from line searches.

A search on one batch finds a step d along −Mg. With d₋ the last batch's d, the point moves by

    s ← βs + κ(d + β(d − d₋)),

and only the next batch sees where it ends. M whitens the gradients. Unlike an inverse Hessian, it
does not blow up their noise in the flat directions.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

from ..algorithm.descent import Descent
from ..algorithm.memory import Direction
from ..algorithm.rule import Rule
from ..algorithm.run import Run
from ..arrays.numbers import Gram, Number, finite, root
from ..arrays.ops import Array
from ..result import Status
from .whitening import Whitening

KEPT_SHARE = 0.3  # κ. From 0.5 on, the first steps of a network are often unstable.
WARM_UP = 3  # β is at most ½ after so many iterations.
TRUST = 3  # A step size that its search has accepted at once serves so many more batches.
STRETCH = 1.5  # On the usual ‖d‖. A rising loss would call for ever longer steps, and they for it.


class Schedule(Protocol):
    horizon: float  # 1/(1 − β)

    def next_batch(self) -> bool:
        """Change the loss, or say False to end the step."""


@dataclass
class SteepestRule(Rule):
    def direction(self, gram: Gram, run: Run) -> list[Number]:
        return [-1.0]


class MomentumDescent(Descent):
    """After the schedule come the arguments of `Descent`, of which the rule goes unused."""

    def __init__(self, schedule: Schedule, rule: Rule, *others: Any) -> None:
        super().__init__(SteepestRule(), *others)
        self._schedule = schedule
        self._trust, self._usual = 0, 0.0  # Steps that need no search, and a running mean of ‖d‖.
        self._last: Array = None  # κd₋

    def iterate(self, last_iteration: int, interrupt: Callable[[], bool]) -> Status:
        """A small batch gives no verdict, so whatever goes wrong just ends the step."""
        run, first = self.run, self.run.iterations
        run.memory.restart()
        if self.metric.dormant:
            self.metric.start_learning()
        base = self.metric.kronecker
        whitening = base and Whitening(self.product, base, seed=first)
        while not interrupt() and run.iterations < last_iteration and run.grad_norm > 0:
            if whitening:
                whitening.note(run.grad_norm)
            horizon = min(self._schedule.horizon, 1 + (run.iterations - first) / WARM_UP)
            length = self._find_length()
            if not (length and self._move(length, beta=1 - 1 / horizon)):
                break
        return Status.BUDGET_USED

    def _find_length(self) -> float:
        """Aim along −Mg, and return the length of d, or 0 if the search found none."""
        direction, longest = self._direction(), STRETCH * self._usual or math.inf
        length = float(self.rule.first_trial(self.run, self.options.lr) * direction.norm)
        if self._trust and length < longest:
            self._trust -= 1
        else:
            length = min(self._search_length(direction), longest)
        self._usual = 0.8 * (self._usual or length) + 0.2 * length
        return length

    def _search_length(self, direction: Direction) -> float:
        memory, search = self.run.memory, self._search(direction)
        if self.changes_metric:
            self._change_metric(direction, search.last)
        elif search.accepted:
            memory.note(direction, search.last.step, search.last.slope)
            self._trust = TRUST if search.trials == 1 else 0
            return float(min(search.last.step, memory.typical_step * direction.norm))
        memory.typical_step = 0.0
        return 0.0

    def _move(self, length: float, beta: float) -> bool:
        run, product = self.run, self.product
        step = KEPT_SHARE * length * product.flat.direction()
        row = step + beta * (product.rows()[1] + step - self._last) if beta else step
        self._last = step
        _, length = self.objective.agree(product.aim_along(row))
        if not (length > 0 and self._schedule.next_batch()):
            return False
        loss, slope = self.around.at(length)
        if not finite(loss + slope):
            return False
        product.at_trial, run.loss, run.iterations = False, loss, run.iterations + 1
        self.gram = self.objective.agree(product.accept(length))
        run.grad_norm, run.memory.step_length = root(self.gram[0][0]), length
        return True
