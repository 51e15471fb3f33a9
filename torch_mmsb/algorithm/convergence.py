"""The default stopping test, which has no units: whether what is left to gain is negligible.

The recent steps say how far the minimum lies for each unit of gradient. That gives its distance d,
and ‖g‖·d bounds the gain. The gain must be small beside the loss, and d beside the parameters.
"""

from dataclasses import dataclass

from ..arrays.numbers import Flag, Number, anyone, divide, maximum, minimum, unboxed, where
from ..engine.neighbourhood import Neighbourhood
from ..engine.space import Space
from ..result import Status
from .run import Run


@dataclass(frozen=True)
class Tolerances:
    """On well-scaled problems these take 0.8 to 1.2 times the calls to a gradient norm of 1e-6."""

    gain: float = 1e-11  # Of the loss's scale.
    distance: float = 2e-7  # Of the parameters' size.
    exact: float = 1e-7  # The same where the loss goes to zero, and so gives the gain no scale,
    superlinear: float = 1e-9  # and that under dense BFGS, where it costs a call or two more.
    # A gain that float64 cannot show in the loss needs no small distance: a degenerate or an
    # infinitely far minimum has none.
    invisible: float = 1e-15
    ulps: float = 2.0  # More distance for each step in vain. It saves most of float32's checks,
    most_ulps: float = 32.0  # and has this limit.
    zero: float = 100.0  # A loss within so many times the gain has its minimum at about 0.
    vanished: float = 1e-24  # A loss that has fallen to this may never end, as exp(−x) does not.


TOLERANCES = Tolerances()


def loss_scale(run: Run) -> Number:
    """A constant in the loss inflates its size, and a bad start what the run has gained."""
    return minimum(abs(run.loss), run.progress.gained)


def gain_left(run: Run) -> Number:
    return run.grad_norm * (run.grad_norm * run.progress.reach)


def seems_converged(problems: Flag, run: Run, space: Space, superlinear: bool) -> Flag:
    """Those of these problems that pass the test. They have just taken a step along u."""
    progress, size, tolerances = run.progress, abs(run.loss), TOLERANCES
    gain, scale = gain_left(run), loss_scale(run)
    is_zero = (size <= tolerances.zero * gain) & (gain <= tolerances.gain * progress.gained)
    negligible = problems & ((gain <= tolerances.gain * scale) | is_zero)
    if not anyone(negligible):
        return negligible
    distance, extent = run.grad_norm * progress.reach, space.extent()
    # A convex loss that goes to zero bounds its distance from below, where `reach` is too short.
    distance = maximum(distance, where(is_zero, divide(size, run.grad_norm), 0.0))
    exact = max(tolerances.superlinear if superlinear else tolerances.exact, run.eps)
    # In float32 the distance may stay at some rounding errors, where steps set no more records.
    rounding = run.eps * minimum(tolerances.ulps * progress.idle, tolerances.most_ulps)
    share = maximum(where(is_zero, exact, tolerances.distance), rounding)
    near = (distance <= share * extent) | (gain <= tolerances.invisible * scale)
    near = near | (gain <= tolerances.vanished * minimum(1.0, progress.gained))
    # Parameters that shrink to nothing have only the way they came as a measure.
    origin = tolerances.distance * progress.longest_step
    if anyone(shrunk := negligible & (distance <= origin / 10) & (extent <= origin)):
        near = near | shrunk & unboxed(Neighbourhood(space, problems).largest_entry() <= origin)
    return negligible & near


def success(run: Run) -> Status:
    """That of a point which passes. float32 holds none much nearer than the test asks for."""
    return Status.PRECISION_LIMIT if run.eps > TOLERANCES.distance / 2 else Status.CONVERGED
