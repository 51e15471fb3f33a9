"""The first stage of a fit: one step of `RiemannianSOAP` on each of many small batches."""

import math

import numpy as np

from ..result import Status
from ..stochastic.measured import MeasuredSOAP
from ..stochastic.options import decay
from ..stopping.verdict import conclude
from .budget import Limit
from .session import Session

# The number of steps between snapshots. If a step leaves the loss's domain, as at a negative
# variance, the run returns to the last snapshot and goes on with steps half as long.
SAFE_PERIOD = 16
# Batches of up to NOISY_BATCH rows use the settings NOISY, which are the optimizer's defaults. From
# STEADY_BATCH rows on, the gradients have so little noise that the settings STEADY pay. Sizes in
# between interpolate. On the three models of `benchmarks.large_data` with 12 passes, STEADY lowers
# the loss by 2% to 6%.
NOISY_BATCH, STEADY_BATCH = 128, 512
NOISY, STEADY = (0.9, 0.99), (0.95, 0.95)  # β₁ and β₂.


class Steps:
    """Runs the steps.

    Until the step size begins to decay, the parameters follow a running average of the iterates.
    So the line search's trial, and a fit that is stopped early, get a point with little noise.

    Args:
        size: The number of rows in a batch.
        end: The limit at which the step size has decayed to zero.
    """

    def __init__(self, session: Session, size: int, end: Limit) -> None:
        self._session, self._size = session, size
        self._share = size / session.batches.total
        steadiness = np.interp(math.log(size), np.log([NOISY_BATCH, STEADY_BATCH]), [0, 1])
        betas = [float(a + steadiness * (b - a)) for a, b in zip(NOISY, STEADY, strict=True)]
        self._end, self._taken, self._lr = end, 0, 1.0
        solver = session.solver
        self._optimizer = MeasuredSOAP(
            solver.set.parameters, betas=(betas[0], betas[1]), maximize=solver.options.maximize
        )

    def run(self, limit: Limit, count: int) -> None:
        """Take `count` steps. Stop early at the limit, or if the last snapshot fails as well."""
        last = self._taken + count
        session, has_failed = self._session, False
        safe = session.snapshot()
        while self._taken < last and not session.interrupted and limit.calls_left(self._share):
            session.batches.draw_next(self._size)
            loss = session.loss(backward=True)
            here = session.snapshot() if self._taken % SAFE_PERIOD == 0 else safe
            if math.isfinite(loss) and self._step(loss):
                safe, has_failed = here, False
                continue
            safe.restore()
            if has_failed:
                return
            self._lr, has_failed = self._lr / 2, True

    def _step(self, loss: float) -> bool:
        """Take one step. Return False if the gradient was not finite."""
        session, optimizer, run = self._session, self._optimizer, self._session.solver.run
        # The 1 is for this step, whose evaluation has already been charged to the budget.
        left = min(self._end.calls_left(self._share) + 1, session.iterations_left)
        total_steps = self._taken + int(left)
        decays = decay(self._taken + 1, total_steps) < 1
        optimizer.param_groups[0].update(
            lr=self._lr, peak_lr=self._lr, total_steps=total_steps if decays else None
        )
        if (lengths := optimizer.measured_step()) is None:
            return False
        self._taken += 1
        run.loss, run.grad_norm = loss, lengths.gradient
        conclude(run, Status.BUDGET_USED)
        if not run.iterations:
            session.observe()  # The history begins with a row for the start.
        run.iterations, run.memory.step_length = run.iterations + 1, lengths.step
        session.observe()
        return True
