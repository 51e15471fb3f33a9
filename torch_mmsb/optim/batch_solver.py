"""Runs the descents of a batch on shared evaluations, and moves problems between them.

Problems that come to need a learned or an alternative metric start afresh in a descent of their
own, so that the others do not pay for it.
"""

from collections.abc import Callable

import numpy as np

from ..algorithm.batch_descent import BatchDescent, State
from ..algorithm.run import Run
from ..algorithm.stopping import Point
from ..arrays.numbers import Flag
from ..closure.batch_objective import BatchObjective
from ..engine.batch.product import BatchProduct
from .solver import Solver

FIRST_LEARNING = 64  # Calls. Each descent has a cost of its own, so they are begun only at 2ᵏ.
IDLE_SHARE = 0.25  # Of a descent's problems that are done, before they leave its arrays.


class BatchSolver:
    """`status` and `outcome` have the final numbers of each problem."""

    def __init__(self, solver: Solver, objective: BatchObjective) -> None:
        self._solver, self._objective = solver, objective
        count = objective.count
        self.status = np.zeros(count, int)
        self.outcome = Point(np.zeros(count, int), 0.0, *np.zeros((3, count)))
        self._descents: list[BatchDescent] = []

    @np.errstate(all="ignore")
    def run(self, observer: Callable[[int], object]) -> None:
        """Solve those with no `status` yet. `observer` is told how many are finished."""
        self._begin(np.flatnonzero(self.status == 0), False, False)
        try:
            while self._descents:
                busy = [d for d in self._descents if (d.state == State.SEARCHING).any()]
                for descent in busy:
                    descent.move()
                if busy:
                    self._objective.evaluate()
                for descent in busy:
                    descent.advance()
                for descent in list(self._descents):
                    self._review(descent)
                observer(int(np.count_nonzero(self.status)))
        finally:
            for descent in self._descents:
                descent.product.undo(descent.state != State.ELSEWHERE)

    def _begin(self, problems: np.ndarray, alternative: bool, learned: bool) -> None:
        if not problems.size:
            return
        solver, outcome = self._solver, self.outcome
        product = BatchProduct(solver.set.parameters, self._objective, alternative)
        product = product.take(problems) if product.divisible else product
        index = product.index
        run = Run(outcome.iterations[index], first_grad_norm=outcome.first_grad_norm[index])
        run.alternative = alternative
        state = np.where(np.isin(index, problems), State.SEARCHING, State.ELSEWHERE)
        self._descents.append(
            BatchDescent(solver.rule, solver.options, product, run, state, learned)
        )

    def _review(self, descent: BatchDescent) -> None:
        state, calls = descent.state, self._objective.calls
        if descent.screening is not None:  # Bad scales explain a stall, and learning may end it.
            state[(state == State.IN_DOUBT) & descent.screening.is_convinced(calls)] = (
                State.NEEDS_RESTART
            )
        if np.count_nonzero(state == State.IN_DOUBT) > np.count_nonzero(state == State.SEARCHING):
            descent.settle_doubts()
        if (done := state > 0).any():
            self.status[descent.product.index[done]] = state[done]
            self._release(descent, done)
        if calls & (calls - 1) == 0 or not (state == State.SEARCHING).any():
            self._hand_over(descent)
        ours = np.flatnonzero(state != State.ELSEWHERE)
        if not ours.size:
            self._descents.remove(descent)
        elif descent.product.divisible and ours.size < (1 - IDLE_SHARE) * state.size:
            descent.take(ours)

    def _hand_over(self, descent: BatchDescent) -> None:
        state, calls, alternative = descent.state, self._objective.calls, descent.run.alternative
        restarts = state == State.NEEDS_RESTART
        if descent.screening is not None and calls >= FIRST_LEARNING:
            restarts |= (state == State.SEARCHING) & descent.screening.is_convinced(2 * calls)
        learns = self._solver.options.preconditioner == "auto"
        self._begin(self._release(descent, restarts), alternative, learns)
        self._begin(self._release(descent, state == State.NEEDS_ALTERNATIVE), True, descent.learned)

    def _release(self, descent: BatchDescent, problems: Flag) -> np.ndarray:
        """Leave these problems at their accepted points, and return their numbers."""
        index = descent.product.index[problems]
        if index.size:
            for name in ("iterations", "loss", "grad_norm", "first_grad_norm"):
                getattr(self.outcome, name)[index] = getattr(descent.run, name)[problems]
            descent.product.undo(problems)
            descent.state[problems] = State.ELSEWHERE
        return index
