"""Decides when a run measures its Hessian for a preconditioner.

The decision rests on the count of iterations and on sizes. So it is the same on every machine, and
in a run that is resumed.
"""

import math

import numpy as np

from ..algorithm.run import Run
from ..arrays.numbers import Flag, anyone, unboxed
from ..arrays.ops import Array
from ..engine.space import Space
from .choice import Choice, Kind

EARLIEST = 4  # No measurement costs fewer calls than this, so sooner none is even priced.
# "auto" first measures after about as many iterations as that costs calls. One that costs PATIENT
# calls waits twice as long, since a large problem has a good preconditioner without it.
PATIENT = 50
RENEWAL = 0.3  # The iterations between measurements, as a share of their cost in calls.
LEAST_BUDGET = 12  # Under "auto", a step that `max_eval` limits to fewer calls measures nothing.


class Measuring:
    def __init__(self, space: Space, choice: Choice) -> None:
        self._space, self._option = space, choice.option
        # A checkpoint holds no large matrix, so each step of a large problem counts for itself.
        self._first: int | None = 0 if choice.learned_kind is Kind.DENSE else None
        self._last = -1

    @np.errstate(all="ignore")
    def root(self, running: Flag, run: Run, is_measured: bool) -> tuple[Flag, Array] | None:
        """If one is due, the problems that get a new inverse Hessian RᵀR, and their rows R."""
        iterations = run.iterations if type(run.iterations) is int else int(run.iterations.max())
        self._first = iterations if self._first is None else self._first
        is_resumed = type(running) is bool and run.search.trials > 0 and is_measured
        if iterations == self._last or is_resumed:
            return None
        if not self._is_due(iterations - self._first, is_measured):
            return None
        self._last, space = iterations, self._space
        if (model := space.measure(run.progress.gained)) is None:
            if self._option == "hessian" and space.meter.obstacle:
                raise ValueError(
                    f'preconditioner="hessian" cannot measure the Hessian. {space.meter.obstacle} '
                    'Use "auto", which does without it.'
                )
            return None
        problems = running & unboxed(model.is_valid.reshape(np.shape(running)))
        return (
            (problems, space.rows_of(model.root() @ model.directions)) if anyone(problems) else None
        )

    def _is_due(self, iterations: int, is_measured: bool) -> bool:
        meter, objective = self._space.meter, self._space.objective
        if self._option == "hessian":
            return not is_measured or iterations % self._period() == 0
        # On a Lagrangian, Newton steps would outrun a penalty that is still weak.
        if self._option != "auto" or iterations < EARLIEST or objective.is_lagrangian:
            return False
        if meter.obstacle:
            return False
        wait = math.ceil(meter.cost[0] * (1 + meter.cost[0] / PATIENT))
        is_due = iterations >= wait and (iterations - wait) % self._period() == 0
        return is_due and objective.calls + objective.calls_left >= LEAST_BUDGET

    def _period(self) -> int:
        return math.ceil(RENEWAL * self._space.meter.cost[0])
