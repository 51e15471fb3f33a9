"""Rounds of iterations on the present batch, within the budgets of a whole fit."""

import math
from typing import NoReturn

import torch
from torch import Tensor

from ..algorithm.descent import Descent, Observer
from ..algorithm.run import Run
from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..optim.solver import Loop, Solver
from ..result import Status
from .batches import Batches

Values = list[Tensor]


class Rounds:
    """`observer` sees each new point, and can interrupt the fit. Use it inside `session()`.

    Attributes:
        reserve: What the rounds must leave of `max_passes`. It is negative for a tiny budget.
        first_loss: That of the last round, or infinity if it was undefined.
    """

    def __init__(
        self, solver: Solver, batches: Batches, max_passes: float, observer: Observer
    ) -> None:
        self.solver, self.batches, self.observer = solver, batches, observer
        self.parameters = solver.set.parameters
        self._modes = Modes(parameter.device.type for parameter in self.parameters)
        self.session, self._closure = self._modes.suspended, self._modes.restored(batches)
        self.reserve, self.first_loss, self.interrupted = 0.0, math.nan, False
        self.max_passes, self._limits = max_passes, solver.options
        self._preconditioner = solver.options.preconditioner

    def learn_at_once(self) -> None:
        """A closure over a batch is costly, so "auto" need not wait for signs of bad scales."""
        if self._preconditioner == "auto":
            self._preconditioner = "learned"

    def run(
        self,
        iterations: float,
        ceiling: float = math.nan,
        observer: Observer | None = None,
        loop: Loop = Descent.iterate,
    ) -> bool:
        """Iterate on the batch. False, with nothing moved, if its loss is above `ceiling`."""
        solver, calls = self.solver, self._calls_left()
        iterations = min(iterations, self._limits.max_iter - solver.run.iterations)
        changes = {
            "max_iter": int(iterations) if self.may_go_on() else 0,
            "max_eval": None if calls == math.inf else max(1, int(calls)),
            "preconditioner": self._preconditioner,
        }
        self.first_loss = math.inf

        def observe(run: Run) -> bool:
            if self.first_loss == math.inf:
                self.first_loss = run.loss
            if self.first_loss > ceiling:
                return True
            stop = (observer or self.observer)(run)
            self.interrupted = solver.ranks.anyone(stop) if solver.ranks else stop
            return self.interrupted

        try:
            solver.advance(self._closure, observe, loop, **changes)
        except Exception as error:
            if solver.ranks or self.first_loss < math.inf or not is_numerical(error):
                raise
            if not math.isfinite(ceiling):
                self._blame(error)
        return not self.first_loss > ceiling

    def run_or_fall_back(self, iterations: float, fallback: Values, ceiling: float) -> bool:
        """A round from here if the loss is within `ceiling`, and else from there. Says which."""
        if not (within := self.run(iterations, ceiling)):
            self.restore(fallback)
            self.run(iterations)
        return within

    def fall_back_if_worse(self, fallback: Values, margin: float) -> bool:
        """Go there if the batch's loss is lower there by the margin, or defined only there."""
        there, here = self.loss_at(fallback), self.loss_at(self.snapshot())
        if worse := math.isfinite(there) and not here <= there + margin:
            self.restore(fallback)
        return worse

    @property
    def is_stuck(self) -> bool:
        return self.solver.run.status == Status.NON_FINITE.value

    def _calls_left(self) -> float:
        batches = self.batches
        calls = (self.max_passes - self.reserve - batches.passes) * batches.total / batches.size
        return min(calls + 1e-6, (self._limits.max_eval or math.inf) - self.solver.run.evaluations)

    def may_go_on(self, calls: int = 2) -> bool:
        """Whether the budgets allow for an iteration, and so many calls."""
        going = self._limits.lr and self.solver.run.iterations < self._limits.max_iter
        return bool(going) and not self.interrupted and self._calls_left() >= calls

    def snapshot(self) -> Values:
        return [parameter.detach().clone() for parameter in self.parameters]

    def restore(self, values: Values) -> None:
        torch._foreach_copy_(self.parameters, values)

    def loss_at(self, values: Values) -> float:
        """The batch's loss at another point, or NaN where it is undefined."""
        present, ranks = self.snapshot(), self.solver.ranks
        try:
            self.restore(values)
            torch.clear_autocast_cache()
            loss = float(self._closure(False)) * (-1 if self._limits.maximize else 1)
        except Exception as error:
            if ranks or not is_numerical(error):
                raise
            return math.nan
        finally:
            self.restore(present)
        return ranks.average(loss, []) if ranks else loss

    def find_bad_row(self) -> str | None:
        row = self._modes.restored(self.batches.find_bad_row)()
        whole = "this shard" if self.solver.ranks else "the data"
        return None if row is None else f"Row {row} of {whole}"

    def _blame(self, error: Exception) -> NoReturn:
        if (row := self.find_bad_row()) is None:
            raise error
        raise ValueError(f"{row} makes the loss undefined: {error}") from error
