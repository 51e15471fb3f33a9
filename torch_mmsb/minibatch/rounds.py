"""Rounds of iterations on the present batch, within the budgets of a whole fit."""

import math
from functools import partial

import torch

from ..algorithm.descent import Descent, Observer
from ..algorithm.run import Run
from ..closure.errors import is_numerical
from ..closure.modes import Modes
from ..optim.solver import Loop, Solver
from ..preconditioners.choice import Kind
from ..result import Status
from .minibatches import Minibatches
from .snapshot import Snapshot


def place(solver: Solver) -> None:
    """Give all ranks the same start, on the manifolds."""
    parameters = solver.set.parameters
    with Modes(parameter.device.type for parameter in parameters).suspended():
        if solver.ranks:
            solver.ranks.share(parameters)
        solver.place()


class Rounds:
    """All that the schedule asks of the solver. Use it inside `session()`.

    Attributes:
        observer: Sees each new point, and can interrupt the fit.
        is_watched: Whether it reads the parameters.
        reserve: What the rounds must leave of `max_passes`.
        first_loss: That of the last round, or infinity if it was undefined.
        error: What the loss raised then, if anything.
    """

    def __init__(
        self,
        solver: Solver,
        batches: Minibatches,
        max_passes: float,
        observer: Observer,
        is_watched: bool,
    ) -> None:
        self.solver, self.batches, self.observer = solver, batches, observer
        self.max_passes, self.reserve, self.interrupted = max_passes, 0.0, False
        self.is_watched, self.first_loss = is_watched, math.nan
        self.error: Exception | None = None
        modes = Modes(parameter.device.type for parameter in solver.set.parameters)
        self.session = modes.suspended
        self._closure = partial(modes.restored(batches))
        vars(self._closure)["coarsest_eps"] = batches.loss.coarsest_eps  # Its value has no graph.
        self._limits, self._preconditioner = solver.options, solver.options.preconditioner

    @property
    def has_few_entries(self) -> bool:
        """Whether the solver would learn a whole inverse Hessian, and so need few iterations."""
        return self.solver.choose(self._limits).learned_kind is Kind.DENSE

    @property
    def is_defined(self) -> bool:
        """Whether the last round had a loss and a gradient to start from."""
        return self.error is None and self.solver.run.status != Status.NON_FINITE.value

    def learn_at_once(self) -> None:
        """A closure over a batch is costly, so "auto" need not wait for signs of bad scales."""
        if self._preconditioner == "auto":
            self._preconditioner = "learned"

    def run(
        self, iterations: float, observer: Observer | None = None, loop: Loop = Descent.iterate
    ) -> None:
        """Iterate on the batch. `observer` stands in for the fit's own."""
        solver, calls = self.solver, self._calls_left()
        iterations = min(iterations, self._limits.max_iter - solver.run.iterations)
        self.first_loss, self.error = math.inf, None

        def observe(run: Run) -> bool:
            if self.first_loss == math.inf:
                self.first_loss = run.loss
            return (observer or self.observe)(run)

        try:
            solver.advance(
                self._closure,
                observe,
                loop,
                max_iter=int(iterations) if self.may_go_on() else 0,
                max_eval=None if calls == math.inf else max(1, int(calls)),
                preconditioner=self._preconditioner,
            )
        except Exception as error:
            if solver.ranks or self.first_loss < math.inf or not is_numerical(error):
                raise
            self.error = error

    def observe(self, run: Run) -> bool:
        stop, ranks = self.observer(run), self.solver.ranks
        self.interrupted = ranks.anyone(stop) if ranks else stop
        return self.interrupted

    def run_or_fall_back(self, iterations: float, fallback: Snapshot, ceiling: float) -> bool:
        """A round from here, or from `fallback` if the loss here is above `ceiling`.

        True if it was from here. Either way, `fallback` is left where the round began.
        """
        first_iteration = self.solver.run.iterations

        def observe(run: Run) -> bool:
            if self.first_loss > ceiling:
                return True
            if run.iterations == first_iteration:
                fallback.take()
            return self.observe(run)

        self.run(iterations, observe)
        if fell_back := self.first_loss > ceiling:
            fallback.restore()
            self.run(iterations)
        return not fell_back

    def may_go_on(self, calls: int = 2) -> bool:
        """Whether the budgets allow for an iteration, and so many calls."""
        going = self._limits.lr and self.solver.run.iterations < self._limits.max_iter
        return bool(going) and not self.interrupted and self._calls_left() >= calls

    def _calls_left(self) -> float:
        batches = self.batches
        calls = (self.max_passes - self.reserve - batches.passes) * batches.total / batches.size
        evaluations = (self._limits.max_eval or math.inf) - self.solver.run.evaluations
        return min(calls + 1e-6, evaluations)  # The passes are a sum of rounded fractions.

    def snapshot(self) -> Snapshot:
        return Snapshot(self.solver.set)

    def loss(self) -> float:
        """The batch's, to be minimized, or NaN where it is undefined."""
        ranks = self.solver.ranks
        torch.clear_autocast_cache()
        try:
            loss = float(self._closure(False)) * (-1 if self._limits.maximize else 1)
        except Exception as error:
            if ranks or not is_numerical(error):
                raise
            return math.nan
        return ranks.average(loss, []) if ranks else loss

    def loss_at(self, point: Snapshot) -> float:
        with point.swapped():
            return self.loss()
