"""Decides when a run measures and factors the sparse Hessian of a loss over indexed rows."""

import math
from functools import cached_property

import numpy as np

from ..arrays.ops import Array
from ..curvature.meter import LEAST_BUDGET
from ..curvature.sparse.meter import SparseMeter, is_indexed
from ..descent.run import Run
from ..space.single import SingleSpace
from .choice import Choice
from .maps.factored import Factored

# A measurement is renewed after iterations that have cost this share of it. On the problems of
# `benchmarks.sparse`, twice this share takes a third more calls, and a third of it more time.
SHARE = 0.15
# Each interval is this much longer than the last, since near the end the pairs learn the curvature
# that the Gauss–Newton method omits. Without that, a city of 10,000 poses needs 50% more time.
GROWTH = 1.5
# The first is made at once if it costs at most so many calls, which covers the usual pose graphs.
# A dearer one waits until the iterations have cost twice the rest, since it may gain nothing.
AT_ONCE = 150
# Progress has slowed if a step gains over this share of what the step two before it has gained.
SLOW = 0.1


class Factoring:
    def __init__(self, space: SingleSpace, choice: Choice) -> None:
        self._space, self._choice = space, choice
        self._gains: list[float] = []  # Of the steps since the last measurement.
        self._last, self._is_measured, self._interval = -1, False, 0.0

    @cached_property
    def _meter(self) -> SparseMeter:
        space = self._space
        return SparseMeter(space.objective, space.product.parameters, space.meter)

    @cached_property
    def _is_indexed(self) -> bool:
        return is_indexed(self._space.meter.entries, self._space.objective.graph)

    @property
    def refusal(self) -> str | None:
        """Why a loss that indexes its parameters has no sparse Hessian, if that is known."""
        return self._meter.obstacle if self._is_indexed else None

    @property
    def is_possible(self) -> bool:
        return self._is_indexed and not self.refusal

    def factored(self, run: Run) -> Factored | None:
        """A new preconditioner, if one is due and can be measured."""
        if self._choice.option == "learned" or run.iterations == self._last or not self._is_indexed:
            return None
        self._last = int(run.iterations)
        self._gains.append(float(-run.memory.step_size * run.memory.last_slope))
        if self._meter.obstacle or not (affordable := self._affordable()):
            return None
        self._space.retreat(True)
        with np.errstate(all="ignore"):
            found = self._meter.measure(affordable)
        self._choice.price.calls = math.inf if self._meter.obstacle else self._meter.calls
        if found is None:
            return None
        self._interval = max(GROWTH * self._interval, SHARE * self._meter.calls)
        self._gains, self._is_measured = [], True
        return Factored(self._space.product.flat, found)

    def precise_newton(self) -> tuple[float, Array] | None:
        self._space.retreat(True)
        found = self._meter.newton()
        return found and (found[0], self._space.rows_of(found[1][None, None])[0])

    def _affordable(self) -> float:
        """How many calls a measurement may cost now, or 0 if none is due."""
        objective, gains = self._space.objective, self._gains
        if self._choice.option == "hessian" and not self._is_measured:
            return math.inf if objective.calls_left > 1 else 0
        if objective.calls + objective.calls_left < LEAST_BUDGET:
            return 0
        if self._is_measured:
            is_slow = len(gains) > 2 and gains[-1] > SLOW * gains[-3]
            return math.inf if is_slow and len(gains) >= self._interval else 0
        affordable = AT_ONCE + len(gains) / 2
        return affordable if self._choice.price.calls <= affordable else 0
