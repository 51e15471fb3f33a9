"""The core behind every front door: from a stored state into the loop and back."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..algorithm.descent import Descent
from ..algorithm.memory import StepMemory
from ..algorithm.rule import Rule
from ..algorithm.run import Run
from ..closure.objective import BudgetSpent, Objective
from ..closure.ranks import find_ranks
from ..engine.factory import make_product
from ..engine.product import Product
from ..preconditioners.metric import NOTHING, Metric
from ..preconditioners.user import UserFunction
from ..result import Result, Status
from . import checkpoint
from .messages import RANDOM, Messages, bad_gradient, find_strain, only_euclidean
from .options import read_options
from .parameters import REPLACED, ParameterSet

Observer = Callable[[Run], bool]  # Sees each new point. True ends the step.
MakeDescent = Callable[..., Descent]  # Takes the arguments of `Descent`.


class Solver:
    """Checks the options and the parameters of `groups`, and takes steps that change `state`."""

    def __init__(
        self,
        groups: list[dict[str, Any]],
        state: checkpoint.State,
        kind: type[Rule],
        messages: Messages,
    ) -> None:
        self.options, self.rule = read_options(groups, kind)
        self.set = ParameterSet(groups, self.options.transport)
        # The run's numbers need a parameter to stay with, even if all are frozen.
        holders = self.set.trainable or [p for group in groups for p in group["params"]][:1]
        self.ranks = find_ranks(self.options.distributed, holders)
        checkpoint.prepare(state, holders, self.rule, self.options.preconditioner == "auto")
        self.run = checkpoint.read_run(state)
        self._state, self.messages = state, messages
        self.eager = False  # Whether "auto" learns from the first pair on.
        self._unused: list[Tensor] = []  # Parameters that got no gradient, and are left alone.

    def result(self) -> Result:
        return self.run.result(self.messages.advice(self.run, self.options.preconditioner))

    def step(self, closure: Callable[[], Any], observer: Observer | None = None) -> Any:
        """Run up to `max_iter` iterations, warn of a failure, and return the loss from before."""
        first_loss = self.advance(closure, observer)
        self.report()
        return first_loss

    def advance(
        self, closure: Callable[[], Any], observer: Observer | None, make: MakeDescent = Descent
    ) -> Any:
        """`step`, with no word of how it ended."""
        options = self.options
        self.run.sign = -1.0 if options.maximize else 1.0
        objective = Objective(
            closure, self.set.parameters, options.max_eval, self.ranks, self.run.sign
        )
        with objective.session():
            self.place()
            self.messages.cause = ""
            self._iterate(objective, observer, make)
        return objective.first_loss

    def forget(self) -> None:
        """Drop the pairs, the step size and the learned preconditioner."""
        self.run.memory = StepMemory()
        checkpoint.write_metric(self._state, NOTHING)

    def place(self) -> None:
        """Put the parameters on their manifolds, with a warning where they were far off."""
        if moved := self.set.place():
            self.messages.warn_once(
                f"Projected what was off its manifold: {'; '.join(moved)}. To start on the "
                "manifold, use torch_mmsb.constrain or manifold.random."
            )
        self.messages.watch_manifolds(self.set)

    def _iterate(self, objective: Objective, observer: Observer | None, make: MakeDescent) -> None:
        """Iterate on the parameters that the loss uses, and again if it begins to use others."""
        run, earlier_calls = self.run, self.run.evaluations
        last_iteration = run.iterations + (self.options.max_iter if self.options.lr else 0)

        def interrupt() -> bool:
            run.evaluations = earlier_calls + objective.calls
            stop = observer is not None and objective.anyone(observer(run))
            return stop or (bool(self._unused) and self._woken())

        while True:
            try:
                self._descend(make, objective, last_iteration, interrupt)
                if not self._woken():
                    return
                run.status = Status.BUDGET_USED.value
            finally:
                run.evaluations = earlier_calls + objective.calls
                checkpoint.write_run(self._state, run, self.rule)
            if objective.spent or run.iterations >= last_iteration:
                return

    def _woken(self) -> bool:
        return any(parameter.grad is not None for parameter in self._unused)

    def _descend(
        self,
        make: MakeDescent,
        objective: Objective,
        last_iteration: int,
        interrupt: Callable[[], bool],
    ) -> None:
        loss = objective.evaluate()
        state, rule, run = self._state, self.rule, self.run
        self._unused = [p for p in objective.parameters if p.grad is None]
        used = [p for p in objective.parameters if p.grad is not None]
        product = make_product(used, self.options.transport, self.options.maximize)
        metric = self._load(product)
        descent = make(rule, self.options, product, metric, objective, run)
        try:
            checkpoint.release_pairs(state, used, run, rule)
            if not descent.start(loss):
                run.status = Status.NON_FINITE.value
                self.messages.cause = (
                    bad_gradient(self.set) if math.isfinite(loss) else only_euclidean(self.set)
                )
            elif self._unused and not used:
                run.status = Status.LINE_SEARCH_FAILED.value  # No gradient is not a zero gradient.
            else:
                run.status = descent.iterate(last_iteration, interrupt).value
                self._explain(descent)
        except BudgetSpent:
            pass
        finally:
            if product.at_trial:
                descent.around.retreat()
            checkpoint.write_metric(state, metric.save())
            pairs = metric.history() if rule.keeps_history and used else product.save()
            checkpoint.write_pairs(state, pairs, rule)

    def _load(self, product: Product) -> Metric:
        """Give the product its pair, and the metric what it has learned."""
        rule, memory, choice = self.rule, self.run.memory, self.options.preconditioner
        if self.run.alternative and not callable(choice):
            product.use_alternative()
        pairs = checkpoint.read_pairs(self._state, product.parameters, rule)
        slot = max(memory.newest, 0) if rule.keeps_history else 0
        product.load(*({p: rows[slot, None] for p, rows in side.items()} for side in pairs))
        if not product.parameters:
            return Metric(product)
        function = None
        if callable(choice):
            function = UserFunction(choice, product.flat, self.set.trainable, self.set.name)
        metric = Metric(product, choice == "auto", function, pairs if rule.keeps_history else None)
        metric.eager = self.eager
        if not metric.load(checkpoint.read_metric(self._state)):
            if rule.keeps_history:
                metric.relink(memory.pairs, memory.newest)
            elif metric.capacity > 1 or memory.newest > 0:
                memory.restart()
        return metric

    def _explain(self, descent: Descent) -> None:
        """Find the cause of a failure, and deny success to a point that its dtype cannot hold."""
        run, obstacle, causes = self.run, descent.objective.obstacle, []
        if run.status != Status.BUDGET_USED.value and (strain := find_strain(self.set)):
            causes.append(strain.reason)
            if strain.fatal.any():
                run.status = Status.LINE_SEARCH_FAILED.value
        if run.status == Status.LINE_SEARCH_FAILED.value:
            if obstacle is not None:
                causes.append(f"The last search was barred by {obstacle!r:.300}.")
            causes += [RANDOM * descent.random, only_euclidean(self.set)]
        self.messages.cause = " ".join(filter(None, causes))

    def report(self) -> None:
        result = self.result()
        if replaced := [p for p in self._unused if hasattr(p, REPLACED)]:
            self.messages.warn_once(
                f"{self.set.name(replaced[0])} was replaced by constrain after this optimizer was "
                "made, so it is not fitted. Call constrain first."
            )
        elif result.status is Status.LINE_SEARCH_FAILED and not self.run.entries:
            self.messages.warn_once(
                "No parameter received a gradient. Check that the closure computes the loss from "
                "these parameters, and returns it with no detach(), item(), no_grad or "
                "inference_mode."
            )
        elif result.status in (Status.LINE_SEARCH_FAILED, Status.NON_FINITE):
            self.messages.warn_once(result.message, result.status.name)
