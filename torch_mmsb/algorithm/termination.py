"""Decides before each trial which problems search on, and gives the others their status."""

import math

import numpy as np

from ..arrays.numbers import Flag, Number, anyone, finite, negate, where
from ..result import Status
from .convergence import seems_converged, success
from .descent import Descent, Observer
from .line_search import Outcome
from .stalls import Stalls
from .verification import Verification

CONVERGED, FAILED = Status.CONVERGED.value, Status.LINE_SEARCH_FAILED.value
# So many settled problems of a batch, if they are the greater part, are checked at once and leave
# its arrays. For fewer, the calls of the check cost more than their place in the arrays. If
# none left early, 10,000 eigenproblems would take 1.5 times as long.
CROWD = 256


class Termination:
    """`observer` sees the start and each new point. No problem passes its `last_iteration`."""

    def __init__(self, descent: Descent, last_iteration: float, observer: Observer) -> None:
        self._descent, self._last_iteration, self._observer = descent, last_iteration, observer
        self._tolerance = descent.options.tolerance_grad
        self.stalls = Stalls(descent)
        self._moved, self._interrupted = True, False
        if self._tolerance is not None:  # It overrules what the default test has found.
            run = descent.run
            run.settled = where(run.settled == CONVERGED, 0, run.settled)
            run.verified = run.verified & (run.settled > 0)

    def going(self) -> Flag:
        descent = self._descent
        while True:
            if self._moved:
                self._judge()
                self._moved, self._interrupted = False, self._observer(descent.run)
            if self._interrupted:
                return False
            run = descent.run
            may_move = descent.running & (run.iterations < self._last_iteration)
            waiting = descent.running & (run.progress.stalled | (run.settled > 0))
            if not anyone(waiting):
                return not descent.space.objective.spent and may_move
            # A check makes calls of its own, so the problems of a batch wait for each other.
            going, stalled = may_move & negate(waiting), waiting & (run.settled == 0)
            settled = waiting ^ stalled
            crowd = np.maximum(CROWD, np.count_nonzero(going))
            if anyone(going) and np.count_nonzero(settled) < crowd:
                return not descent.space.objective.spent and going
            if anyone(stalled) and not anyone(going):
                verdict, self._moved = self.stalls.examine(stalled, may_move)
                self._end(verdict > 0, verdict)
            else:
                self._verify(settled, may_move)

    def allows_more(self) -> bool:
        """Show the point to the observer, for a loop of one problem that wants no verdict."""
        run = self._descent.run
        return not self._observer(run) and run.iterations < self._last_iteration

    def note(self, outcome: Outcome) -> None:
        descent, run = self._descent, self._descent.run
        self._moved = anyone(outcome.moves)
        run.progress.note_success(outcome.accepted, run, run.search.noise)
        if anyone(contradicted := run.search.contradicted):
            run.progress.note_contradiction(contradicted & (outcome.accepted | outcome.failed))
        if anyone(outcome.failed):
            self.stalls.note_failure(outcome.failed, outcome.moves)
        if self._tolerance is None and self._moved:
            passed = seems_converged(outcome.moves, run, descent.space)
            if anyone(passed):
                run.settled = where(passed, success(run).value, run.settled)

    def _judge(self) -> None:
        """End the runs whose present point needs no further check."""
        run = self._descent.run
        norm, tolerance = run.grad_norm, self._tolerance
        if not anyone(
            (norm <= (tolerance or 0)) | (norm != norm) | (norm == math.inf) | run.verified
        ):
            return
        if tolerance is None:
            run.settled = where(norm == 0, CONVERGED, run.settled)
        else:
            self._end(norm <= tolerance, CONVERGED)
        self._end(run.verified & (run.settled > 0), run.settled)
        self._end(negate(finite(norm)), FAILED)

    def _verify(self, problems: Flag, may_move: Flag) -> None:
        """Give these runs the status that they seem to have earned, unless one can gain more."""
        descent, run = self._descent, self._descent.run
        if anyone(unbounded := problems & run.progress.runs_off(run)):
            run.settled = where(unbounded, 0, run.settled)
            self._end(unbounded, FAILED)
            return
        verification = Verification(descent, problems)
        found: Flag = problems & False
        for row in verification.neglected_directions():
            if anyone(problems):
                gain = verification.along(problems, row)
                descent.space.retreat(problems)
                descent.search_along(gain.problems & may_move, gain.slope, gain.trial)
                problems, found = problems & negate(gain.problems), found | gain.problems
        if anyone(problems):
            lower = verification.plateau(problems)
            self._moved = descent.jump(lower.problems & may_move, lower.trial)
            descent.space.retreat(problems)
            problems, found = problems & negate(lower.problems), found | lower.problems
        run.verified = run.verified | problems
        self._end(problems, run.settled)
        # Without the iterations for it, the next step finds the gain again.
        self._end(found & negate(may_move), Status.BUDGET_USED.value)

    def _end(self, problems: Flag, status: Number) -> None:
        descent = self._descent
        if anyone(problems := problems & descent.running):
            descent.run.status = where(problems, status, descent.run.status)
            descent.running = descent.running & negate(problems)
