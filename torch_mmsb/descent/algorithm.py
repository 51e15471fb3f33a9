"""The paper's Algorithm 1, which all methods share, for one problem or for many.

The code works on numbers, which are floats for one problem and arrays for a batch. In a batch the
formulas run for all problems, and flags select the results that apply. Each evaluation of the loss
advances every line search by one trial.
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
    finite,
    magnitude,
    maximum,
    minimum,
    negate,
    root,
    where,
)
from ..arrays.trees import merge, take
from ..space.base import Space
from .direction import Direction
from .line_search import Conditions, Outcome, Trial, WolfeSearch
from .memory import Heading, Origin
from .rule import Options, Rule
from .run import Run
from .stalls import LOSS_ULPS

# An observer is called at each new point, and returns True to end the step.
Observer = Callable[[Run], bool]


class Monitor(Protocol):
    def going(self) -> Flag:
        """The problems that should go on searching."""

    def note(self, outcome: Outcome) -> None:
        """Record the outcome of a trial, which may have ended some searches."""


class Descent:
    """The iterations of one `step`. Call `start`, and then `iterate`."""

    def __init__(
        self, rule: Rule, options: Options, space: Space, direction: Direction, run: Run
    ) -> None:
        self.rule, self.options, self.run = rule, options, run
        self.space, self.direction = space, direction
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
        self.ceiling: Number = math.inf  # The loss at the start of the run, with its rounding.
        self.heading = Heading()
        # Whether `heading` describes a direction from the current point.
        self.aimed: Flag = negate(space.everyone)
        self.running: Flag = space.everyone  # Whether the problem has no verdict yet.

    def iterate(self, monitor: Monitor) -> None:
        """Algorithm 1."""
        while anyone(going := monitor.going()):
            if anyone(arrived := going & negate(self.aimed)):
                self.aim(arrived)  # The direction η.
            outcome = self.try_step(going)  # R(x, tu) for t = α‖η‖, and the Wolfe conditions.
            if anyone(outcome.moves):
                self.accept(outcome.moves, outcome.trial)  # The new x, g, s and y.
            monitor.note(outcome)

    def aim(self, problems: Flag) -> None:
        """Set the direction that the last pair gives, or else that of steepest descent."""
        run, direction = self.run, self.direction
        direction.prepare(self.running, run)
        aimed = paired = problems & (run.memory.pairs > 0)
        if anyone(paired):
            run.memory.stretch = divide(root(self.gram[1][1]), run.memory.step_length)
            try:
                aimed = direction.aim(paired, run, self.gram, self.heading)
            # Python's floats raise these errors at the limits of their range.
            except (ZeroDivisionError, OverflowError):
                aimed = False
        if anyone(left := problems ^ aimed):
            self.forget(left & paired)
            direction.aim_steepest(left, run, self.gram, self.heading)
        self.begin_search(problems, direction.first_trial(aimed, run, self.options.lr))

    def begin_search(self, problems: Flag, alpha: Number) -> None:
        """Start a search along η/‖η‖, which keeps slopes and steps within the range of float32.

        A search that `max_eval` has cut short is resumed instead.
        """
        run, heading = self.run, self.heading
        first = where(run.search.step > 0, run.search.step, alpha * heading.norm)
        if anyone(unknown := problems & negate((first > 0) & (first < math.inf))):
            first = where(unknown, self.options.lr * self.direction.first_length(), first)
        start = Trial(0.0, run.loss, heading.slope / heading.norm)
        # A search may rise by four times the noise, and must stay below the ceiling.
        room = maximum(
            (self.ceiling - run.loss) / 4, self.conditions.resolution * magnitude(run.loss)
        )
        noise = minimum(run.progress.noise(run), room)
        search = WolfeSearch.begin(start, first, noise, self.conditions)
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
        run, memory, direction = self.run, self.run.memory, self.direction
        memory.note(problems, self.heading, trial.step, trial.slope)
        run.progress.note_step(problems, run.search.start, trial, run.grad_norm, run.search.noise)
        # Once `space.accept` has returned, a Ctrl-C keeps the new point. The count of pairs stays
        # at 0 until the new pair is complete, so that a half-written pair is never used.
        pairs, memory.pairs = memory.pairs + problems, 0
        run.note_step(problems, trial)
        gram = self.gram = self.space.accept(problems, trial.step)
        run.grad_norm = root(gram[0][0])
        direction.update(problems, self.running, run, gram, trial)
        # The first pair gives η its scale, so the α of the first search is a poor guess for the
        # second. On a rotation of `benchmarks.real_layers`, it would cost a third more calls.
        if direction.usual_step:
            is_first = problems & (pairs == 1)
            memory.typical_step = where(is_first, direction.usual_step, memory.typical_step)
        memory.pairs = pairs
        if anyone(renewed := self.space.renewed):
            self.restart(renewed)
            run.progress.clear(renewed, run)
            direction.note_new_coordinates(renewed)

    def jump(self, problems: Flag, trial: Trial, slope: Number, fall: Number) -> None:
        """Accept the last trial, at which a check has found that the loss falls by so much.

        `slope` is the slope at the start of the step, or NaN if the loss along the step is far from
        a parabola.
        """
        if not anyone(problems):
            return
        run, progress = self.run, self.run.progress
        self.direction.note_missed_descent(run)
        self.forget(problems & ((slope != slope) | (progress.failures > 0)))
        self.heading.set(problems, -2 * fall / trial.step, 1.0, 1.0, run.grad_norm)
        run.search.reset(problems)
        self.begin_search(problems, 1.0)
        run.search.reset(problems)
        self.aimed, reach = self.aimed & negate(problems), progress.reach
        self.accept(problems, trial)
        # The gradient may have been zero, so this step says nothing of the distance to the minimum.
        progress.reach = where(problems, reach, progress.reach)
        typical = self.direction.usual_step
        run.memory.typical_step = where(problems, typical, run.memory.typical_step)
        progress.loss_noise = where(problems, 0.0, progress.loss_noise)
        progress.clear(problems, run)
        if anyone(steep := problems & (trial.slope < slope / 2)):
            self._search_on(steep, clamp(divide(trial.slope, slope - trial.slope), 0.0, 1e3))

    def _search_on(self, problems: Flag, steps: Number) -> None:
        """Let the next search continue along s.

        `steps` is the distance to the minimum of a parabola, in multiples of the length of s.
        """
        slope, norm = self.space.aim_along(problems, self.space.rows()[..., 1, :])
        problems = problems & (slope < 0)
        steps = where(steps > 0, steps, 10.0)
        self.heading.set(problems, slope * steps, norm * steps, norm * steps, self.run.grad_norm)
        self.begin_search(problems, 1.0)

    def forget(self, problems: Flag) -> None:
        """Drop these problems' pairs, so that their next direction is the steepest."""
        if anyone(problems):
            self.run.memory.pairs = where(problems, 0, self.run.memory.pairs)
            self.direction.forget(problems)

    def restart(self, problems: Flag) -> None:
        """Drop these problems' pairs and their typical step size."""
        self.forget(problems)
        self.run.memory.typical_step = where(problems, 0.0, self.run.memory.typical_step)

    def start(self, loss: Number) -> Flag:
        """Carry the run over to the point of the last evaluation.

        Returns False where the loss or the gradient is not finite. If that holds for all problems,
        the run is left unchanged.
        """
        run, space, paired = self.run, self.space, anyone(self.run.memory.pairs > 0)
        loss, self.gram = space.start(loss, paired)
        grad_norm = root(self.gram[0][0])
        defined = finite(loss) & finite(grad_norm)
        if not anyone(defined):
            return defined
        self.origin = Origin.of(space)
        self.direction.start()
        if paired and (loss, grad_norm) != (run.loss, run.grad_norm):
            self.gram = space.adopt_pair()
        if not (run.status and run.is_same_problem(loss, grad_norm, space)):
            if space.entries_count != run.entries or not self.rule.outlives_batch:
                self.forget(run.memory.pairs > 0)
            run.begin_problem(loss, grad_norm, space)
        run.loss, run.grad_norm = loss, grad_norm
        self.ceiling = loss + run.progress.gained + self.conditions.resolution * magnitude(loss)
        return defined

    def select(self, problems: np.ndarray) -> None:
        """Keep only the problems of a batch that have these indices."""
        self.direction.select(problems)
        self.origin, self.ceiling = take((self.origin, self.ceiling), problems)
        self.run, self.heading, self.aimed, self.running = take(
            (self.run, self.heading, self.aimed, self.running), problems
        )
        self.gram = [[take(value, problems) for value in row] for row in self.gram]
