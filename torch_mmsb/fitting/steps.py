"""The first stage of a fit: one step of `RiemannianSOAP` on each of many small batches."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..arrays.ops import read
from ..optim.messages import Messages
from ..stochastic.finite import non_finite
from ..stochastic.options import decay, read_options
from ..stochastic.soap import RiemannianSOAP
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


class Lengths(NamedTuple):
    """The norms of the gradient and the step, over all parameters, in the manifolds' metric."""

    gradient: float
    step: float


class _Silence(Messages):
    def warn_once(self, message: str, kind: str | None = None) -> None:
        """Stay silent, since the solver of `fit` has already warned about these parameters."""


class MeasuredSOAP(RiemannianSOAP):
    """It takes a single parameter group, and its caller must turn autograd and autocast off."""

    @cached_property
    def _messages(self) -> Messages:
        return _Silence()

    def measured_step(self) -> Lengths | None:
        """Take a step, unless a gradient is not finite."""
        self._update_plan()
        if self._plan.parameters and non_finite(self._plan.parameters).any():
            return None
        options, norms = read_options(self.param_groups[0]), list[Tensor]()
        self._move([options], None, norms)
        numbers, number = read(norms), self.param_groups[0]["steps_taken"]
        return Lengths(
            math.hypot(*numbers[::2]),
            options.lr_in_force(number, options.lr) * math.hypot(*numbers[1::2]),
        )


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
        self._optimizer = MeasuredSOAP(
            session.parameters, betas=(betas[0], betas[1]), maximize=session.maximize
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
        session, optimizer = self._session, self._optimizer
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
        session.note_step(loss, *lengths)
        return True
