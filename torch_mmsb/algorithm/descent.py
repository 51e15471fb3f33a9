"""The paper's Algorithm 1, which all methods share, for one problem or for many.

It is written on numbers, which are floats or arrays. In a batch the formulas run for all problems,
flags pick the results, and each evaluation takes every search one trial further.
"""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ..arrays.numbers import (
    Flag,
    Gram,
    Number,
    anyone,
    clamp,
    divide,
    everyone,
    finite,
    maximum,
    negate,
    root,
    slope_and_square,
    where,
)
from ..arrays.trees import merge, take
from ..engine.plateau import Origin
from ..engine.space import Space
from ..preconditioners.metric import Metric
from .line_search import Conditions, Outcome, Trial, WolfeSearch, end_curvature
from .memory import Direction
from .progress import LOSS_ULPS
from .rule import Options, Rule
from .run import Run

Observer = Callable[[Run], bool]  # Sees each new point. True ends the step.


class Monitor(Protocol):
    def going(self) -> Flag:
        """The problems that search on."""

    def note(self, outcome: Outcome) -> None:
        """Take in the searches that have ended."""


class Descent:
    """The iterations of one `step`. Call `start`, and then `iterate`."""

    def __init__(
        self, rule: Rule, options: Options, space: Space, metric: Metric, run: Run
    ) -> None:
        self.rule, self.options, self.run = rule, options, run
        self.space, self.metric = space, metric
        self.conditions = Conditions.of(
            options.c1,
            options.c2,
            options.strong_wolfe,
            space.smooth,
            space.longest_step,
            LOSS_ULPS * space.eps,
        )
        self.gram: Gram = []
        self.origin = Origin()
        self.direction = Direction(math.nan, math.nan, math.nan, math.nan)
        self.aimed: Flag = negate(space.everyone)  # Whether `direction` is that from x.
        self.running: Flag = space.everyone  # Whether the problem has no verdict yet.

    def iterate(self, monitor: Monitor) -> None:
        """Algorithm 1."""
        while anyone(going := monitor.going()):
            if anyone(arrived := going & negate(self.aimed)):
                self.aim(arrived)  # The direction η.
            outcome = self.try_step(going)  # R(x, αη), and the Wolfe conditions on α.
            if anyone(outcome.moves):
                self.accept(outcome.moves, outcome.trial)  # The new x, g, s and y.
            monitor.note(outcome)

    def aim(self, problems: Flag) -> None:
        """Take the rule's direction, or the steepest where that does not descend."""
        run = self.run
        paired = problems & (run.memory.pairs > 0)
        found = self._aim_by_rule(paired) if anyone(paired) else paired
        if anyone(left := problems ^ found):
            self.forget(left & paired)
            self.aim_steepest(left)
        alpha = self.rule.first_trial(run, self.options.lr)
        self.begin_search(problems, where(found, 1.0, 0.0) if self.metric.is_dense else alpha)

    def _aim_by_rule(self, problems: Flag) -> Flag:
        rule, metric, memory, gram = self.rule, self.metric, self.run.memory, self.gram
        memory.stretch = divide(root(gram[1][1]), memory.step_length)
        if not metric.is_plain:
            complete = metric.has_own_step or (metric.is_dense and not rule.refines_bfgs)
            if complete or rule.keeps_history:
                return self._aim_if_descending(problems, metric.gradient_gram(gram, True), [-1.0])
            gram = metric.pair_gram(gram, memory.metric_length * memory.stretch)
        try:
            return self._aim_if_descending(problems, gram, rule.direction(gram, self.run))
        except (ZeroDivisionError, OverflowError):  # Floats, from a pair at the end of their range.
            return False

    def aim_steepest(self, problems: Flag) -> None:
        """Take −Pg, or −g where that does not descend."""
        if not self.metric.is_plain:
            gram = self.metric.gradient_gram(self.gram, False)
            problems = problems & negate(self._aim_if_descending(problems, gram, [-1.0]))
        if anyone(problems):
            norm = self.run.grad_norm
            self.space.aim(problems, [-1.0], -self.gram[0][0], norm)
            steepest = Direction(-self.gram[0][0], norm, norm, norm)
            self.direction = merge(problems, steepest, self.direction)

    def _aim_if_descending(self, problems: Flag, gram: Gram, coefficients: list[Number]) -> Flag:
        run = self.run
        slope, square = slope_and_square(gram, coefficients)
        metric_norm, metric_grad_norm = root(square), root(gram[0][0])
        problems = problems & (square > 0) & (-slope > run.eps * metric_grad_norm * metric_norm)
        if not anyone(problems):
            return problems
        if self.metric.is_plain:
            slope, norm = self.space.aim(problems, coefficients, slope, metric_norm)
        else:
            slope, norm = self.metric.aim(problems, coefficients, -slope / run.grad_norm)
        problems = problems & (slope < 0) & (norm > 0) & finite(norm)
        direction = Direction(slope, norm, metric_norm, metric_grad_norm)
        self.direction = merge(problems, direction, self.direction)
        return problems

    def begin_search(self, problems: Flag, alpha: Number) -> None:
        """Search along η/‖η‖, which keeps slopes and steps within the range of float32.

        A search that `max_eval` has cut short goes on instead.
        """
        run, direction = self.run, self.direction
        first = where(run.search.step > 0, run.search.step, alpha * direction.norm)
        if anyone(unknown := problems & negate((first > 0) & (first < math.inf))):
            first = where(unknown, self.options.lr * self.metric.first_length(), first)
        start = Trial(0.0, run.loss, direction.slope / direction.norm)
        search = WolfeSearch.begin(start, first, run.progress.noise(run), self.conditions)
        run.search = merge(problems & (run.search.trials == 0), search, run.search)
        self.aimed = self.aimed | problems
        self.space.objective.obstacle = None

    def try_step(self, problems: Flag) -> Outcome:
        """Evaluate the next trial of these problems' searches."""
        search = self.run.search
        outcome = search.tell(*self.space.at(problems, search.step), self.conditions, problems)
        search.reset(ended := outcome.accepted | outcome.failed)
        self.aimed = self.aimed & negate(ended)
        return outcome

    def accept(self, problems: Flag, trial: Trial) -> None:
        """Move these problems to the trial that was evaluated last."""
        run, memory, metric = self.run, self.run.memory, self.metric
        memory.note(problems, self.direction, trial.step, trial.slope)
        start, noise = run.search.start, run.search.noise
        run.progress.note_step(problems, start, trial, run.grad_norm, noise)
        stiffening = metric.is_dense and end_curvature(start, trial, noise)
        # From here on a Ctrl-C keeps the new point, and must not keep half a pair.
        pairs, memory.pairs = memory.pairs + problems, 0
        run.note_step(problems, trial)
        gram = self.gram = self.space.accept(problems, trial.step)
        run.grad_norm = root(gram[0][0])
        if metric.screening and metric.calls_for_learning(problems, gram, self.running):
            self.start_learning()
        if not metric.is_plain:
            metric.update(problems, problems & memory.agrees_with(gram[1][2]), gram, stiffening)
        if metric.is_learned:  # The first pair sizes η, which saves up to a third of the calls.
            memory.typical_step = where(problems & (pairs == 1), 1.0, memory.typical_step)
        memory.pairs = pairs
        if anyone(renewed := self.space.renewed):
            self.restart(renewed)
            run.search.step = where(renewed, 0.0, run.search.step)
            run.progress.clear(renewed, run)
            # What a whole batch has learned cannot be dropped for one of its problems.
            if metric.screening or (metric.is_learned and everyone(renewed)):
                metric.start_learning()

    def jump(self, problems: Flag, trial: Trial, slope: Number) -> bool:
        """Accept the last trial, which a check has found. False if there is no problem.

        `slope` is that at the start of its step, or NaN if the loss is far from a parabola on the
        way. The search direction missed this descent, which suggests bad scaling. So the run starts
        to learn a preconditioner, if it may.
        """
        if not anyone(problems):
            return False
        run, progress = self.run, self.run.progress
        if self.metric.screening:
            self.start_learning()
        self.forget(problems & ((slope != slope) | (progress.failures > 0)))
        secant = Direction(2 * (trial.loss - run.loss) / trial.step, 1.0, 1.0, run.grad_norm)
        self.direction = merge(problems, secant, self.direction)
        run.search.reset(problems)
        self.begin_search(problems, 1.0)
        run.search.reset(problems)
        self.aimed, reach = self.aimed & negate(problems), progress.reach
        self.accept(problems, trial)
        # The gradient may have been zero, and then says nothing of the distance to the minimum.
        reach = maximum(reach, divide(trial.step, root(self.gram[2][2])))
        progress.reach = where(problems, reach, progress.reach)
        typical = float(self.metric.is_learned)
        run.memory.typical_step = where(problems, typical, run.memory.typical_step)
        progress.loss_noise = where(problems, 0.0, progress.loss_noise)
        progress.clear(problems, run)
        if anyone(steep := problems & (trial.slope < slope / 2)):
            self._search_on(steep, clamp(divide(trial.slope, slope - trial.slope), 0.0, 1e3))
        return True

    def _search_on(self, problems: Flag, steps: Number) -> None:
        """Let the next search go on along s, by so many times its length on a parabola."""
        slope, norm = self.space.aim_along(problems, self.space.rows()[..., 1, :])
        problems = problems & (slope < 0)
        steps = where(steps > 0, steps, 10.0)
        direction = Direction(slope * steps, norm * steps, norm * steps, self.run.grad_norm)
        self.direction = merge(problems, direction, self.direction)
        self.begin_search(problems, 1.0)

    def start_learning(self) -> None:
        self.metric.start_learning()
        self.run.memory.typical_step = 1.0

    def forget(self, problems: Flag) -> None:
        """Drop these problems' pairs, so that their next direction is the steepest."""
        if anyone(problems):
            self.run.memory.pairs = where(problems, 0, self.run.memory.pairs)
            self.metric.preconditioner.forget(problems)

    def restart(self, problems: Flag) -> None:
        """Drop their pairs and their step size.

        The next trial is the distance to the minimum that the recent steps suggest, if that is
        below `lr`. A longer one could leap from the answer to where the loss is only rounding.
        """
        run = self.run
        self.forget(problems)
        run.memory.typical_step = where(problems, 0.0, run.memory.typical_step)
        distance = run.grad_norm * run.progress.reach
        run.search.step = where(problems & (distance < self.options.lr), distance, run.search.step)

    def start(self, loss: Number) -> Flag:
        """Carry the run over to the point of the last evaluation. False where it is not finite.

        The run of one problem then stays as it was.
        """
        run, space, paired = self.run, self.space, anyone(self.run.memory.pairs > 0)
        loss, self.gram = space.start(loss, paired)
        grad_norm = root(self.gram[0][0])
        defined = finite(loss) & finite(grad_norm)
        if not anyone(defined):
            return defined
        self.origin = Origin.of(space, is_start=not anyone(run.iterations > 0))
        self.metric.start()
        if paired and (loss, grad_norm) != (run.loss, run.grad_norm):
            self.gram = space.adopt_pair()
        if not (run.status and run.is_same_problem(loss, grad_norm, space)):
            if space.entries_count != run.entries or not self.rule.outlives_batch:
                self.forget(run.memory.pairs > 0)
            run.begin_problem(loss, grad_norm, space)
        run.loss, run.grad_norm = loss, grad_norm
        return defined

    def select(self, problems: np.ndarray) -> None:
        """Go on with the problems of a batch that are in these places."""
        self.metric.select(problems)
        self.origin = take(self.origin, problems)
        self.run, self.direction, self.aimed, self.running = take(
            (self.run, self.direction, self.aimed, self.running), problems
        )
        self.gram = [[value[problems] for value in row] for row in self.gram]
