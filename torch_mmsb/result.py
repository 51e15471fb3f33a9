"""How a run ended."""

import operator
from dataclasses import dataclass, field
from enum import Enum
from functools import cached_property

import torch
from torch import Tensor


class Status(Enum):
    """Why the optimizer stopped. Checkpoints hold these numbers."""

    CONVERGED = 1
    PRECISION_LIMIT = 2
    BUDGET_USED = 3
    LINE_SEARCH_FAILED = 4
    NON_FINITE = 5
    INFEASIBLE = 6
    NO_MINIMUM = 7
    UNCERTAIN = 8


_SUCCESSES = (Status.CONVERGED, Status.PRECISION_LIMIT)
_MESSAGES = {
    Status.CONVERGED: "Converged to within the tolerance, at a gradient norm of {norm:.3g}.",
    Status.PRECISION_LIMIT: (
        "Converged as far as rounding allows, at a gradient norm of {norm:.3g}."
    ),
    Status.BUDGET_USED: ("Stopped before convergence, at a gradient norm of {norm:.3g}. {budget}"),
    Status.LINE_SEARCH_FAILED: (
        "The line search failed at a loss of {loss:.6g} and a gradient norm of {norm:.3g}. Check "
        "that the gradient is right (torch_mmsb.check_gradient), and that the loss is smooth, "
        "bounded below, and free of noise from dropout, sampling or half precision. Absolute "
        "values have kinks, and belong in the l1 of minimize."
    ),
    Status.NON_FINITE: (
        "The loss or its gradient is non-finite (NaN or infinity) at the current parameters, so "
        "they stay there. Check the data and the start, and look for sqrt, log or a norm at 0."
    ),
    Status.INFEASIBLE: (
        "The constraints could not be met: they are broken by up to {violation:.3g}. Look for ones "
        "that contradict each other or the manifold, or try another start."
    ),
    Status.NO_MINIMUM: "The loss has no minimum. The run stopped at a loss of {loss:.6g}.",
    Status.UNCERTAIN: (
        "No step lowers the loss of {loss:.6g}, but the point may not be a minimum."
    ),
}


@dataclass(frozen=True)
class Result:
    """The state of a run. The counts cover all of its steps.

    Attributes:
        status: Why it stopped.
        loss: The loss at the current parameters, or NaN under `NON_FINITE`.
        grad_norm: The norm of the Riemannian gradient there, over all parameters.
        iterations: Accepted line searches.
        evaluations: Calls of the closure.
        history: From `minimize` and `fit`, a list for each of `iteration`, `loss`, `grad_norm`,
            `step_size` (its length) and `evaluations`, with a row for the start and one for each
            iteration.
        violation: The largest breach of `equalities` and `inequalities`, or 0 without any.
        multipliers: Their Lagrange multipliers, as a pair with a tensor or `None` for each.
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
    # Older pickles lack these two, and find the defaults on the class.
    violation: float = 0.0
    multipliers: tuple[Tensor | None, Tensor | None] = field(
        default=(None, None), repr=False, compare=False
    )

    @property
    def converged(self) -> bool:
        """Whether the point is a minimum, to the tolerance or as far as rounding allows."""
        return self.status in _SUCCESSES

    @property
    def message(self) -> str:
        """What happened, and what to try next."""
        message = _MESSAGES[self.status].format(
            loss=self.loss, norm=self.grad_norm, budget=self._budget, violation=self.violation
        )
        return f"{message} {self._advice}".rstrip()


@dataclass(frozen=True, eq=False, repr=False)
class BatchResult:
    """How each of B problems ended. `result[i]` is the `Result` of one. Its tensors are on the CPU.

    Attributes:
        status: Why each stopped.
        loss: The B losses, with NaN for a problem that is `NON_FINITE`.
        grad_norm: The norms of their Riemannian gradients.
        iterations: The accepted line searches of each.
        evaluations: Calls of the closure, each of which served all.
        best: The index of the best finite loss, or `None` if there is none.
    """

    status: list[Status]
    loss: Tensor
    grad_norm: Tensor
    iterations: Tensor
    evaluations: int
    best: int | None
    _advice: str = ""
    _budget: str = "Raise max_iter."

    @cached_property
    def converged(self) -> Tensor:
        """Whether each is at a minimum, to the tolerance or as far as rounding allows."""
        return torch.tensor([status in _SUCCESSES for status in self.status], device="cpu")

    @property
    def message(self) -> str:
        """How many converged, and what happened to the others."""
        lines = [f"{int(self.converged.sum())} of {len(self)} problems converged."]
        for status in Status:
            if status not in _SUCCESSES and (count := self.status.count(status)):
                first = self.status.index(status)
                lines.append(
                    f"{count} ended with {status.name}, such as problem {first}: "
                    f"{self[first].message}"
                )
        return " ".join([*lines, self._advice]).rstrip()

    def __len__(self) -> int:
        return len(self.status)

    def __getitem__(self, index: int) -> Result:
        index = operator.index(index)
        status, loss, norm = self.status[index], self.loss[index], self.grad_norm[index]
        counts = int(self.iterations[index]), self.evaluations
        return Result(status, float(loss), float(norm), *counts, _budget=self._budget)

    def __repr__(self) -> str:
        counts = f"{int(self.converged.sum())} of {len(self)} converged"
        return f"BatchResult({counts}, best={self.best}, evaluations={self.evaluations})"
