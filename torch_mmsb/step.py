"""One call of `step`: from the stored state into the loop and back, however it ends."""

from functools import partial
from typing import Protocol

from torch import Tensor

from . import checkpoint
from .descent import Descent
from .geometry import Product
from .objective import BudgetSpent, Objective
from .result import Status
from .rule import Rule
from .run import Run


class Observer(Protocol):
    calls_user: bool  # A user's code may change `.grad`.

    def __call__(self, run: Run) -> bool:
        """See a new point. True ends the step."""


class Step:
    def __init__(
        self, state: checkpoint.State, rule: Rule, objective: Objective, observer: Observer | None
    ) -> None:
        self.run = checkpoint.read_run(state)
        self.unused: list[Tensor] = []  # Parameters that got no gradient, and are left alone.
        self._state = state
        self._rule = rule
        self._objective = objective
        self._observer = observer
        self._earlier_calls = self.run.evaluations
        self._last_iteration = self.run.iterations + (
            rule.options.max_iter if rule.options.lr else 0
        )

    def take(self, product: Product) -> None:
        """Iterate on the parameters that the loss uses, and again if it begins to use others."""
        objective, run = self._objective, self.run
        while True:
            try:
                self._descend(product, objective.evaluate())
                if not self._woken():
                    return
                run.status = Status.BUDGET_USED.value
            finally:
                run.evaluations = self._earlier_calls + objective.calls
                checkpoint.write_run(self._state, run, self._rule)
            if objective.spent or run.iterations >= self._last_iteration:
                return
            product = Product(objective.parameters, self._rule.options.transport)

    def _woken(self) -> bool:
        return any(parameter.grad is not None for parameter in self.unused)

    def _interrupt(self, product: Product) -> bool:
        if self._observer is not None:
            if self._observer.calls_user:
                product.settle()
            self.run.evaluations = self._earlier_calls + self._objective.calls
            if self._objective.anyone(self._observer(self.run)):
                return True
        return bool(self.unused) and self._woken()

    def _descend(self, product: Product, loss: float) -> None:
        state, rule, run = self._state, self._rule, self.run
        self.unused = [p for p in product.parameters if p.grad is None]
        if self.unused:
            used = [p for p in product.parameters if p.grad is not None]
            product = Product(used, rule.options.transport)
        descent = Descent(rule, product, self._objective, run)
        product.load(checkpoint.read_pairs(state, product.parameters, rule), rule.capacity)
        try:
            checkpoint.release_pairs(state, product.parameters, run, rule)
            if not descent.start(loss):
                run.status = Status.NON_FINITE.value
            elif self.unused and not product.parameters:
                run.status = Status.LINE_SEARCH_FAILED.value  # No gradient is not a zero gradient.
            else:
                interrupt = partial(self._interrupt, product)
                run.status = descent.iterate(self._last_iteration, interrupt).value
        except BudgetSpent:
            pass
        finally:
            if product.at_trial:
                descent.probe.retreat()
            checkpoint.write_pairs(state, product.save(rule.capacity), rule)
