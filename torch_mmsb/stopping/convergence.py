"""The cheap test that proposes the end of a run. `check.py` then accepts or rejects the proposal.

The recent steps show how far the minimum lies for each unit of gradient. That gives an estimate d
of the distance to the minimum, and ‖g‖·d bounds the decrease that is left. A run seems done when
that decrease would not show in the loss, or when d would not show in the first half of the
parameters' digits.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays.numbers import Flag, Number, anyone, magnitude, maximum, minimum, unboxed
from ..descent.run import Run
from ..result import Status
from ..space.base import Space
from .neighbourhood import Neighbourhood


@dataclass(frozen=True)
class Tolerances:
    """On well-scaled problems, these take about as many calls as stopping at ‖g‖ = 1e-6 does."""

    # The tolerance for the remaining decrease, relative to the loss. It is the precision of
    # float64.
    gain: float = 2e-16
    # The tolerance for the distance to the minimum, relative to the parameters. It is the square
    # root of the precision of float64.
    distance: float = 1.5e-8
    # Under a measured Hessian, a run seems done after a step that gained this share of the loss.
    last_gain: float = 1e-14
    # The test is skipped until the remaining decrease is below this share of the total decrease,
    # since measuring the size of the parameters takes a pass over them.
    early_gain: float = 1e-11
    # The floor on the scale of the loss. It is multiplied by the total decrease if that is below 1.
    # Without a floor, ‖x‖² would be minimized until it underflows.
    least_loss: float = 1e-8
    # In float32 the distance may never fall below a few rounding errors, and waiting for it wastes
    # calls. So each iteration that sets no record raises the tolerance by `ulps` rounding errors,
    # up to `most_ulps`.
    ulps: float = 2.0
    most_ulps: float = 32.0


TOLERANCES = Tolerances()
WORTHWHILE = 1e-9  # The smallest decrease, relative to the loss, for which a check moves on.


def loss_scale(run: Run) -> Number:
    """The size of the loss, or its total decrease if that is less.

    The decrease is the better scale when the loss contains a large constant.
    """
    fall = run.progress.gained
    return maximum(minimum(magnitude(run.loss), fall), TOLERANCES.least_loss * minimum(1.0, fall))


def gain_left(run: Run) -> Number:
    return run.grad_norm * (run.grad_norm * run.progress.reach)


def seems_converged(problems: Flag, run: Run, space: Space) -> Flag:
    """Which of these problems pass the test. They must just have taken a step along u."""
    progress, gain = run.progress, gain_left(run)
    precision = run.eps
    # If the graph contains half precision, its rounding error is taken to be an eighth of its
    # machine epsilon.
    if anyone(progress.idle > 0):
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


def has_arrived(run: Run) -> Flag:
    """Whether the last step, which was nearly Newton's, has gained next to nothing."""
    least = maximum(TOLERANCES.last_gain * loss_scale(run), run.eps * magnitude(run.loss))
    return -run.memory.step_size * run.memory.last_slope <= least


def success(run: Run) -> Status:
    """The status of a point that passes. In float32, rounding limits the accuracy."""
    return Status.PRECISION_LIMIT if run.eps > TOLERANCES.distance else Status.CONVERGED
