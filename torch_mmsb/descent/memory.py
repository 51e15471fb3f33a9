"""What a run remembers of its past steps, beside the pairs themselves."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..arrays.numbers import Number, clamp, where
from ..arrays.trees import for_some
from ..space.base import Space

ORIGIN_ENTRIES = 2**16  # The most entries for which `Origin` keeps its two copies of the model.


@dataclass(slots=True)
class Heading:
    """What a search knows of its direction η."""

    slope: Number = math.nan  # ⟨g, η⟩
    norm: Number = math.nan  # ‖η‖
    metric_norm: Number = math.nan  # ‖η‖ in the metric of the preconditioner.
    grad_norm: Number = math.nan  # ‖g‖ in the metric of the preconditioner.

    @for_some
    def set(self, slope: Number, norm: Number, metric_norm: Number, grad_norm: Number) -> None:
        self.slope, self.norm, self.metric_norm, self.grad_norm = (
            slope,
            norm,
            metric_norm,
            grad_norm,
        )


@dataclass
class StepMemory:
    pairs: Number = 0  # The number of pairs made since the last restart.

    # These fields describe the last search.
    step_size: Number = 0.0  # α
    step_length: Number = 0.0  # α‖η‖
    last_slope: Number = 0.0  # ⟨g, η⟩ at the start of the step.
    last_grad_norm: Number = 0.0  # ‖g‖ at the start, in the metric of the preconditioner.
    metric_length: Number = 0.0  # α‖η‖ in the metric of the preconditioner.
    stretch: Number = 1.0  # The factor by which the transport 𝒯 lengthened the step.
    curvature: Number = 0.0  # The change of the slope times the step: ⟨s, y⟩ as the search saw it.
    typical_step: Number = 0.0  # A running mean of the best α, or 0 if it is unknown.

    @for_some
    def note(self, heading: Heading, length: Number, slope: Number) -> None:
        """Record a step of this length, which ended with this slope along η/‖η‖."""
        alpha = length / heading.norm
        flattening = 1 - slope * heading.norm / heading.slope
        self.step_size, self.step_length = alpha, length
        self.metric_length = alpha * heading.metric_norm
        self.last_slope, self.last_grad_norm = heading.slope, heading.grad_norm
        self.curvature = -alpha * heading.slope * flattening
        # `best` is the α that minimizes a parabola with these slopes. Its running geometric mean is
        # kept within a factor of four of the latest value.
        best = alpha / where(flattening > 0, flattening, 1.0)
        mean = where(self.typical_step > 0, self.typical_step, best) ** 0.9 * best**0.1
        self.typical_step = clamp(mean, best / 4, best * 4)

    def usual_trial(self) -> Number:
        """A first α for the next search.

        The best α of a conjugate direction oscillates about a steady mean. A trial a little short
        of that mean is nearly always accepted, and costs fewer calls than following the
        oscillation.
        """
        return 0.85 * self.typical_step


class Origin(NamedTuple):
    """The point at which a step began. Its arrays are `None` if the model is too large."""

    entries: Any = None
    gradient: Any = None  # The absolute values of the gradient's entries.

    @classmethod
    def of(cls, space: Space) -> "Origin":
        if space.entries_count > ORIGIN_ENTRIES:
            return cls()
        return cls(1.0 * space.entries(), abs(space.rows()[..., 0, :]))
