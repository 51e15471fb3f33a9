"""The numbers that a run carries from one step to the next."""

import math
from dataclasses import dataclass, field

from ..arrays.numbers import Flag, Number, magnitude, negate, where
from ..result import Result, Status
from ..space.base import Space
from .line_search import Trial, WolfeSearch
from .memory import StepMemory
from .stalls import Point, Progress


@dataclass
class Run(Point):
    """The state of a run.

    Each number here and in its members is in the checkpoint, so a change needs a migration.
    """

    status: Number = 0  # The value of a `Status`, or 0 before the first step.
    settled: Number = 0  # The status that this point seems to have earned, or 0 if there is none.
    verified: Flag = False  # Whether the check of a minimum has confirmed `settled`.
    evaluations: int = 0
    entries: int = 0  # How many numbers were optimized.
    sign: float = 1.0  # −1 if the user's function is maximized. `loss` is always minimized.
    memory: StepMemory = field(default_factory=StepMemory)
    search: WolfeSearch = field(default_factory=WolfeSearch)
    progress: Progress = field(default_factory=Progress)

    def is_same_problem(self, loss: Number, grad_norm: Number, space: Space) -> bool:
        """Whether a step starts at the loss and gradient norm at which the last one ended.

        The comparison is loose, since rounding may differ from call to call.
        """
        return bool(
            (space.entries_count, space.eps) == (self.entries, self.eps)
            and magnitude(loss - self.loss) <= self.progress.noise(self)
            and self.grad_norm / 2 <= grad_norm <= 2 * self.grad_norm
        )

    def begin_problem(self, loss: Number, grad_norm: Number, space: Space) -> None:
        """Drop what applied to another loss or point. A search keeps only its next trial step."""
        self.loss, self.grad_norm = loss, grad_norm
        self.entries, self.eps = space.entries_count, space.eps
        self.first_grad_norm = where(self.first_grad_norm > 0, self.first_grad_norm, grad_norm)
        self.settled, self.verified, self.search = 0, False, WolfeSearch(self.search.step)
        self.progress.loss_noise, self.progress.least_size = 0.0, math.inf
        self.progress.clear(True, self)

    def note_step(self, problems: Flag, trial: Trial) -> None:
        self.loss, self.iterations = (
            where(problems, trial.loss, self.loss),
            self.iterations + problems,
        )
        stays = negate(problems)
        self.settled, self.verified = self.settled * stays, self.verified & stays

    def result(self, advice: str = "") -> Result:
        status = Status(self.status)
        loss, grad_norm = float(self.sign * self.loss), float(self.grad_norm)
        if status is Status.NON_FINITE:
            loss = grad_norm = math.nan
        counts = int(self.iterations), self.evaluations
        return Result(status, loss, grad_norm, *counts, _advice=advice)
