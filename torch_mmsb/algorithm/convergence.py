"""The default stopping test, which has no units: whether what is left to gain is negligible.

The recent steps say how far the minimum lies for each unit of gradient. That gives its distance d,
and ‖g‖·d bounds the gain. The gain must be small beside the loss, and d beside the parameters.
"""

from dataclasses import dataclass

from ..arrays.numbers import Flag, Number, anyone, divide, maximum, minimum, where
from ..engine.space import Space
from ..result import Status
from .run import Run


@dataclass(frozen=True)
class Tolerances:
    """On well-scaled problems these take 0.9 to 1.2 times the calls to a gradient norm of 1e-6."""

    gain: float = 1e-11  # Of the loss's scale.
    distance: float = 1.5e-8  # Of the parameters' size: the root of float64's precision.
    # A gain that float64 cannot show in the loss needs no small distance: a degenerate or an
    # infinitely far minimum has none.
    invisible: float = 2e-16
    ulps: float = 2.0  # More distance for each step in vain. It saves a quarter in float32,
    most_ulps: float = 32.0  # and has this limit.
    zero: float = 100.0  # A loss within so many times the gain has its minimum at about 0.
    # A loss that has fallen to this may never end, as exp(−x) does not, or its parameters may have
    # no size left to measure a distance by.
    vanished: float = 1e-24


TOLERANCES = Tolerances()


def loss_scale(run: Run) -> Number:
    """A constant in the loss inflates its size, and a bad start what the run has gained."""
    return minimum(abs(run.loss), run.progress.gained)


def gain_left(run: Run) -> Number:
    return run.grad_norm * (run.grad_norm * run.progress.reach)


def seems_converged(problems: Flag, run: Run, space: Space) -> Flag:
    """Those of these problems that pass the test. They have just taken a step along u."""
    progress, size, tolerances = run.progress, abs(run.loss), TOLERANCES
    gain, scale = gain_left(run), loss_scale(run)
    is_zero = (size <= tolerances.zero * gain) & (gain <= tolerances.gain * progress.gained)
    negligible = problems & ((gain <= tolerances.gain * scale) | is_zero)
    if not anyone(negligible):
        return negligible
    # A convex loss that goes to zero bounds its distance from below, where `reach` is too short.
    distance = maximum(
        run.grad_norm * progress.reach, where(is_zero, divide(size, run.grad_norm), 0.0)
    )
    # In float32 the distance may stay at some rounding errors, where steps set no more records.
    rounding = run.eps * minimum(1 + tolerances.ulps * progress.idle, tolerances.most_ulps)
    near = distance <= maximum(tolerances.distance, rounding) * space.extent()
    invisible = gain <= tolerances.invisible * scale
    vanished = gain <= tolerances.vanished * minimum(1.0, progress.gained)
    return negligible & (near | invisible | vanished)


def success(run: Run) -> Status:
    """That of a point which passes. float32 holds none much nearer than the test asks for."""
    return Status.PRECISION_LIMIT if run.eps > TOLERANCES.distance else Status.CONVERGED
