"""Algorithm 1 for many problems at once. Each evaluation takes every search one trial further.

The formulas are those of one problem, on arrays. They run for all, and flags pick the results.
"""

from copy import copy
from dataclasses import replace
from enum import IntEnum
from typing import Any

import numpy as np
from torch import Tensor

from ..arrays.numbers import Flag, Gram, root, slope_and_square
from ..arrays.ops import TorchOps
from ..arrays.trees import merge, take
from ..engine.batch.metric import BatchMetric
from ..engine.batch.neighbourhood import BatchNeighbourhood
from ..engine.batch.product import BatchProduct
from ..engine.neighbourhood import times
from ..preconditioners.screening import Screening
from ..result import Status
from .descent import descends, start_search
from .line_search import WolfeSearch
from .memory import Direction
from .probe import Probe
from .rule import Options, Rule
from .run import Run


class State(IntEnum):
    """Where a problem stands, until it has the value of a `Status`."""

    SEARCHING = 0
    IN_DOUBT = -1
    NEEDS_ALTERNATIVE = -2  # This and the next wait to be handed to another descent.
    NEEDS_RESTART = -3
    ELSEWHERE = -4  # It is in the arrays, but not ours.


class BatchDescent:
    """Problems that share a kind of metric. `run` has an array for each of its numbers."""

    def __init__(
        self,
        rule: Rule,
        options: Options,
        product: BatchProduct,
        run: Run,
        state: np.ndarray,
        learned: bool,
    ) -> None:
        self.rule, self.options, self.product, self.run = rule, options, product, run
        self.state, self.learned = state, learned
        self.metric: BatchMetric | None = None
        self.screening: Screening | None = None
        self.started = False
        self.search: WolfeSearch
        self.returning: Flag = np.zeros(len(state), bool)
        self.inset: Flag = np.zeros(len(state), bool)  # As in `Move`.

    def take(self, problems: np.ndarray) -> None:
        """Go on with these problems alone."""
        self.product = self.product.take(problems)
        for name in (
            "run",
            "state",
            "metric",
            "screening",
            "u",
            "direction",
            "search",
            "returning",
            "inset",
        ):
            setattr(self, name, take(getattr(self, name), problems))

    def move(self) -> None:
        """Put each searching problem at its next trial."""
        if self.started:
            going = self.state == State.SEARCHING
            self._reached = self.product.move(self.u, self.search.step, going, self.inset)

    def advance(self) -> None:
        """Take in the evaluation at those trials."""
        if not self.started:
            self._start()
            return
        run, search, searching = self.run, self.search, self.state == State.SEARCHING
        loss, slope = self.product.read(self._reached)
        if self.product.has_edges:  # The loss may be undefined on the edge alone.
            again, untold = searching & ~self.inset & np.isnan(loss), copy(search)
            searching, self.inset = searching & ~again, self.inset | again
        accepted = search.tell(loss, slope, ~searching) & searching & ~self.returning
        # A failed search returns to the best decrease that it saw, and keeps that.
        failed = searching & (self.returning | search.failed & (search.best.step == 0))
        moved = accepted | failed & self.returning & (loss < run.loss)
        self.returning = searching & search.failed & ~failed
        search.step = np.where(self.returning, search.best.step, search.step)

        s, y, gram = self._accept(moved, accepted, loss, slope)
        if failed.any():
            self._recover(failed, moved)
        if self.product.has_edges:
            self.search, self.inset = (
                merge(again, untold, search),
                self.inset & ~(accepted | failed),
            )
        self._aim(accepted | failed, s, y, gram)
        self._judge(searching & (accepted | failed))

    def _start(self) -> None:
        product, run, rule = self.product, self.run, self.rule
        run.loss = product.start()
        g = product.here.g
        gram = product.gram(g, 0 * g, 0 * g)
        run.grad_norm, run.eps = root(gram[0][0]), max(product.eps, product.objective.eps)
        run.first_grad_norm = np.where(run.first_grad_norm > 0, run.first_grad_norm, run.grad_norm)
        run.evidence.clear(run)
        ours = self.state == State.SEARCHING
        self.state[ours & ~np.isfinite(run.loss + run.grad_norm)] = Status.NON_FINITE.value
        if self.learned or rule.keeps_history:
            capacity = rule.capacity if rule.keeps_history else None
            self.metric = BatchMetric(product, self.learned, capacity)
        if self.options.preconditioner == "auto" and not self.learned:
            self.screening = Screening(product.layout, (len(g),), TorchOps)
        self.u, self.direction = self._steepest()
        self.search = start_search(rule, self.options, run, self.direction, product)
        self.started = True
        self._judge(self.state == State.SEARCHING)

    def _accept(
        self, moved: Flag, accepted: Flag, loss: np.ndarray, slope: np.ndarray
    ) -> tuple[Tensor, Tensor, Gram]:
        run, product, step = self.run, self.product, self.search.last.step
        s, y = product.pair()
        if product.has_alternative:
            lower = (self.state == State.SEARCHING) & self.search.decreases(self.search.last)
            changes = lower & product.calls_for_alternative(s, y)
            self.state[changes] = State.NEEDS_ALTERNATIVE
        product.keep(moved)
        gram = product.gram(product.here.g, s, y)
        run.loss, run.grad_norm = np.where(moved, loss, run.loss), root(gram[0][0])
        run.iterations = run.iterations + moved
        memory, evidence = copy(run.memory), copy(run.evidence)
        memory.note(self.direction, step, slope)
        if self.learned:  # The first pair gives the direction its length.
            memory.typical_step = np.where(run.memory.step_size > 0, memory.typical_step, 1.0)
        memory.pairs, memory.stretch = 1, root(gram[1][1]) / step
        evidence.longest_step = np.maximum(evidence.longest_step, step)
        evidence.note_success(run)
        run.memory, run.evidence = self._merge(
            accepted, (memory, evidence), (run.memory, run.evidence)
        )
        if self.metric is not None:
            self.metric.store(product, s, y, gram, accepted & memory.agrees_with(gram[1][2]))
        if self.screening is not None and self.screening.is_due(product.objective.calls):
            units = [times(1 / root(gram[i][i]), v)[:, None] for i, v in ((1, s), (2, y))]
            self.screening.look(units[0], units[1], accepted & self.screening.is_spread(gram))
        return s, y, gram

    def _merge(self, problems: Flag, new: Any, old: Any) -> Any:
        return (
            new if (problems | (self.state == State.ELSEWHERE)).all() else merge(problems, new, old)
        )

    def _recover(self, failed: Flag, moved: Flag) -> None:
        run, evidence = self.run, copy(self.run.evidence)
        evidence.note_failure(moved)
        forgotten = replace(run.memory, pairs=0, typical_step=0.0), evidence
        run.memory, run.evidence = merge(failed, forgotten, (run.memory, run.evidence))
        if self.metric is not None:
            self.metric.clear(failed)

    def _steepest(self) -> tuple[Tensor, Direction]:
        norm = self.run.grad_norm
        u = times(-1 / norm, self.product.here.g).nan_to_num(0, 0, 0)
        return u, Direction(-norm * norm, norm, norm, norm)

    def _aim(self, problems: Flag, s: Tensor, y: Tensor, gram: Gram) -> None:
        """Give these problems a new direction, and a search along it."""
        run, product, memory = self.run, self.product, self.run.memory
        images = [product.here.g, y]
        if self.metric is not None:
            length = memory.metric_length * memory.stretch
            images, gram = self.metric.images(product, y, gram, length)
        coefficients = self.rule.direction(gram, run)
        slope, square = slope_and_square(gram, coefficients)
        good = (memory.pairs > 0) & descends(gram, slope, square, memory, run.eps)
        slope, norm = np.where(good, slope, -gram[0][0]), root(np.where(good, square, gram[0][0]))
        if self.metric is not None and (problems & ~good).any():
            self.metric.clear(problems & ~good)

        size = norm if self.metric is None else -slope / run.grad_norm
        weights = [np.where(good, c, -(not i)) / size for i, c in enumerate(coefficients)]
        u = times(weights[0], images[0])
        for weight, row in zip(weights[1:], (s, images[-1]), strict=False):
            u.addcmul_(TorchOps.like(weight, u)[:, None], row)
        direction = Direction(slope, norm, norm, root(gram[0][0]))
        if self.metric is not None or product.has_edges:
            u, slope, norm = product.confine(u)
            u = times(1 / norm, u)
            direction.slope, direction.norm = slope * size, norm * size
        usable = (direction.slope < 0) & (direction.norm > 0) & np.isfinite(u.sum(1).cpu().numpy())
        if not usable.all():  # Idle problems too: a kernel may spread their NaN, or raise.
            u, direction = merge(usable, (u, direction), self._steepest())
        search = start_search(self.rule, self.options, run, direction, product)
        old = self.u, self.direction, self.search
        self.u, self.direction, self.search = self._merge(problems, (u, direction, search), old)

    def _judge(self, problems: Flag) -> None:
        """Stop those of these problems that should not search on."""
        run, options = self.run, self.options
        spent = run.iterations >= (options.max_iter if options.lr else 0)
        verdicts = [
            (run.evidence.in_doubt & (self.state == State.SEARCHING), State.IN_DOUBT),
            (spent, Status.BUDGET_USED.value),
            (~np.isfinite(run.grad_norm), Status.LINE_SEARCH_FAILED.value),
            (run.is_within(options.tolerance_grad), Status.CONVERGED.value),
        ]
        for flags, state in verdicts:
            self.state[problems & flags] = state

    def settle_doubts(self) -> None:
        """Examine all the problems that are in doubt, with evaluations of their own."""
        run, product, doubted = self.run, self.product, self.state == State.IN_DOUBT
        evidence = run.evidence
        finding = Probe(BatchNeighbourhood(product, doubted), run, evidence, doubted).examine()
        evidence.loss_noise, evidence.in_doubt = finding.loss_noise, False
        if finding.descends.any():
            product.keep(finding.descends)
            run.loss = np.where(finding.descends, finding.trial.loss, run.loss)
            run.iterations = run.iterations + finding.descends
        product.undo(doubted)
        self.state[doubted] = State.SEARCHING
        self.state[finding.descends] = State.NEEDS_RESTART
        self.state[finding.failed] = Status.LINE_SEARCH_FAILED.value
        self.state[finding.at_limit] = Status.PRECISION_LIMIT.value
        search = start_search(self.rule, self.options, run, self.direction, product)
        restarts = (run.memory.typical_step == 0) & (finding.best_step < self.options.lr)
        search.step = np.where(restarts & (finding.best_step > 0), finding.best_step, search.step)
        self.search = merge(doubted, search, self.search)
