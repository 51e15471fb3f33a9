"""What a run remembers of its past steps, beside the pairs themselves."""

from dataclasses import dataclass

from .floats import clamp


@dataclass
class StepMemory:
    # The pairs (s, y), which fill a ring.
    pairs: int = 0
    newest: int = -1

    # The last search: α, α‖η‖, and ⟨g, η⟩ and ‖g‖ at its start.
    step_size: float = 0.0
    step_length: float = 0.0
    last_slope: float = 0.0
    last_grad_norm: float = 0.0
    curvature: float = 0.0  # The change of the slope times the step: ⟨s, y⟩ as the search saw it.
    typical_step: float = 0.0  # A running mean of the best α, or 0 if it is unknown.

    def restart(self) -> None:
        """Forget the pairs, so that the next direction is −g."""
        self.pairs, self.newest = 0, -1

    def note(self, alpha: float, length: float, slopes: tuple[float, float], norm: float) -> None:
        """Take in a step, with the slope along η before and after it, and ‖g‖ before it."""
        flattening = 1 - slopes[1] / slopes[0]
        self.step_size, self.step_length = alpha, length
        self.last_slope, self.last_grad_norm = slopes[0], norm
        self.curvature = -alpha * slopes[0] * flattening
        # A running geometric mean of the best α on a parabola, kept within a factor of four of it.
        best = alpha / flattening if flattening > 0 else alpha
        mean = (self.typical_step or best) ** 0.9 * best**0.1
        self.typical_step = clamp(mean, best / 4, best * 4)
