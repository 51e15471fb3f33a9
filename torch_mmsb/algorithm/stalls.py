"""What becomes of a run that has stalled: it ends, takes a Newton step, or goes on as it was."""

from ..arrays.numbers import Flag, Number, anyone, negate, unboxed, where
from ..engine.neighbourhood import Neighbourhood
from ..result import Status
from .descent import Descent
from .line_search import Trial
from .probe import Probe


class Stalls:
    def __init__(self, descent: Descent) -> None:
        self._descent = descent
        self.random: Flag = False  # Whether the last check found the loss to be random.

    def note_failure(self, problems: Flag, moved: Flag) -> None:
        """Take in failed searches, of which some have moved to the best decrease that they saw."""
        space, progress = self._descent.space, self._descent.run.progress
        again = anyone(problems & (progress.failures > 0))
        space.retreat(problems & negate(moved))
        progress.note_failure(problems, moved)
        if again:
            space.objective.raise_obstacle()

    def examine(self, problems: Flag, may_move: Flag) -> tuple[Number, bool]:
        """The value of the `Status` of each problem that ends here, or 0, and whether any moved."""
        descent, run = self._descent, self._descent.run
        progress = run.progress
        finding = Probe(Neighbourhood(descent.space, problems), run, progress, problems).examine()
        at_limit, failed, self.random, noise, descends = map(unboxed, finding[:5])
        descent.restart(problems & (progress.failures > 0))
        progress.loss_noise = where(problems, noise, progress.loss_noise)
        progress.note_contradiction(unboxed(finding.contradicted))
        progress.stalled = progress.stalled & negate(problems)
        moves = descends & may_move
        moved = descent.jump(moves, Trial(*map(unboxed, finding.trial)))
        descent.space.retreat(problems & negate(moves))
        progress.clear(failed, run)
        run.settled = where(at_limit, Status.PRECISION_LIMIT.value, run.settled)
        verdict = where(failed, Status.LINE_SEARCH_FAILED.value, 0)
        # The next step finds this descent again.
        postponed = descends & negate(may_move)
        progress.stalled = progress.stalled | postponed
        return where(postponed, Status.BUDGET_USED.value, verdict), moved
