"""The numbers that a run carries from one step to the next, each with its owner."""

import math
from dataclasses import dataclass, field

from ..result import Result, Status
from .line_search import PausedSearch
from .memory import StepMemory
from .stopping import Evidence, Point


@dataclass
class Run(Point):
    """Each number here and in its members is in the checkpoint, so a change needs a migration."""

    status: int = 0  # The value of a `Status`, or 0 before the first step.
    evaluations: int = 0
    entries: int = 0  # How many numbers were optimized.
    sign: float = 1.0  # −1 if the user's function is maximized. `loss` is always minimized.
    alternative: bool = False  # Whether the run has changed to the kernels' alternative metrics.
    memory: StepMemory = field(default_factory=StepMemory)
    paused: PausedSearch = field(default_factory=PausedSearch)
    evidence: Evidence = field(default_factory=Evidence)

    def result(self, advice: str = "") -> Result:
        status = Status(self.status)
        loss, grad_norm = self.sign * self.loss, self.grad_norm
        if status is Status.NON_FINITE:
            loss = grad_norm = math.nan
        return Result(status, loss, grad_norm, self.iterations, self.evaluations, _advice=advice)
