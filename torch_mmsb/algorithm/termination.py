"""Decides before each trial which problems search on, and gives the others their status."""

from ..arrays.numbers import Flag, Number, anyone, finite, negate, where
from ..result import Status
from .descent import Descent, Observer
from .line_search import Outcome
from .stalls import Stalls


class Termination:
    """`observer` sees the start and each new point. No problem passes its `last_iteration`."""

    def __init__(self, descent: Descent, last_iteration: float, observer: Observer) -> None:
        self._descent, self._last_iteration, self._observer = descent, last_iteration, observer
        self.stalls = Stalls(descent)
        self._moved, self._interrupted = True, False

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
            stalled = descent.running & run.progress.stalled
            if anyone(going := may_move & negate(stalled)):
                return not descent.space.objective.spent and going
            if not anyone(stalled):
                return False
            # A check makes calls of its own, so a batch's stalled problems wait for each other.
            verdict, self._moved = self.stalls.examine(stalled, may_move)
            self._end(verdict > 0, verdict)

    def allows_more(self) -> bool:
        """Show the point to the observer, for a loop of one problem that wants no verdict."""
        run = self._descent.run
        return not self._observer(run) and run.iterations < self._last_iteration

    def note(self, outcome: Outcome) -> None:
        descent, run = self._descent, self._descent.run
        self._moved = anyone(outcome.moves)
        run.progress.note_success(outcome.accepted, run)
        if anyone(outcome.failed):
            self.stalls.note_failure(outcome.failed, outcome.moves)
            descent.restart(outcome.failed)

    def _judge(self) -> None:
        """End the runs whose present point needs no further check."""
        run = self._descent.run
        self._end(run.is_within(self._descent.options.tolerance_grad), Status.CONVERGED.value)
        self._end(negate(finite(run.grad_norm)), Status.LINE_SEARCH_FAILED.value)
        self._end(run.settled > 0, run.settled)

    def _end(self, problems: Flag, status: Number) -> None:
        descent = self._descent
        if anyone(problems := problems & descent.running):
            descent.run.status = where(problems, status, descent.run.status)
            descent.running = descent.running & negate(problems)
