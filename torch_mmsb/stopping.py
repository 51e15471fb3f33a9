"""When to stop, and whether rounding is to blame.

A run comes into doubt when a search fails, or when neither the loss nor the gradient norm has set
a record for a while. One more trial then measures the curvature, which tells how far the gradient
moves when the parameters move by one rounding error. Only a gradient of about that size earns
`PRECISION_LIMIT`. A wrong or noisy gradient, or one at a kink, is far larger.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from .floats import clamp
from .result import Status
from .run import Run

LOSS_ULPS = 32  # Changes of the loss within this many rounding errors mean nothing.
NEAR_FLOOR = 4  # Up to this multiple of its rounding error, a gradient is nothing but rounding.
FAR_FLOOR = 50  # Beyond this multiple rounding is not to blame.
PATIENCE = 10  # Iterations without a record before a doubt.
MAX_STRIKES = 10


class Rounding(NamedTuple):
    """The rounding errors to expect at a point."""

    gradient: float
    loss: float


def tolerance(run: Run, tolerance_grad: float | None) -> float:
    return 1e-6 * min(1.0, run.first_grad_norm) if tolerance_grad is None else tolerance_grad


def loss_noise(run: Run) -> float:
    return clamp(LOSS_ULPS * run.eps * abs(run.loss), run.loss_noise, math.inf)


def estimate_rounding(run: Run, curvature: float, size: float, slope_terms: float) -> Rounding:
    """From the curvature along the gradient, and the size of the parameters along it.

    The square root is the size of the residuals that cancel in a least-squares gradient.
    """
    gradient = curvature * size + slope_terms
    residuals = math.sqrt(curvature) * math.sqrt(abs(run.loss))
    return Rounding(run.eps * (gradient + residuals), 8 * run.eps * gradient * size)


def clear_evidence(run: Run) -> None:
    run.record_loss, run.record_grad_norm = run.loss, run.grad_norm
    run.idle = run.strikes = 0
    run.in_doubt = False


def note_success(run: Run) -> None:
    """Take in a step that met the Wolfe conditions."""
    run.idle += 1
    if run.loss < run.record_loss - loss_noise(run):
        run.record_loss = run.loss
        run.loss_noise *= 0.9  # The estimate belongs to the point where it was made.
        run.idle = run.strikes = 0
    if run.grad_norm < 0.9 * run.record_grad_norm:
        run.record_grad_norm = run.grad_norm
        run.idle = run.strikes = 0
    run.in_doubt = run.idle > 0 and run.idle % PATIENCE == 0


def note_failure(run: Run, moved: bool) -> None:
    """Take in a failed search. Two that find no decrease at all end the run."""
    run.strikes += 1 if moved else MAX_STRIKES // 2
    run.in_doubt = True


def verdict(run: Run, rounding: Rounding, repeats: Callable[[], bool]) -> Status | None:
    """Settle a doubt. `None` means go on. `repeats` tests whether the gradient is free of noise."""
    if run.strikes:
        # A loss that is a difference of larger terms has more noise than its size suggests.
        run.loss_noise = max(rounding.loss, run.loss_noise / 2)
    hopeless = run.strikes >= MAX_STRIKES or run.idle >= max(200, run.iterations // 2)
    # The longer nothing improves the less proof it takes, but the run should not end on a peak.
    on_peak = run.grad_norm > (1 + max(run.idle, PATIENCE) / 20) * run.record_grad_norm
    allowance = FAR_FLOOR if hopeless else 0 if on_peak else min(1 + run.idle / PATIENCE, FAR_FLOOR)
    near = run.grad_norm <= NEAR_FLOOR * rounding.gradient
    if run.grad_norm <= allowance * rounding.gradient and (near or repeats()):
        return Status.PRECISION_LIMIT
    return Status.LINE_SEARCH_FAILED if hopeless else None
