"""Decides before each trial which problems go on searching, and gives the others their status."""

import math

import numpy as np

from ..arrays.numbers import Flag, Number, anyone, finite, negate, unboxed, where
from ..descent.algorithm import Descent, Observer
from ..descent.line_search import Outcome
from ..result import Status
from .check import Check, Findings, can_measure
from .convergence import has_arrived, seems_converged, success
from .neighbourhood import Neighbourhood
from .probe import Probe
from .verdict import conclude

CONVERGED, FAILED = Status.CONVERGED.value, Status.LINE_SEARCH_FAILED.value
# Settled problems of a batch are checked early, and leave its arrays, once there are this many and
# they are at least as many as those still searching. For fewer, the calls of the check cost more
# than keeping them in the arrays. If none left early, a large batch would spend much of its time on
# problems that are already solved.
CROWD = 256


class Termination:
    """Judges the points of one descent.

    `observer` is called at the start and at each new point. No problem goes beyond the iteration
    `last_iteration`.
    """

    def __init__(self, descent: Descent, last_iteration: float, observer: Observer) -> None:
        self._descent, self._last_iteration, self._observer = descent, last_iteration, observer
        self._tolerance = descent.options.tolerance_grad
        self.findings = Findings()
        self._moved, self._interrupted = True, False
        run = descent.run
        conclude(run, where(descent.running, Status.BUDGET_USED.value, Status.NON_FINITE.value))
        # The user's tolerance overrules what the default test has found.
        if self._tolerance is not None:
            run.settled = where(run.settled == CONVERGED, 0, run.settled)
            run.verified = run.verified & (run.settled > 0)
        elif run.verified is True and self._may_hide_a_change():
            run.verified = False

    def _may_hide_a_change(self) -> bool:
        """Whether another loss could well have the same value and gradient here.

        A penalty vanishes with its gradient at zeros, at equal entries, or at the start.
        """
        run, around = self._descent.run, Neighbourhood(self._descent.space, True)
        with np.errstate(all="ignore"):
            return (
                not run.iterations
                or around.has_zeros(run.progress.longest_step)
                or bool(around.is_symmetric(exactly=True))
            )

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
            # A measurement takes as long for some problems as for all, so it is made once.
            if anyone(going) and (np.count_nonzero(settled) < crowd or can_measure(descent)):
                return not descent.space.objective.spent and going
            if anyone(going) or not anyone(stalled):
                self._check(settled, may_move)
            elif self._tolerance is None and can_measure(descent):
                self._check(waiting, may_move)
            else:
                self._examine(stalled)

    def note(self, outcome: Outcome) -> None:
        descent, run = self._descent, self._descent.run
        self._moved = anyone(outcome.moves)
        run.progress.note_success(outcome.accepted, run, run.search.noise)
        if anyone(contradicted := run.search.bracket.contradicted):
            run.progress.note_contradiction(contradicted & (outcome.accepted | outcome.failed))
        if anyone(outcome.failed):
            self._note_failure(outcome.failed, outcome.moves)
        if self._tolerance is None and self._moved:
            passed = seems_converged(outcome.moves, run, descent.space)
            if descent.direction.is_measured:
                passed = passed | outcome.moves & has_arrived(run)
            if anyone(passed):
                run.settled = where(passed, success(run).value, run.settled)

    def _note_failure(self, problems: Flag, moved: Flag) -> None:
        """Record failed searches. `moved` flags those that took the best decrease they saw."""
        space, progress = self._descent.space, self._descent.run.progress
        again = anyone(problems & (progress.failures > 0))
        space.retreat(problems & negate(moved))
        progress.note_failure(problems, moved)
        if again:
            space.objective.raise_obstacle()

    def _judge(self) -> None:
        """End the runs whose present point needs no further check."""
        run = self._descent.run
        norm, tolerance = run.grad_norm, self._tolerance
        if not anyone(
            (norm <= (tolerance or 0)) | (norm != norm) | (norm == math.inf) | run.verified
        ):
            return
        if tolerance is None:
            at_zero = where(run.progress.loss_noise > 0, success(run).value, CONVERGED)
            run.settled = where(norm == 0, at_zero, run.settled)
        else:
            self._end(norm <= tolerance, CONVERGED)
        self._end(run.verified & (run.settled > 0), run.settled)
        self._end(negate(finite(norm)), FAILED)

    def _examine(self, problems: Flag) -> None:
        """Probe stalled runs. One whose gradient is only rounding error seems done.

        Any other run goes on or fails.
        """
        descent, run = self._descent, self._descent.run
        progress = run.progress
        finding = Probe(Neighbourhood(descent.space, problems), run, progress, problems).examine()
        at_limit, failed = unboxed(finding.at_limit), unboxed(finding.failed)
        self.findings.is_random |= anyone(finding.random)
        descent.space.retreat(problems)
        descent.restart(problems & negate(at_limit) & (progress.failures > 0))
        progress.loss_noise = where(problems, unboxed(finding.loss_noise), progress.loss_noise)
        progress.note_contradiction(unboxed(finding.contradicted))
        progress.stalled = progress.stalled & negate(problems)
        progress.clear(failed, run)
        run.settled = where(at_limit, Status.PRECISION_LIMIT.value, run.settled)
        self._end(failed, FAILED)

    def _check(self, problems: Flag, may_move: Flag) -> None:
        """Give these runs the status that they seem to have earned, unless one can gain more."""
        run = self._descent.run
        falls = run.progress.runs_off(run) | (run.settled == 0) & run.progress.has_plunged(run)
        if anyone(unbounded := problems & falls):
            settled = unbounded & (run.settled > 0)
            run.settled = where(settled, 0, run.settled)
            self._end(settled, FAILED)
            if anyone(stalled := unbounded ^ settled):
                self._examine(stalled)
            return
        check = Check(self._descent, problems, may_move, self.findings)
        passed, moved = check.run(), unboxed(check.trials.moved)
        undecided, self._moved = unboxed(check.undecided), anyone(moved)
        # The check has used the pairs and the step size that the failed searches left. They must
        # not carry over to another loss.
        self._descent.restart(passed & (run.progress.failures > 0))
        run.settled = where(passed, check.status, run.settled)
        run.verified = run.verified | passed
        again = moved & unboxed(check.goes_on)
        if self._tolerance is None:
            run.progress.stalled = run.progress.stalled | again
        else:  # A stall would go to the probe, and the searches in between might undo the gain.
            run.settled = where(again, Status.PRECISION_LIMIT.value, run.settled)
        run.progress.stalled = run.progress.stalled & negate(passed)
        self._end(passed, run.settled)
        # A problem with no iterations left cannot take the gain. The next step finds it again.
        self._end(problems & negate(passed | undecided | may_move), Status.BUDGET_USED.value)
        if anyone(undecided):
            self._examine(undecided)

    def _end(self, problems: Flag, status: Number) -> None:
        """End these runs with this status. A point that its dtype cannot hold never succeeds."""
        descent = self._descent
        if anyone(problems := problems & descent.running):
            finished = status != Status.BUDGET_USED.value
            falls = (status == FAILED) & descent.run.progress.has_plunged(descent.run)
            status = where(falls, Status.NO_MINIMUM.value, status)
            status = where(finished & descent.space.is_beyond_dtype(), FAILED, status)
            conclude(descent.run, status, problems)
            descent.running = descent.running & negate(problems)
