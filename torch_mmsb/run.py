"""The numbers that a run carries from one step to the next."""

import math
from dataclasses import dataclass

from .floats import clamp
from .result import Result, Status


@dataclass
class Run:
    """Each field is a key of the checkpoint, so a change here needs a migration."""

    status: int = 0  # The value of a `Status`, or 0 before the first step.
    iterations: int = 0
    evaluations: int = 0
    entries: int = 0  # How many numbers were optimized,
    eps: float = 0.0  # and in what precision.

    # The accepted point.
    loss: float = math.inf
    grad_norm: float = math.inf
    first_grad_norm: float = 0.0

    # The pairs (s, y), which fill a ring.
    pairs: int = 0
    newest: int = -1

    # The last search: α, α‖η‖, and ⟨g, η⟩ and ‖g‖ at its start.
    step_size: float = 0.0
    step_length: float = 0.0
    last_slope: float = 0.0
    last_grad_norm: float = 0.0
    bend: float = 0.0  # The change of the slope times the step: ⟨s, y⟩ as the search saw it.
    typical_step: float = 0.0  # A running mean of the best α, or 0 if it is unknown.

    # A search that `max_eval` cut short.
    next_trial: float = 0.0
    trials: int = 0

    # The evidence that `stopping` weighs.
    longest_step: float = 0.0
    loss_noise: float = 0.0
    record_loss: float = math.inf
    record_grad_norm: float = math.inf
    idle: int = 0
    strikes: int = 0
    in_doubt: bool = False

    def restart(self) -> None:
        """Forget the pairs, so that the next direction is −g."""
        self.pairs, self.newest = 0, -1

    def note_best_step(self, best: float) -> None:
        """Move the running geometric mean, and keep it within a factor of four of this α."""
        mean = (self.typical_step or best) ** 0.9 * best**0.1
        self.typical_step = clamp(mean, best / 4, best * 4)

    def result(self) -> Result:
        status = Status(self.status)
        loss, grad_norm = self.loss, self.grad_norm
        if status is Status.NON_FINITE:
            loss = grad_norm = math.nan
        return Result(status, loss, grad_norm, self.iterations, self.evaluations)
