"""The paper's Algorithm 1, which all three methods share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..closure.objective import BudgetSpent, Objective
from ..engine.buffers import Gram
from ..engine.product import Product
from ..result import Status
from .floats import slope_and_square
from .line_search import PausedSearch, Trial, WolfeSearch
from .probe import Probe
from .rule import Options, Rule
from .run import Run

AT_LIMIT = Status.PRECISION_LIMIT.value


@dataclass(slots=True)
class Direction:
    """η as a combination of g, s₁, y₁, …, with ⟨g, η⟩ and ‖η‖."""

    coefficients: list[float]
    slope: float
    norm: float


class Descent:
    """The iterations of one `step`, from a point whose loss and gradient are at hand."""

    def __init__(
        self, rule: Rule, options: Options, product: Product, objective: Objective, run: Run
    ) -> None:
        self.rule = rule
        self.options = options
        self.product = product
        self.objective = objective
        self.run = run
        self.eps = max(product.eps, objective.eps)
        self.probe = Probe(product, objective, run)
        self.gram: Gram = []
        self._detour: Direction | None = None  # A way on that the rule cannot see.

    def iterate(self, last_iteration: int, interrupt: Callable[[], bool]) -> Status:
        """Algorithm 1. `interrupt` is asked at the start and at each new point."""
        reported = -1
        while True:
            interrupted = reported < self.run.iterations and interrupt()
            reported = self.run.iterations
            if status := self._stopping_status():
                return status
            if interrupted or self.run.iterations >= last_iteration:
                return Status.BUDGET_USED

            direction = self._direction()  # η
            search = self._search(direction)  # α, and x ← R(x, αη)
            if search.accepted:
                self._accept(direction, search.last)  # g, s and y
                self.run.evidence.note_success(self.run)
            elif search.failed:
                self._recover(direction, search)
            else:
                self._postpone(direction, search)

    def start(self, loss: float) -> bool:
        """Carry the run over to this point. False, with the run as it was, if it is not finite."""
        run = self.run
        gram = self.objective.agree(self.product.start(run.memory.pairs))
        if not (math.isfinite(loss) and math.isfinite(gram[0][0])):
            return False
        grad_norm = math.sqrt(abs(gram[0][0]))
        entries = sum(parameter.numel() for parameter in self.product.parameters)
        if run.memory.pairs and (loss, grad_norm) != (run.loss, run.grad_norm):
            gram = self.objective.agree(self.product.adopt_pairs(run.memory.pairs))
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

    def _stopping_status(self) -> Status | None:
        run = self.run
        if run.grad_norm <= run.tolerance(self.options.tolerance_grad):
            return Status.CONVERGED
        if not math.isfinite(run.grad_norm):
            return Status.LINE_SEARCH_FAILED
        if run.status == AT_LIMIT:
            return Status.PRECISION_LIMIT
        return self._settle_doubt() if run.evidence.in_doubt else None

    def _settle_doubt(self) -> Status | None:
        run, probe = self.run, self.probe
        # If `max_eval` cuts this short, the next step tries again, unless it had all the calls.
        run.evidence.in_doubt = self.objective.calls > 1
        status = run.evidence.verdict(run, probe.rounding(), probe.gradient_repeats)
        if status is Status.PRECISION_LIMIT and (gram := probe.hidden_descent()):
            self.gram, status = gram, None
            self._detour = Direction([0.0, -1.0, 0.0], -gram[0][1], math.sqrt(gram[1][1]))
            run.evidence.loss_noise = run.memory.typical_step = 0.0
        if status is Status.LINE_SEARCH_FAILED or self._detour:
            run.evidence.clear(run)
        run.evidence.in_doubt = False
        return status

    def _direction(self) -> Direction:
        """The rule's direction, or −g where it has none that descends."""
        run, gram = self.run, self.gram
        if detour := self._detour:
            self._detour = None
            return detour
        try:
            coefficients = self.rule.direction(gram, run) if run.memory.pairs else None
        except ArithmeticError:  # A pair that has vanished or overflowed.
            coefficients = None
        if coefficients:
            slope, square = slope_and_square(gram, coefficients)
            norm = math.sqrt(abs(square))
            if 0 < square < math.inf and -slope > self._least_cosine() * run.grad_norm * norm:
                return Direction(coefficients, slope, norm)
        run.memory.restart()
        return Direction([-1.0], -gram[0][0], run.grad_norm)

    def _least_cosine(self) -> float:
        """How steeply a direction must descend.

        Where 𝒯 changes lengths, ⟨s, y⟩ can miss the curvature that the search has just measured.
        Such a pair yields a direction across the slope, and then again such a pair, without end.
        """
        s = 1 + 2 * self.run.memory.newest
        return self.eps if self.gram[s][s + 1] > 0.1 * self.run.memory.curvature else 1e-2

    def _search(self, direction: Direction) -> WolfeSearch:
        """Search along η/‖η‖, which keeps slopes and steps within the range of float32."""
        run, options = self.run, self.options
        self.product.aim([c / direction.norm for c in direction.coefficients])
        first = self.rule.first_trial(run, options.lr) * direction.norm
        search = WolfeSearch(
            run.loss,
            direction.slope / direction.norm,
            run.paused.next_trial or (first if 0 < first < math.inf else options.lr),
            c1=options.c1,
            c2=options.c2,
            strong=options.strong_wolfe,
            noise=run.evidence.noise(run),
            longest=self.product.longest_step,
            trials=run.paused.trials,
        )
        while not search.tell(*self.probe.at(search.step)):
            if search.failed or self.objective.spent:
                break
        run.paused = PausedSearch()
        return search

    def _accept(self, direction: Direction, trial: Trial) -> None:
        run = self.run
        memory, alpha = run.memory, trial.step / direction.norm
        slopes = direction.slope, trial.slope * direction.norm
        memory.note(alpha, trial.step, slopes, run.grad_norm)
        run.evidence.note_step(trial.step)
        slot = (memory.newest + 1) % self.rule.capacity
        pairs = memory.pairs + (memory.pairs < self.rule.capacity)
        # From here on a Ctrl-C keeps the new point, and must not keep half-updated pairs.
        memory.restart()
        self.product.at_trial, run.loss, run.iterations = False, trial.loss, run.iterations + 1
        self.gram = self.objective.agree(self.product.accept(trial.step, slot, pairs))
        memory.newest, memory.pairs = slot, pairs
        run.grad_norm = math.sqrt(abs(self.gram[0][0]))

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
        if best and best is not search.last:
            best = None if self.objective.spent else Trial(best.step, *self.probe.at(best.step))
        moved = best is not None and best.loss < run.loss and math.isfinite(best.slope)
        if best and moved:
            self._accept(direction, best)
        else:
            self.probe.retreat()
        run.memory.restart()
        run.memory.typical_step = 0.0
        run.evidence.note_failure(moved)
