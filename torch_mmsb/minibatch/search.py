"""The second stage of a fit: the method with its line search, on a batch that stays fixed."""

import math
from collections.abc import Callable

from ..algorithm.run import Run
from ..closure.errors import is_numerical
from ..directions.choice import Kind
from ..result import Status
from .budget import Limit
from .session import Session

Trace = list[tuple[int, float]]  # The count of calls and the loss, at each point of a run.


class Search:
    """Runs the line search. Its pairs and its preconditioner carry over from run to run.

    Attributes:
        error: What the loss raised at the start of the last run, if anything.
        trace: The trace of the last run.
    """

    def __init__(self, session: Session) -> None:
        self._session, self._solver = session, session.solver
        self._preconditioner = session.solver.options.preconditioner
        self.error: Exception | None = None
        self.trace: Trace = []

    @property
    def learns_whole_hessian(self) -> bool:
        """Whether it runs dense BFGS, which needs about as many iterations as there are entries."""
        return self._solver.choose(self._solver.options).learned_kind is Kind.DENSE

    @property
    def is_defined(self) -> bool:
        """Whether the last run had a loss and a gradient to start from."""
        return self.error is None and self._solver.run.status != Status.NON_FINITE.value

    def learn_at_once(self) -> None:
        """Turn "auto" into "learned". Calls on large data cost too much to wait for bad scaling."""
        if self._preconditioner == "auto":
            self._preconditioner = "learned"

    def run(
        self, limit: Limit, goes_on: Callable[[Trace], bool] = bool, is_shown: bool = True
    ) -> None:
        """Evaluate the batch once, even if the limit is spent, and then iterate up to the limit.

        Unless `is_shown`, the observer does not see the iterations, and they are not counted.
        """
        session, solver, budget = self._session, self._solver, self._session.budget
        calls, first_call = limit.calls_left(session.batches.share), budget.evaluations
        self.trace, self.error, first_iteration = [], None, solver.run.iterations

        def observe(run: Run) -> bool:
            self.trace.append((budget.evaluations - first_call, run.loss))
            return (is_shown and session.observe()) or not goes_on(self.trace)

        solver.run.evaluations = budget.evaluations
        try:
            solver.advance(
                session.closure,
                observe,
                max_iter=session.iterations_left if calls > 1 else 0,
                max_eval=None if calls == math.inf else max(1, int(calls)),
                preconditioner=self._preconditioner,
            )
        except Exception as error:
            if solver.ranks or self.trace or not is_numerical(error):
                raise
            self.error = error
        if not is_shown:
            solver.run.iterations = first_iteration
