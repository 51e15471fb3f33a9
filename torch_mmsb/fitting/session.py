"""One fit in progress: the loss of the present batch, the line search on it, and the observer."""

import math
from collections.abc import Callable
from typing import Any

import torch

from ..closure.backward import Graph
from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..closure.objective import Closure
from ..closure.snapshot import Snapshot
from ..descent.algorithm import Observer
from ..descent.run import Run
from ..optim.solver import Solver
from ..preconditioning.choice import Kind
from ..result import Status
from .budget import Limit
from .minibatches import Minibatches

Trace = list[tuple[int, float]]  # The count of calls and the loss, at each point of a search.


def place(solver: Solver) -> None:
    """Give all ranks the same start, on the manifolds."""
    parameters = solver.set.parameters
    with Modes(parameter.device.type for parameter in parameters).suspended():
        if solver.ranks:
            solver.ranks.share(parameters)
        solver.place()


class BatchLoss(Closure):
    """The loss of the present batch, under the user's autocast."""

    def __init__(self, batches: Minibatches, modes: Modes) -> None:
        self._batches, self._call = batches, modes.restored(batches)

    def __call__(self, backward: bool = True) -> Any:
        return self._call(backward)

    def graph(self) -> Graph:
        return self._batches.graph()


class Session:
    """The state that both stages work on. Use it inside `own_modes()`.

    Attributes:
        is_watched: Whether the observer reads the parameters.
        interrupted: Whether the observer has ended the fit.
        error: What the loss raised at the start of the last search, if anything.
        trace: The trace of the last search.
    """

    def __init__(
        self, solver: Solver, batches: Minibatches, observer: Observer, is_watched: bool
    ) -> None:
        self.solver, self.batches, self.budget = solver, batches, batches.budget
        self._observer, self.is_watched, self.interrupted = observer, is_watched, False
        modes = Modes(parameter.device.type for parameter in solver.set.parameters)
        self.own_modes = modes.suspended
        self._closure = BatchLoss(batches, modes)
        self._preconditioner = solver.options.preconditioner
        self.error: Exception | None = None
        self.trace: Trace = []

    @property
    def iterations_left(self) -> int:
        options, run = self.solver.options, self.solver.run
        return 0 if self.interrupted or not options.lr else options.max_iter - int(run.iterations)

    @property
    def learns_whole_hessian(self) -> bool:
        """Whether a search runs dense BFGS, which needs about an iteration for each entry."""
        return self.solver.choose(self.solver.options).learned_kind is Kind.DENSE

    @property
    def is_defined(self) -> bool:
        """Whether the last search had a loss and a gradient to start from."""
        return self.error is None and self.solver.run.status != Status.NON_FINITE.value

    def learn_at_once(self) -> None:
        """Turn "auto" into "learned". Calls on large data cost too much to wait for bad scaling."""
        if self._preconditioner == "auto":
            self._preconditioner = "learned"

    def observe(self) -> bool:
        """Show the observer the solver's run. True if it ends the fit."""
        self.solver.run.evaluations = self.budget.evaluations
        stop, ranks = self._observer(self.solver.run), self.solver.ranks
        self.interrupted = ranks.anyone(stop) if ranks and self.is_watched else stop
        return self.interrupted

    def snapshot(self) -> Snapshot:
        return Snapshot(self.solver.set.parameters)

    def loss(self, backward: bool = False) -> float:
        """The batch's loss, with the sign that is minimized, or NaN where it is undefined."""
        ranks, parameters = self.solver.ranks, self.solver.set.parameters
        torch.clear_autocast_cache()
        for parameter in parameters if backward else ():
            parameter.grad = None
        try:
            loss = float(self._closure(backward)) * (-1 if self.solver.options.maximize else 1)
        except Exception as error:
            if ranks or not is_numerical(error):
                raise
            return math.nan
        if not ranks:
            return loss
        for parameter in parameters if backward else ():
            if parameter.grad is not None and parameter.grad.layout is not torch.strided:
                parameter.grad = parameter.grad.to_dense()
        return ranks.average(loss, parameters if backward else [])

    def search(
        self, limit: Limit, goes_on: Callable[[Trace], bool] = bool, is_shown: bool = True
    ) -> None:
        """Evaluate the batch once, even if the limit is spent, and then iterate up to the limit.

        The pairs and the preconditioner carry over from the last search. Unless `is_shown`, the
        observer does not see the iterations, and they are not counted.
        """
        solver, budget = self.solver, self.budget
        calls, first_call = limit.calls_left(self.batches.share), budget.evaluations
        self.trace, self.error, first_iteration = [], None, solver.run.iterations

        def observe(run: Run) -> bool:
            self.trace.append((budget.evaluations - first_call, float(run.loss)))
            return (is_shown and self.observe()) or not goes_on(self.trace)

        solver.run.evaluations = budget.evaluations
        try:
            solver.advance(
                self._closure,
                observe,
                max_iter=self.iterations_left if calls > 1 else 0,
                max_eval=None if calls == math.inf else max(1, int(calls)),
                preconditioner=self._preconditioner,
            )
        except Exception as error:
            if solver.ranks or self.trace or not is_numerical(error):
                raise
            self.error = error
        if not is_shown:
            solver.run.iterations = first_iteration
