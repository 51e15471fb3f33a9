"""Rounds of a few iterations on one batch, with batches that grow up to all the data.

The next batch tests a round: it is evaluated where the round began and where it ends. The less it
gains, the faster the batches grow, and a round that did harm is undone. Once a test has shown
noise, only a share of each round's way is kept, which averages that noise over several batches.
"""

import math
from dataclasses import replace
from typing import NoReturn

import torch
from torch import Tensor

from ..algorithm.run import Run
from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..data.batches import Batches
from ..manifolds.placement import nearest_point
from ..manifolds.registry import manifold_of
from ..result import Status
from .solver import Observer, Solver

Values = list[Tensor]

FIRST_BATCH = 2048
SMALL_DATA = 4096  # Up to this many rows, batches would save less than they cost.
ROUND = 4  # Iterations on one batch.
LEAST_GROWTH = 1.025
KEPT_SHARE = 0.3  # Of a round's way.
CLEAN_SHARE = 0.88  # Of a round's gain. If the next batch gains less, that shows noise.
WANTED_SHARE = 0.1  # If it gains less than this, the batches grow faster.
GROWTH_RATE = 0.2  # Times the share that is missing.
HARM = 0.5  # A round is undone if the next batch loses this share of what its own gained.


class GrowingBatches:
    """`observer` sees each new point, and can interrupt the fit."""

    def __init__(
        self, solver: Solver, batches: Batches, max_passes: float, observer: Observer
    ) -> None:
        self._solver, self._batches, self._observer = solver, batches, observer
        self._max_passes, self._limits = max_passes, solver.options
        self._parameters = solver.set.parameters
        self._modes = Modes(parameter.device.type for parameter in self._parameters)
        self._sign = -1.0 if solver.options.maximize else 1.0
        self._first_loss = math.nan  # Of the last round.
        self._undamped: tuple[int, Values] | None = None  # An iteration, and its accepted point.
        self.interrupted = False

    def run(self) -> None:
        solver, batches = self._solver, self._batches
        if solver.ranks:
            solver.ranks.share(self._parameters)
        try:
            start = self._grow() if batches.total > SMALL_DATA else None
            if not self._is_stuck():
                batches.draw(batches.total)
                # Small batches must not have spoiled a model that was nearly fitted.
                if start is None or not self._round(math.inf, 0, start, self._loss_at(start)):
                    self._round(math.inf, 0)
        except KeyboardInterrupt:
            if self._undamped and self._undamped[0] == solver.run.iterations:
                self._restore(self._undamped[1])
            raise
        if self._is_stuck() and (row := batches.find_bad_row()) is not None:
            solver.messages.cause = f"{self._name(row)} has a non-finite loss or gradient."

    def _grow(self) -> Values | None:
        """Iterate on all batches but the last. Returns the start, if it was left."""
        batches, reserve = self._batches, min(2, self._max_passes / 2)
        self._solver.eager = True
        size, noisy = float(FIRST_BATCH), False
        batches.draw(FIRST_BATCH)
        with self._modes.suspended():
            self._solver.place()
        start = before = self._snapshot()
        self._round(ROUND, reserve)
        while size < batches.total / 1.5 and not self._is_stuck():
            gain = self._first_loss - self._solver.run.loss
            if noisy:
                self._damp(before)
            here = self._snapshot()
            batches.draw(round(size))
            if not self._may_go_on(reserve + batches.size / batches.total):
                break
            then = self._loss_at(before)
            if not math.isfinite(then):  # The fit may have left the domain of a row it never saw.
                before, then = start, self._loss_at(start)
            if self._round(ROUND, reserve, before, then + HARM * gain):
                share = (then - self._first_loss) / gain if gain > 0 else -math.inf
                size *= min(LEAST_GROWTH + GROWTH_RATE * max(0.0, WANTED_SHARE - share), 2)
                before, noisy = here, noisy or share < CLEAN_SHARE
            else:
                size, noisy = 2 * size, True
                self._round(ROUND, reserve)
        return start if self._solver.run.iterations else None

    def _round(
        self,
        iterations: float,
        reserve: float,
        fallback: Values | None = None,
        ceiling: float = math.nan,
    ) -> bool:
        """Iterate on the batch. If its loss is not below `ceiling`, fall back and say False."""
        solver, calls = self._solver, self._calls_left(reserve)
        iterations = min(iterations, self._limits.max_iter - solver.run.iterations)
        solver.options = replace(
            self._limits,
            max_iter=int(iterations) if self._may_go_on(reserve) else 0,
            max_eval=None if calls == math.inf else max(1, int(calls)),
        )
        self._first_loss = math.inf

        def observe(run: Run) -> bool:
            if self._first_loss == math.inf:
                self._first_loss = run.loss
            if self._first_loss > ceiling:
                return True
            stop = self._observer(run)
            self.interrupted = solver.ranks.anyone(stop) if solver.ranks else stop
            return self.interrupted

        try:
            solver.advance(self._batches, observe)
        except Exception as error:
            if solver.ranks or self._first_loss < math.inf or not is_numerical(error):
                raise
            if not math.isfinite(ceiling):
                self._blame(error)
        if fallback is None or not self._first_loss > ceiling:
            return True
        self._restore(fallback)
        return False

    def _damp(self, before: Values) -> None:
        """Keep only a share of the way from there."""
        self._undamped = self._solver.run.iterations, self._snapshot()
        with self._modes.suspended():
            points = [
                nearest_point(old.lerp(p, KEPT_SHARE), manifold_of(p), self._solver.set.name(p))[0]
                for p, old in zip(self._parameters, before, strict=True)
            ]
        self._restore(points)

    def _is_stuck(self) -> bool:
        return self._solver.run.status == Status.NON_FINITE.value

    def _calls_left(self, reserve: float) -> float:
        batches = self._batches
        calls = (self._max_passes - reserve - batches.passes) * batches.total / batches.size
        return min(calls + 1e-6, (self._limits.max_eval or math.inf) - self._solver.run.evaluations)

    def _may_go_on(self, reserve: float) -> bool:
        going = self._limits.lr and self._solver.run.iterations < self._limits.max_iter
        return bool(going) and not self.interrupted and self._calls_left(reserve) >= 2

    def _snapshot(self) -> Values:
        return [parameter.detach().clone() for parameter in self._parameters]

    @torch.no_grad()
    def _restore(self, values: Values) -> None:
        torch._foreach_copy_(self._parameters, values)

    def _loss_at(self, values: Values) -> float:
        """The batch's loss at another point, or NaN where it is undefined."""
        present, ranks = self._snapshot(), self._solver.ranks
        try:
            self._restore(values)
            loss = self._sign * float(self._batches(backward=False))
        except Exception as error:
            if ranks or not is_numerical(error):
                raise
            return math.nan
        finally:
            self._restore(present)
        return ranks.average(loss, []) if ranks else loss

    def _name(self, row: int) -> str:
        return f"Row {row} of {'this shard' if self._solver.ranks else 'the data'}"

    def _blame(self, error: Exception) -> NoReturn:
        if (row := self._batches.find_bad_row()) is None:
            raise error
        raise ValueError(f"{self._name(row)} makes the loss undefined: {error}") from error
