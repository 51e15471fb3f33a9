"""What becomes of a run that has stalled: it ends, takes a Newton step, or goes on as it was."""

from ..arrays.numbers import Flag, Number, anyone, negate, unboxed, where
from ..arrays.trees import merge
from ..engine.neighbourhood import Neighbourhood
from ..result import Status
from .descent import Descent
from .line_search import Trial
from .memory import Direction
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
        """The value of each problem's `Status`, or 0 if it has none yet, and whether any moved."""
        descent, run = self._descent, self._descent.run
        progress = run.progress
        finding = Probe(Neighbourhood(descent.space, problems), run, progress, problems).examine()
        at_limit, failed, self.random, noise, descends = map(unboxed, finding[:5])
        progress.loss_noise = where(problems, noise, progress.loss_noise)
        progress.stalled = progress.stalled & negate(problems)
        moves = descends & may_move
        if anyone(moves):
            self._take_newton_step(moves, Trial(*map(unboxed, finding.trial)))
        descent.space.retreat(problems & negate(moves))
        progress.clear(failed, run)
        # A restart knows no better first trial than the one from the curvature along −g.
        best_step = unboxed(finding.best_step)
        shorter = (
            (run.memory.typical_step == 0) & (best_step > 0) & (best_step < descent.options.lr)
        )
        run.search.step = where(problems & negate(moves) & shorter, best_step, run.search.step)
        run.settled = where(at_limit, Status.PRECISION_LIMIT.value, run.settled)
        verdict = where(failed, Status.LINE_SEARCH_FAILED.value, run.settled)
        # The next step finds this descent again.
        postponed = descends & negate(may_move)
        progress.stalled = progress.stalled | postponed
        return where(postponed, Status.BUDGET_USED.value, verdict), anyone(moves)

    def _take_newton_step(self, problems: Flag, trial: Trial) -> None:
        """Accept a step that the rule could not see. That it could not calls for learning."""
        descent, run = self._descent, self._descent.run
        if descent.metric.screening:
            descent.start_learning()
        descent.forget(problems)
        secant = Direction(2 * (trial.loss - run.loss) / trial.step, 1.0, 1.0, run.grad_norm)
        descent.direction = merge(problems, secant, descent.direction)
        descent.accept(problems, trial)
        typical = float(descent.metric.is_learned)
        run.memory.typical_step = where(problems, typical, run.memory.typical_step)
        run.progress.loss_noise = where(problems, 0.0, run.progress.loss_noise)
        run.progress.clear(problems, run)
