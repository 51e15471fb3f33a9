"""How a run ended."""

from dataclasses import dataclass, field
from enum import Enum


class Status(Enum):
    """Why the optimizer stopped. Checkpoints hold these numbers."""

    CONVERGED = 1
    PRECISION_LIMIT = 2
    BUDGET_USED = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5


_MESSAGES = {
    Status.CONVERGED: "Converged: the gradient norm, {norm:.3g}, is within the tolerance.",
    Status.PRECISION_LIMIT: (
        "Converged as far as rounding allows, at a gradient norm of {norm:.3g}. For more digits "
        "use float64, or rescale the problem."
    ),
    Status.BUDGET_USED: ("Stopped before convergence, at a gradient norm of {norm:.3g}. {budget}"),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed at a loss of {loss:.6g} and a gradient norm of {norm:.3g}. Check "
        "that the gradient is right (torch_mmsb.check_gradient), and that the loss is smooth, "
        "bounded below, and free of noise from dropout, sampling or half precision."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is non-finite (NaN or infinity) at the current parameters, so "
        "they were not moved. Check the data and the start, and look for sqrt, log or a norm at 0."
    ),
}


@dataclass(frozen=True)
class Result:
    """The state of a run. The counts cover all of its steps.

    Attributes:
        status: Why it stopped.
        loss: The loss at the current parameters.
        grad_norm: The norm of the Riemannian gradient there, over all parameters.
        iterations: Accepted line searches.
        evaluations: Calls of the closure.
        history: From `minimize` only, the columns `iteration`, `loss`, `grad_norm`, `step_size`
            and `evaluations`, with a row for the start and one for each iteration.
    """

    status: Status
    loss: float
    grad_norm: float
    iterations: int
    evaluations: int
    history: dict[str, list[float]] = field(default_factory=dict, repr=False, compare=False)
    _advice: str = field(default="", repr=False, compare=False)
    _budget: str = field(
        default="Call step again, or raise max_iter and max_eval.", repr=False, compare=False
    )

    @property
    def converged(self) -> bool:
        """Whether the point is stationary, to the tolerance or as far as rounding allows."""
        return self.status in (Status.CONVERGED, Status.PRECISION_LIMIT)

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        message = _MESSAGES[self.status].format(
            loss=self.loss, norm=self.grad_norm, budget=self._budget
        )
        return f"{message} {self._advice}".rstrip()
