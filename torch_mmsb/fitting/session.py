"""One fit in progress: the loss of the present batch, the line search on it, and the observer."""

import copy
import math
from collections.abc import Callable
from typing import Any, NamedTuple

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
from ..stopping.verdict import conclude
from .budget import Limit
from .dry_run import MOST_ROWS
from .minibatches import Minibatches

Trace = list[tuple[int, float]]  # The count of calls and the loss, at each point of a search.


class Mark(NamedTuple):
    """A point of the fit, with the run that has measured it."""

    point: Snapshot
    run: Run


def place(solver: Solver) -> None:
    """Give all ranks the same start, on the manifolds."""
    parameters = solver.set.parameters
    with Modes(parameter.device.type for parameter in parameters).suspended():
        solver.ranks.share(parameters)
        solver.place()


class BatchLoss(Closure):
    """The loss of the present batch, under the user's autocast.

    Only if `may_be_sparse` can the solver see which entries it reads, as a sparse Hessian needs.
    """

    def __init__(self, batches: Minibatches, modes: Modes, may_be_sparse: bool) -> None:
        self._batches, self._call = batches, modes.restored(batches)
        self._may_be_sparse = may_be_sparse

    def __call__(self, backward: bool = True) -> Any:
        return self._call(backward)

    def graph(self) -> Graph:
        graph = self._batches.graph()
        return graph if self._may_be_sparse else graph._replace(indexed=0)


class Session:
    """Keeps the solver and its run, to which both stages report. Use it inside `own_modes()`.

    Attributes:
        is_watched: Whether the observer reads the parameters.
        interrupted: Whether the observer has ended the fit.
        error: What the loss raised at the start of the last search, if anything.
        trace: The trace of the last search.
    """

    def __init__(
        self, solver: Solver, batches: Minibatches, observer: Observer, is_watched: bool
    ) -> None:
        self._solver, self.batches, self.budget = solver, batches, batches.budget
        self._observer, self.is_watched, self.interrupted = observer, is_watched, False
        self.parameters, self.maximize = solver.set.parameters, solver.options.maximize
        modes = Modes(parameter.device.type for parameter in self.parameters)
        self.own_modes = modes.suspended
        # A sparse Hessian holds a matrix for each row, so large data get one only on request.
        may_be_sparse = batches.total <= MOST_ROWS or solver.options.preconditioner == "hessian"
        self._closure = BatchLoss(batches, modes, may_be_sparse)
        self.error: Exception | None = None
        self.trace: Trace = []

    @property
    def iterations_left(self) -> int:
        options, run = self._solver.options, self._solver.run
        return 0 if self.interrupted or not options.lr else options.max_iter - int(run.iterations)

    @property
    def learns_whole_hessian(self) -> bool:
        """Whether a search runs dense BFGS, which needs about an iteration for each entry."""
        return self._solver.choose(self._solver.options).learned_kind is Kind.DENSE

    @property
    def noise(self) -> float:
        """The noise that the searches have found in the loss."""
        return float(self._solver.run.progress.loss_noise)

    @property
    def is_defined(self) -> bool:
        """Whether the last search had a loss and a gradient to start from."""
        return self.error is None and self._solver.run.status != Status.NON_FINITE.value

    def note_step(self, loss: float, grad_norm: float, length: float) -> None:
        """Count a stochastic step from a point with this loss, and show it to the observer."""
        run = self._solver.run
        run.loss, run.grad_norm = loss, grad_norm
        conclude(run, Status.BUDGET_USED)
        if not run.iterations:
            self._observe()  # The history begins with a row for the start.
        run.iterations, run.memory.step_length = run.iterations + 1, length
        self._observe()

    def finish(self) -> None:
        """Report a used budget if the search saw only a sample, which cannot show convergence."""
        if self.batches.size < self.batches.total and self.is_defined:
            conclude(self._solver.run, Status.BUDGET_USED)

    def forget(self) -> None:
        self._solver.forget()

    def mark(self) -> Mark:
        return Mark(self.snapshot(), copy.deepcopy(self._solver.run))

    def return_to(self, mark: Mark) -> None:
        """Restore the parameters and the run of `mark`, but keep the count of iterations."""
        mark.point.restore()
        self._solver.forget()
        iterations, self._solver.run = self._solver.run.iterations, copy.deepcopy(mark.run)
        self._solver.run.iterations, self.error, self.trace = iterations, None, []
        for parameter in self.parameters:
            parameter.grad = None

    def _observe(self) -> bool:
        """Show the observer the solver's run. True if it ends the fit."""
        self._solver.run.evaluations = self.budget.evaluations
        stop, ranks = self._observer(self._solver.run), self._solver.ranks
        self.interrupted = ranks.anyone(stop) if self.is_watched else stop
        return self.interrupted

    def snapshot(self) -> Snapshot:
        return Snapshot(self.parameters)

    def loss(self, backward: bool = False) -> float:
        """The batch's loss, with the sign that is minimized, or NaN where it is undefined."""
        ranks, parameters = self._solver.ranks, self.parameters
        torch.clear_autocast_cache()
        for parameter in parameters if backward else ():
            parameter.grad = None
        try:
            loss = float(self._closure(backward)) * (-1 if self.maximize else 1)
        except Exception as error:
            if ranks.is_distributed or not is_numerical(error):
                raise
            return math.nan
        if not ranks.is_distributed:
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
        solver, budget = self._solver, self.budget
        calls, first_call = limit.calls_left(self.batches.share), budget.evaluations
        self.trace, self.error, first_iteration = [], None, solver.run.iterations

        def observe(run: Run) -> bool:
            self.trace.append((budget.evaluations - first_call, float(run.loss)))
            return (is_shown and self._observe()) or not goes_on(self.trace)

        solver.run.evaluations = budget.evaluations
        try:
            solver.advance(
                self._closure,
                observe,
                max_iter=self.iterations_left if calls > 1 else 0,
                max_eval=None if calls == math.inf else max(1, int(calls)),
            )
        except Exception as error:
            if solver.ranks.is_distributed or self.trace or not is_numerical(error):
                raise
            self.error = error
        if not is_shown:
            solver.run.iterations = first_iteration
