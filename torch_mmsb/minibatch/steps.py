"""The first stage of a fit: one step of `RiemannianSOAP` on each of many small batches."""

import math

import numpy as np

from ..closure.shards import is_dtensor
from ..result import Status
from ..stochastic.measured import MeasuredSOAP
from ..stochastic.options import decay
from .budget import Limit
from .session import Session

# The number of steps between snapshots. If a step leaves the loss's domain, as at a negative
# variance, the run returns to the last snapshot and goes on with steps half as long.
SAFE_PERIOD = 16
# Batches of up to NOISY_BATCH rows use the settings NOISY, which are the optimizer's defaults. From
# STEADY_BATCH rows on, the gradients have so little noise that the longer steps of STEADY pay.
# Sizes in between interpolate. On the three models of `benchmarks.large_data` with batches of 512,
# STEADY lowers the loss by a tenth to a quarter.
NOISY_BATCH, STEADY_BATCH = 128, 512
NOISY, STEADY = (1.0, 0.9, 0.99), (3.0, 0.95, 0.95)  # The factor on the steps, β₁ and β₂.


class Steps:
    """Runs the steps. Between runs, the parameters hold the running average of the points.

    Args:
        size: The number of rows in a batch.
        end: The limit at which the step size has decayed to zero.
    """

    def __init__(self, session: Session, size: int, end: Limit) -> None:
        self._session, self._size = session, size
        self._share = size / session.batches.total
        steadiness = np.interp(math.log(size), np.log([NOISY_BATCH, STEADY_BATCH]), [0, 1])
        lr, *betas = (float(a + steadiness * (b - a)) for a, b in zip(NOISY, STEADY, strict=True))
        self._end, self._taken, self._lr = end, 0, lr
        solver = session.solver
        self._optimizer = MeasuredSOAP(
            solver.set.parameters, betas=(betas[0], betas[1]), maximize=solver.options.maximize
        )

    def run(self, limit: Limit, count: int) -> None:
        """Take `count` steps. Stop early at the limit, or if the last snapshot fails as well."""
        session, optimizer = self._session, self._optimizer
        optimizer.train()
        try:
            self._run(limit, self._taken + count)
        except BaseException:
            # Averaging shards is a collective, and the other ranks may not have raised.
            if not any(map(is_dtensor, session.solver.set.parameters)):
                optimizer.eval()
            raise
        optimizer.eval()

    def _run(self, limit: Limit, last: int) -> None:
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
        optimizer.param_groups[0]["lr"] = self._lr * decay(self._taken + 1, total_steps)
        if (lengths := optimizer.measured_step()) is None:
            return False
        self._taken += 1
        run.status, run.loss, run.grad_norm = Status.BUDGET_USED.value, loss, lengths.gradient
        if not run.iterations:
            session.observe()  # The history begins with a row for the start.
        run.iterations, run.memory.step_length = run.iterations + 1, lengths.step
        if session.is_watched:
            optimizer.eval()
        session.observe()
        optimizer.train()
        return True
