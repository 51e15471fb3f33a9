"""Runs the solver's descent on a batch, and drops finished problems from its arrays."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import negate
from ..closure.batch_objective import BatchObjective
from ..descent.algorithm import Descent
from ..descent.run import Run
from ..preconditioning.automatic import make_direction
from ..result import Status
from ..space.batch.space import BatchSpace
from ..stopping.check import Findings
from .solver import Solver, descend

IDLE_SHARE = 0.25  # Finished problems are dropped from the arrays once they exceed this share.


@dataclass
class Outcomes:
    """The results of all problems. Each field is an array of the field of that name in `Run`."""

    status: np.ndarray
    loss: np.ndarray
    grad_norm: np.ndarray
    iterations: np.ndarray


class BatchSolver:
    def __init__(self, solver: Solver, objective: BatchObjective) -> None:
        self._solver, self._objective = solver, objective
        count = len(objective.parameters[0])
        status, unknown = np.full(count, Status.NON_FINITE.value), np.full(count, np.nan)
        self._outcomes = Outcomes(status, unknown, unknown.copy(), np.zeros(count, int))
        self._descent: Descent | None = None
        self.finished = 0
        self.findings = Findings()

    @np.errstate(all="ignore")
    def solve(self, problems: np.ndarray, observer: Callable[[], bool]) -> None:
        """Solve the flagged problems. `observer` is called at new points, and True ends the run."""
        solver, options = self._solver, self._solver.options
        loss = np.where(problems, self._objective.losses(), np.nan)
        space = self._space = BatchSpace(self._objective, options.maximize)
        direction = make_direction(space, solver.choose(options, problems=len(loss)))
        run = Run(iterations=np.zeros(len(loss), int))
        descent = self._descent = Descent(solver.rule, options, space, direction, run)

        def observe(run: Run) -> bool:
            running = np.flatnonzero(descent.running)
            self.finished = len(loss) - len(running)
            if space.divisible and 0 < len(running) < (1 - IDLE_SHARE) * np.size(descent.running):
                self._record(descent)
                space.retreat(negate(descent.running))
                space.select(running)
                descent.select(running)
            return observer()

        try:
            self.findings = descend(descent, loss, options.max_iter if options.lr else 0, observe)
        finally:
            space.retreat(space.everyone)

    def _record(self, descent: Descent) -> None:
        for name, values in vars(self._outcomes).items():
            values[self._space.product.index] = getattr(descent.run, name)

    def outcomes(self) -> Outcomes:
        """The outcomes so far. It also moves each problem's parameters to its accepted point."""
        if self._descent is not None:
            self._space.retreat(self._space.everyone)
            self._record(self._descent)
        return Outcomes(*(values.copy() for values in vars(self._outcomes).values()))
