"""Decides when a run measures its Hessian for a preconditioner.

It measures whenever its iterations have cost about as much as a measurement does. On the small fits
of `benchmarks.hessian`, any share from a third to one and a half of that is as fast.

The decision rests on the count of iterations and on sizes. So it is the same on every machine, and
in a run that is resumed.
"""

import math
from functools import cached_property

import numpy as np

from ..arrays.numbers import Flag, anyone, unboxed
from ..arrays.ops import Array
from ..curvature.meter import LEAST_BUDGET
from ..descent.run import Run
from ..space.base import Space
from .choice import Choice, Kind

EARLIEST = 4  # No measurement costs fewer calls than this, so sooner none is even priced.
# A run that shows no bad scaling waits so many times as long for its first measurement. With 1, the
# Rayleigh problem measures just before it ends, and takes a third longer.
PATIENCE = 2


class Measuring:
    def __init__(self, space: Space, choice: Choice) -> None:
        self._space, self._option = space, choice.option
        # A checkpoint holds no large matrix, so each step of a large problem counts for itself.
        self._first: int | None = 0 if choice.learned_kind is Kind.DENSE else None
        self._last = -1

    def root(
        self, running: Flag, run: Run, is_learning: bool, is_measured: bool
    ) -> tuple[Flag, Array] | None:
        """If one is due, the problems that get a new inverse Hessian RᵀR, and their rows R."""
        iterations = run.iterations if type(run.iterations) is int else int(np.max(run.iterations))
        self._first = iterations if self._first is None else self._first
        is_resumed = type(running) is bool and run.search.trials > 0 and is_measured
        if iterations == self._last or is_resumed:
            return None
        if not self._is_due(iterations - self._first, is_learning, is_measured):
            return None
        self._last = iterations
        return self._measure(running, run)

    @np.errstate(all="ignore")
    def _measure(self, running: Flag, run: Run) -> tuple[Flag, Array] | None:
        space = self._space
        if (model := space.measure(run.progress.gained)) is None:
            return None
        if not anyone(problems := running & unboxed(model.is_valid.reshape(np.shape(running)))):
            return None
        return problems, space.rows_of(model.root() @ model.directions)

    def _is_due(self, iterations: int, is_learning: bool, is_measured: bool) -> bool:
        if self._option == "hessian" and not is_measured:
            return self._space.objective.calls_left > 2  # A measurement takes two calls.
        if self._option == "hessian":
            return iterations % self._period == 0 and self._has_budget()
        if self._option != "auto" or iterations < EARLIEST:
            return False
        since = iterations - self._waits[is_learning]
        return since >= 0 and since % self._period == 0 and self._has_budget()

    def _has_budget(self) -> bool:
        objective = self._space.objective
        return objective.calls + objective.calls_left >= LEAST_BUDGET

    @cached_property
    def _waits(self) -> tuple[float, float]:
        """The iterations before "auto" first measures, in a plain run and in one that learns."""
        meter = self._space.meter
        # On a Lagrangian, Newton steps would outrun a penalty that is still weak.
        if meter.obstacle or self._space.objective.known.is_lagrangian:
            return math.inf, math.inf
        return math.ceil(PATIENCE * meter.cost(is_learning=False).calls), self._period

    @cached_property
    def _period(self) -> int:
        return math.ceil(self._space.meter.cost().calls)
