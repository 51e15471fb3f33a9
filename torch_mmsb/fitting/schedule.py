"""Divides the budget of a fit between its two stages.

The stochastic steps go first, for at most one pass. Then the line search gets a trial, and finishes
the fit if it converges there. Otherwise the steps resume where they were, with the rest of the
budget.
"""

import math
from collections.abc import Callable

from .handover import FIRST_SAMPLE, GROWTH, TRIAL_SHARE, Handover
from .session import Session, Trace
from .steps import Steps

# The limits of the default batch size, which is √n/4 for a budget of n rows. So four times the
# budget buys twice the steps.
SMALLEST_BATCH, LARGEST_BATCH = 16, 1024
# On large data the batch grows so that a pass has at most STEPS_A_PASS steps, as long as the whole
# run keeps FEWEST_STEPS. With smaller batches, the optimizer takes several times as long as the
# loss does.
STEPS_A_PASS, FEWEST_STEPS = 256, 1000
# The most passes for the stochastic steps. The line search gets any further ones, since only it can
# converge.
MOST_PASSES = 1000
# With fewer than EXACT_COMPARISON passes, the losses at the start and the end are compared on a
# sample, which costs SAMPLE_SHARE of the budget. With fewer than EXACT_RESULT passes, the reported
# result comes from that sample too.
EXACT_COMPARISON, EXACT_RESULT, SAMPLE_SHARE = 3, 2, 0.05


class Schedule:
    """Runs the stages of a fit.

    Args:
        checks: The passes and the evaluations to leave for the checks that follow the fit.
    """

    def __init__(self, session: Session, batch_size: int | None, checks: tuple[float, int]) -> None:
        self._session, self._batches = session, session.batches
        self._batch_size = batch_size
        total, passes = session.batches.total, session.budget.max_passes
        sample = round(min(total, max(2, SAMPLE_SHARE * passes * total)))
        self._compared_rows = total if passes >= EXACT_COMPARISON else sample
        self._result_rows = total if passes >= EXACT_RESULT else sample
        measures = {self._compared_rows, self._result_rows}
        self._end = session.budget.limit().without(*checks)
        self._before_measures = self._end.without(sum(measures) / total, len(measures))

    def run(self) -> None:
        """Run the fit. The solver's run then holds the result, and its batch is still drawn."""
        batches, session = self._batches, self._session
        is_small = batches.total <= GROWTH * FIRST_SAMPLE
        needs_no_steps = batches.total <= GROWTH * SMALLEST_BATCH or (
            is_small and session.learns_whole_hessian
        )
        if needs_no_steps and not self._batch_size:
            self._measure(batches.total, iterates=True)
        elif self._before_measures.calls_left(self._compared_rows / batches.total):
            self._run_stages()
        else:
            self._measure(self._result_rows)
        session.finish()

    def _measure(self, rows: int, iterates: bool = False, is_shown: bool = True) -> None:
        self._batches.draw(rows, is_measure=True)
        self._session.search(self._end if iterates else self._end.after(0), is_shown=is_shown)

    def _run_stages(self) -> None:
        session, total = self._session, self._batches.total
        self._measure(self._compared_rows, is_shown=False)
        self._best = session.mark()
        has_bad_row = not session.is_defined
        plan = self._before_measures.after(MOST_PASSES)
        steps = Steps(session, min(self._batch_size or self._default_batch(), total), plan)
        steps.run(
            plan.share(TRIAL_SHARE).after(1), math.ceil(TRIAL_SHARE * session.iterations_left)
        )
        handover = Handover(session, plan)
        is_promising = handover.is_promising()
        # The other rows have been fitted. Now the bad row must be hit, so that it can be named.
        if has_bad_row:
            self._measure(self._result_rows, iterates=self._result_rows == total)
            return
        if is_promising:
            self._batches.draw(self._compared_rows, is_measure=True)
            is_converging = handover.test()
            self._finish(is_converging)
            has_given_up = session.trace and not is_converging(session.trace)
            if not (has_given_up and session.iterations_left and plan.calls_left(1)):
                return
            self._best = session.mark()
        session.forget()
        steps.run(plan, session.iterations_left)
        del steps
        self._finish(bool)

    def _default_batch(self) -> int:
        """The default batch size, raised if `max_iter` or `max_eval` would leave passes unused."""
        budget, total = self._session.budget, self._batches.total
        rows = min(self._before_measures.passes - budget.passes, MOST_PASSES) * total
        steps = min(budget.max_eval, max(self._session.iterations_left, 1))
        thrifty = min(total / STEPS_A_PASS, rows / FEWEST_STEPS)
        size = max(math.sqrt(abs(rows)) / 4, thrifty, rows / steps, SMALLEST_BATCH)
        return int(min(size, LARGEST_BATCH, total / GROWTH))

    def _finish(self, goes_on: Callable[[Trace], bool]) -> None:
        """Search from here, or from the best point that was measured if this one is worse."""
        session, ceiling = self._session, float(self._best.run.loss)
        self._batches.draw(self._compared_rows, is_measure=True)
        limit = self._end if self._compared_rows == self._batches.total else self._end.after(0)
        session.search(limit, lambda trace: trace[0][1] <= ceiling and goes_on(trace))
        if not (session.trace and session.trace[0][1] <= ceiling):
            session.return_to(self._best)
            if limit.calls_left(self._batches.share):
                session.search(limit, goes_on)
        if self._result_rows != self._compared_rows:
            self._measure(self._result_rows)
