"""The paper's Algorithm 1, which all three methods share."""

import math
from collections.abc import Callable
from dataclasses import astuple

from ..arrays.numbers import (
    Flag,
    Gram,
    Number,
    divide,
    finite,
    maximum,
    root,
    slope_and_square,
    where,
)
from ..closure.objective import BudgetSpent, Objective
from ..engine.alternative import calls_for_alternative
from ..engine.batch.product import BatchProduct
from ..engine.neighbourhood import ProductNeighbourhood
from ..engine.product import Product
from ..preconditioners.metric import Metric
from ..result import Status
from .line_search import PausedSearch, Trial, WolfeSearch
from .memory import Direction, StepMemory
from .probe import Probe
from .rule import Options, Rule
from .run import Run

AT_LIMIT = Status.PRECISION_LIMIT.value


def descends(gram: Gram, slope: Number, square: Number, memory: StepMemory, eps: float) -> Flag:
    """Whether a direction with this ⟨g, η⟩ and ⟨η, η⟩ is steep enough to search along."""
    cosine = eps if len(gram) == 1 else where(memory.agrees_with(gram[1][2]), eps, 1e-2)
    return (square > 0) & (square < math.inf) & (-slope > cosine * root(gram[0][0]) * root(square))


def start_search(
    rule: Rule, options: Options, run: Run, direction: Direction, product: Product | BatchProduct
) -> WolfeSearch:
    """Along η/‖η‖, which keeps slopes and steps within the range of float32."""
    first = rule.first_trial(run, options.lr) * direction.norm
    return WolfeSearch(
        run.loss,
        direction.slope / direction.norm,
        run.paused.next_trial or where((first > 0) & (first < math.inf), first, options.lr),
        c1=options.c1,
        c2=options.c2,
        strong=options.strong_wolfe,
        noise=run.evidence.noise(run),
        longest=product.longest_step,
        trials=run.paused.trials,
        kinked=product.has_edges,
    )


class Descent:
    """The iterations of one `step`, from a point whose loss and gradient are at hand."""

    def __init__(
        self,
        rule: Rule,
        options: Options,
        product: Product,
        metric: Metric,
        objective: Objective,
        run: Run,
    ) -> None:
        self.rule = rule
        self.options = options
        self.product = product
        self.metric = metric
        self.objective = objective
        self.run = run
        self.eps = max(product.eps, objective.eps)
        self.around = ProductNeighbourhood(product, objective)
        self.gram: Gram = []
        self.changes_metric = False  # Whether the last trial called for the alternative.
        self.random = False  # Whether the last doubt found the loss to be random.

    def iterate(self, last_iteration: int, interrupt: Callable[[], bool]) -> Status:
        """Algorithm 1. `interrupt` is asked at the start and at each new point."""
        reported = -1
        while True:
            interrupted = reported < self.run.iterations and interrupt()
            reported = self.run.iterations
            done = interrupted or self.run.iterations >= last_iteration
            if status := self._stopping_status(may_move=not done):
                return status
            if done:
                return Status.BUDGET_USED
            if self.run.iterations > reported:  # The check of a stall has found a way on.
                continue

            direction = self._direction()  # η
            search = self._search(direction)  # α, and x ← R(x, αη)
            if self.changes_metric:
                self._change_metric(direction, search.last)
            elif search.accepted:
                self._accept(direction, search.last)  # g, s and y
                self.run.evidence.note_success(self.run)
            elif search.failed:
                self._recover(direction, search)
            else:
                self._postpone(direction, search)

    def start(self, loss: float) -> bool:
        """Carry the run over to this point. False, with the run as it was, if it is not finite."""
        run = self.run
        gram = self.objective.agree(self.product.start(run.memory.pairs > 0))
        if not (math.isfinite(loss) and math.isfinite(gram[0][0])):
            return False
        grad_norm = math.sqrt(abs(gram[0][0]))
        entries = sum(parameter.numel() for parameter in self.product.parameters)
        if run.memory.pairs and (loss, grad_norm) != (run.loss, run.grad_norm):
            gram = self.objective.agree(self.product.adopt_pair())
            self.metric.relink(run.memory.pairs, run.memory.newest)
        # Rounding that differs from call to call is no new batch.
        same_problem = (
            (entries, self.eps) == (run.entries, run.eps)
            and abs(loss - run.loss) <= run.evidence.noise(run)
            and run.grad_norm / 2 <= grad_norm <= 2 * run.grad_norm
        )
        if entries != run.entries or not (same_problem or self.rule.outlives_batch):
            run.memory.restart()
        self.gram = gram
        run.loss, run.grad_norm, run.entries, run.eps = loss, grad_norm, entries, self.eps
        run.first_grad_norm = run.first_grad_norm or grad_norm
        if not (same_problem and run.status == AT_LIMIT):
            run.status = Status.BUDGET_USED.value
        if not same_problem:
            run.evidence.loss_noise, run.paused.trials = 0.0, 0
            run.evidence.clear(run)
        return True

    def _stopping_status(self, may_move: bool) -> Status | None:
        run = self.run
        if run.is_within(self.options.tolerance_grad):
            return Status.CONVERGED
        if not math.isfinite(run.grad_norm):
            return Status.LINE_SEARCH_FAILED
        if run.status == AT_LIMIT:
            return Status.PRECISION_LIMIT
        return self._settle_doubt(may_move) if run.evidence.in_doubt else None

    def _settle_doubt(self, may_move: bool) -> Status | None:
        run, evidence = self.run, self.run.evidence
        # If `max_eval` cuts this short the next step tries again, and then makes do with its calls.
        self.around.patient, self.product.inset = self.objective.calls == 1, True
        finding = Probe(self.around, run, evidence, True).examine()
        self.around.patient, self.random = False, bool(finding.random)
        evidence.loss_noise, evidence.in_doubt = float(finding.loss_noise), bool(finding.descends)
        if finding.descends and may_move:
            self._take_detour(Trial(*map(float, astuple(finding.trial))))
            return None
        self.around.retreat()
        if finding.failed:
            evidence.clear(run)
            return Status.LINE_SEARCH_FAILED
        if finding.at_limit:
            return Status.PRECISION_LIMIT
        if not run.memory.typical_step and 0 < finding.best_step < self.options.lr:
            run.paused.next_trial = float(finding.best_step)  # A restart knows no better.
        return None

    def _take_detour(self, trial: Trial) -> None:
        """Accept a step that the rule could not see. That it could not calls for learning."""
        run, slope = self.run, (trial.loss - self.run.loss) / trial.step
        if self.metric.dormant:
            self.metric.start_learning()
        run.memory.restart()
        self._accept(Direction(2 * slope, 1.0, 1.0, run.grad_norm), trial)
        run.memory.typical_step = float(self.metric.learned)
        run.evidence.loss_noise = 0.0
        run.evidence.clear(run)

    def _direction(self) -> Direction:
        """Aim along the rule's direction, or along the steepest where that does not descend."""
        memory = self.run.memory
        if memory.pairs:
            memory.stretch = divide(root(self.gram[1][1]), memory.step_length)
            gram = self._metric_gram()
            try:
                coefficients = self.rule.direction(gram, self.run)
            except ArithmeticError:  # A pair that has vanished or overflowed.
                coefficients = [math.nan]
            if direction := self._aim(gram, coefficients):
                return direction
            memory.restart()
        if self.metric.in_use and (direction := self._aim(self._metric_gram(), [-1.0])):
            return direction
        norm = self.run.grad_norm
        self.product.aim([-1 / norm])
        return Direction(-self.gram[0][0], norm, norm, norm)

    def _metric_gram(self) -> Gram:
        if not self.metric.in_use:
            return self.gram
        memory = self.run.memory
        length = memory.metric_length * memory.stretch
        return self.objective.agree(
            self.metric.gram(self.gram, memory.pairs, memory.newest, length)
        )

    def _aim(self, gram: Gram, coefficients: list[float]) -> Direction | None:
        memory = self.run.memory
        slope, square = slope_and_square(gram, coefficients)
        if not descends(gram[: len(coefficients)], slope, square, memory, self.eps):
            return None
        norm = metric_norm = root(square)
        if self.metric.in_use:
            slope, norm = self.objective.agree(
                self.metric.aim(coefficients, -slope / self.run.grad_norm)
            )
            if not (slope < 0 < norm < math.inf):
                return None
        else:
            self.product.aim([c / norm for c in coefficients])
        return Direction(slope, norm, metric_norm, root(gram[0][0]))

    def _search(self, direction: Direction) -> WolfeSearch:
        product, objective = self.product, self.objective
        search = start_search(self.rule, self.options, self.run, direction, product)
        objective.obstacle, product.inset = None, False
        while True:
            loss, slope = self.around.at(search.step)
            if product.has_edges and not (product.inset or finite(loss + slope) or objective.spent):
                product.inset = True  # The loss may be undefined on the edge alone.
                continue
            search.tell(loss, slope)
            if self._may_change_metric() and search.decreases(search.last):
                self.changes_metric = objective.agree(calls_for_alternative(product.changeable))
            if search.accepted or search.failed or self.changes_metric or objective.spent:
                self.run.paused = PausedSearch()
                return search

    def _accept(self, direction: Direction, trial: Trial) -> None:
        run, memory, metric = self.run, self.run.memory, self.metric
        memory.note(direction, trial.step, trial.slope)
        run.evidence.longest_step = maximum(run.evidence.longest_step, trial.step)
        ring = memory.newest, memory.pairs
        # From here on a Ctrl-C keeps the new point, and must not keep half-updated pairs.
        memory.restart()
        self.product.at_trial, run.loss, run.iterations = False, trial.loss, run.iterations + 1
        self.gram = gram = self.objective.agree(self.product.accept(trial.step))
        run.grad_norm = root(gram[0][0])
        if metric.dormant and self.objective.agree(metric.sees_need(run.iterations, gram)):
            metric.start_learning()
            ring, memory.typical_step = (-1, 0), 1.0
        slot, pairs = (ring[0] + 1) % metric.capacity, ring[1] + (ring[1] < metric.capacity)
        if metric.in_use:
            metric.store(slot, pairs, gram, memory.agrees_with(gram[1][2]))
        memory.newest, memory.pairs = slot, pairs

    def _may_change_metric(self) -> bool:
        """A user's preconditioner is meant for the manifold's own metric."""
        return bool(self.product.changeable) and not callable(self.options.preconditioner)

    def _change_metric(self, direction: Direction, trial: Trial) -> None:
        """Accept the trial, and start afresh from it in the alternative metric."""
        run, product = self.run, self.product
        self._accept(direction, trial)
        run.memory.restart()
        run.memory.typical_step, run.alternative, self.changes_metric = 0.0, True, False
        product.use_alternative()
        self.gram = self.objective.agree(product.restart())
        run.grad_norm = root(self.gram[0][0])
        run.evidence.clear(run)
        if self.metric.learned:
            self.metric.start_learning()

    def _postpone(self, direction: Direction, search: WolfeSearch) -> None:
        """Leave the rest of a search that used up `max_eval` to the next step."""
        run, last = self.run, search.last
        run.paused = PausedSearch(search.step, search.trials)
        if search.best is not last or not search.decreases(last):
            raise BudgetSpent
        self._accept(direction, last)
        run.paused.next_trial = abs(search.step - last.step)

    def _recover(self, direction: Direction, search: WolfeSearch) -> None:
        """Keep the best decrease that a failed search saw, and forget what led to it."""
        run, best = self.run, search.best
        again = run.evidence.failures > 0
        if best.step and best is not search.last and not self.objective.spent:
            best = Trial(best.step, *self.around.at(best.step))
        elif best is not search.last:
            best = search.start
        moved = best.loss < run.loss and math.isfinite(best.slope)
        if moved:
            self._accept(direction, best)
        else:
            self.around.retreat()
        run.memory.restart()
        run.memory.typical_step = 0.0
        run.evidence.note_failure(moved)
        if again:
            self.objective.raise_obstacle()
