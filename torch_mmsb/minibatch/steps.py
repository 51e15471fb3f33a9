"""The first stage of a fit: one step of `RiemannianSOAP` on each of many small batches."""

import math

import numpy as np

from ..closure.shards import is_dtensor
from ..result import Status
from ..stochastic.measured import MeasuredSOAP
from ..stochastic.options import decay
from .budget import Limit
from .session import Session

# A step may leave the loss's domain, as it does at a negative variance. The run then returns to a
# point at most this many steps back, and goes on with steps half as long.
SAFE_PERIOD = 16
# The defaults of the optimizer suit batches of up to the first size. From the second on, gradients
# are so steady that it pays to follow them three times as far, with these decay rates. On three
# networks with batches of 512, that lowers the loss by a tenth to a quarter.
NOISY_BATCH, STEADY_BATCH = 128, 512
NOISY, STEADY = (1.0, 0.9, 0.99), (3.0, 0.95, 0.95)  # The factor on the steps, β₁ and β₂.


class Steps:
    """Between its runs, the parameters hold the running average of the points.

    Args:
        size: The rows of a batch.
        end: Where the steps have decayed to zero.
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
        """Take so many steps, up to the limit, or until going back gives no defined loss."""
        session, optimizer = self._session, self._optimizer
        optimizer.train()
        try:
            self._run(limit, self._taken + count)
        except BaseException:
            # The average of shards needs all ranks, and the others may have met no error.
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
        """False if the gradient was not finite."""
        session, optimizer, run = self._session, self._optimizer, self._session.solver.run
        # The plan counts this step, which the budget has already been charged for.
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
