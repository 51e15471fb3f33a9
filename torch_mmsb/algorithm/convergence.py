"""The cheap test that proposes the end of a run. `check.py` then accepts or rejects the proposal.

The recent steps show how far the minimum lies for each unit of gradient. That gives an estimate d
of its distance, and ‖g‖·d bounds what is left to gain. A run seems done when that gain would not
show in the loss, or when d would not show in the first half of the parameters' digits.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Flag, Number, anyone, maximum, minimum, unboxed
from ..engine.neighbourhood import Neighbourhood
from ..engine.space import Space
from ..result import Status
from .run import Run


@dataclass(frozen=True)
class Tolerances:
    """On well-scaled problems these take about as many calls as a gradient norm of 1e-6 does."""

    gain: float = 2e-16  # Relative to the loss. It is the precision of float64.
    distance: float = 1.5e-8  # Relative to the parameters. It is the root of that precision.
    # The distance is only looked at once the gain is below this share of the loss's whole fall,
    # since the parameters' size takes a pass over them.
    early_gain: float = 1e-11
    # A loss counts as at least this large, or as this share of its fall if that is less. Otherwise
    # ‖x‖² would be minimized until it underflows.
    least_loss: float = 1e-8
    # In float32 the distance may stay at a few rounding errors. Each step that sets no record
    # allows two more of them, up to a limit. That saves a quarter of the calls.
    ulps: float = 2.0
    most_ulps: float = 32.0


TOLERANCES = Tolerances()


def loss_scale(run: Run) -> Number:
    """The size of the loss, or its fall so far if that is less, as it is beside a constant."""
    fall = run.progress.gained
    return maximum(minimum(abs(run.loss), fall), TOLERANCES.least_loss * minimum(1.0, fall))


def gain_left(run: Run) -> Number:
    return run.grad_norm * (run.grad_norm * run.progress.reach)


def seems_converged(problems: Flag, run: Run, space: Space) -> Flag:
    """Those of these problems that pass the test. They have just taken a step along u."""
    progress, gain = run.progress, gain_left(run)
    precision = run.eps
    if anyone(progress.idle > 0):  # Half precision in the graph rounds by an eighth of its spacing.
        precision = max(precision, space.objective.coarsest_eps / 8)
    early_gain = max(TOLERANCES.early_gain, (TOLERANCES.most_ulps * precision) ** 2)
    problems = problems & (gain <= early_gain * progress.gained)
    if not anyone(problems):
        return problems
    distance, extent = run.grad_norm * progress.reach, space.extent()
    ulps = minimum(1 + TOLERANCES.ulps * progress.idle, TOLERANCES.most_ulps)
    done = (gain <= TOLERANCES.gain * loss_scale(run)) | (distance <= ulps * precision * extent)
    if anyone(near := problems & (distance <= TOLERANCES.distance * extent)):
        with np.errstate(all="ignore"):
            size = unboxed(Neighbourhood(space, near).entrywise_extent())
        done = done | near & (distance <= TOLERANCES.distance * size)
    return problems & done


def success(run: Run) -> Status:
    """The status of a point that passes. In float32, rounding is what limits it."""
    return Status.PRECISION_LIMIT if run.eps > TOLERANCES.distance else Status.CONVERGED
