"""The solver behind every entry point. It loads the state, runs the loop and saves the state."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

from torch import Tensor

from ..arrays.numbers import Number, anyone
from ..checkpoint import layout
from ..checkpoint.store import Store
from ..closure.objective import BudgetSpent, Objective
from ..descent.algorithm import Descent, Observer
from ..descent.memory import StepMemory
from ..descent.rule import Options
from ..descent.run import Run
from ..distributed.ranks import find_ranks
from ..preconditioning.choice import LEARNING, Choice
from ..preconditioning.maps.diagonal import Diagonal, Weights
from ..preconditioning.maps.user import UserFunction
from ..result import Result, Status
from ..space.single import SingleSpace
from ..stopping.check import Findings
from ..stopping.termination import Termination
from ..stopping.verdict import conclude, explain, explain_start
from .messages import Messages
from .workspace import Workspace


class Solver:
    """Takes steps on the parameters of a workspace, and keeps `state` up to date."""

    def __init__(self, workspace: Workspace, state: layout.State, messages: Messages) -> None:
        self._workspace, self.set = workspace, workspace.set
        self.options, self.rule = workspace.options, workspace.rule
        # The run's numbers are stored in a parameter's state, so one is needed even if all are
        # frozen.
        holders = self.set.trainable or self.set.listed[:1]
        self.ranks = find_ranks(self.options.distributed, holders)
        layout.prepare(state, holders, self.rule)
        self.run, self.loop = layout.read_run(state), layout.read_loop(state)
        self.state, self._store, self.messages = state, Store(state, self.rule), messages
        self.norms, self._earlier_calls = workspace.norms, 0
        self.has_factored = False  # Whether a step has used a sparse Hessian.
        self._unused: list[Tensor] = []  # Parameters that got no gradient, and are left alone.

    def result(self) -> Result:
        return self.messages.result(self.run, self.loop, self.options.preconditioner)

    def step(self, closure: Callable[[], Any], observer: Observer | None = None) -> Any:
        """A whole step that never averages. It warns of a failure, and returns the first loss."""
        first_loss = self.advance(closure, observer)
        self.report()
        return first_loss

    def advance(
        self,
        closure: Callable[[], Any],
        observer: Observer | None = None,
        **changes: Any,
    ) -> Any:
        """Like `step`, but with no warning of a failure. `changes` override this call's options."""
        options = replace(self.options, **changes) if changes else self.options
        with self.session(closure, options) as objective:
            self.iterate(options, objective, observer)
        return objective.first_loss

    @contextmanager
    def session(self, closure: Callable[[], Any], options: Options) -> Iterator[Objective]:
        """Yield the objective of one step, and save the run's numbers however the step ends."""
        run = self.run
        run.sign = -1.0 if options.maximize else 1.0
        objective = Objective(
            closure, self.set.parameters, options.max_eval, self.ranks, run.sign, self.norms
        )
        self._earlier_calls = run.evaluations
        with objective.session():
            self.place()
            try:
                yield objective
            finally:
                run.evaluations = self._earlier_calls + objective.calls
                layout.write_run(self.state, run, self.rule, **layout.loop_numbers(self.loop))
                objective.statistics.finish()

    def forget(self) -> None:
        """Drop the pairs, the step size and the learned preconditioner."""
        self.run.memory = StepMemory()
        layout.drop_learned(self.state)

    def place(self) -> None:
        """Put the parameters on their manifolds, with a warning where they were far off."""
        self.messages.note_projected(self.set.place(self._workspace.off_manifold()))

    def iterate(
        self,
        options: Options,
        objective: Objective,
        observer: Observer | None,
        loss: float | None = None,
    ) -> None:
        """Iterate on the parameters that the loss uses, and again if it begins to use others.

        `loss` is that of the last evaluation, if it was made at the present point.
        """
        run = self.run
        last_iteration = int(run.iterations) + (options.max_iter if options.lr else 0)

        def observe(run: Run) -> bool:
            run.evaluations = self._earlier_calls + objective.calls
            objective.statistics.keep()
            stop = observer is not None and objective.anyone(observer(run))
            return stop or (bool(self._unused) and self._uses_more())

        while True:
            loss = objective.evaluate() if loss is None else loss
            self._unused = [p for p in objective.parameters if p.grad is None]
            if len(self._unused) == len(objective.parameters):
                return self._end_without_gradient(loss)
            with self._descent(options, objective) as descent:
                cause, self.messages.cause = self.messages.cause, ""
                findings = descend(descent, loss, last_iteration, observe)
                self.has_factored |= descent.direction.is_factored
                # A step that only confirms the last verdict has nothing to add to its message.
                repeats = run.verified and objective.calls == 1 and cause
                self.messages.cause = repeats or self._explain(descent, loss, findings)
            if not self._uses_more():
                return None
            conclude(run, Status.BUDGET_USED)
            loss = None
            if objective.spent or run.iterations >= last_iteration:
                return None

    def _uses_more(self) -> bool:
        return any(parameter.grad is not None for parameter in self._unused)

    def _end_without_gradient(self, loss: float) -> None:
        """End a step in which no parameter got a gradient.

        With no trainable parameters the run has converged. Otherwise it has failed, since a missing
        gradient is not a zero gradient.
        """
        run, self.messages.cause = self.run, ""
        status = Status.LINE_SEARCH_FAILED if self._unused else Status.CONVERGED
        if math.isfinite(loss):
            run.loss, run.grad_norm, run.entries, run.memory.pairs = loss, 0.0, 0, 0
        conclude(run, status if math.isfinite(loss) else Status.NON_FINITE)

    @contextmanager
    def _descent(self, options: Options, objective: Objective) -> Iterator[Descent]:
        used = [p for p in objective.parameters if p.grad is not None]
        with (
            self._space(options, objective, used) as (space, choice),
            self._store.direction(space, choice, self.run) as direction,
        ):
            yield Descent(self.rule, options, space, direction, self.run)

    @contextmanager
    def _space(
        self, options: Options, objective: Objective, parameters: list[Tensor]
    ) -> Iterator[tuple[SingleSpace, Choice]]:
        choice, given = self.choose(options), options.preconditioner
        settings = options.transport, options.maximize, choice.size if choice.learns else None
        with self._workspace.product(parameters, *settings) as product:
            # A given preconditioner is meant for the manifold's own metric.
            is_given = callable(given) or isinstance(given, Weights)
            self._store.load_pair(product, may_change_metric=not is_given)
            if isinstance(given, Weights):
                choice = replace(choice, given=Diagonal(given, product.flat))
            elif callable(given):
                function = UserFunction(given, product.flat, self.set.trainable, self.set.name)
                choice = replace(choice, given=function)
            yield SingleSpace(product, objective), choice

    def choose(self, options: Options, problems: int = 1) -> Choice:
        """Choose the kind of direction, given how many problems the parameters hold."""
        option = options.preconditioner if isinstance(options.preconditioner, str) else None
        return Choice(
            option, None, self.set.real_entries // problems, self.rule, self._workspace.price
        )

    def complete_state(self) -> None:
        """Give the state every entry that a run with these options may come to have."""
        if self.set.parameters and (
            self.rule.keeps_history or self.options.preconditioner in LEARNING
        ):
            objective = Objective(float, self.set.parameters)
            with (
                objective.session(),
                self._space(self.options, objective, self.set.parameters) as own,
            ):
                self._store.complete(*own)

    def _explain(self, descent: Descent, loss: float, findings: Findings) -> str:
        if self.run.status == Status.NON_FINITE.value:
            return explain_start(self.set, loss)
        return explain(self.set, descent, findings)

    def report(self) -> None:
        result = self.result()
        if result.status is Status.LINE_SEARCH_FAILED and not self.run.entries:
            self.messages.warn_once(
                "No parameter received a gradient. Check that the closure computes the loss from "
                "these parameters, and returns it with no detach(), item(), no_grad or "
                "inference_mode."
            )
        elif not result.converged and result.status is not Status.BUDGET_USED:
            self.messages.warn_once(result.message, result.status.name)


def descend(
    descent: Descent,
    loss: Number,
    last_iteration: float,
    observer: Observer,
) -> Findings:
    """Run a descent from its first loss until its run has a status, for one problem or a batch."""
    descent.running = descent.start(loss)
    termination = Termination(descent, last_iteration, observer)
    if anyone(descent.running):
        with suppress(BudgetSpent):
            descent.iterate(termination)
    return termination.findings
