"""What an optimizer has told its user, so that no warning is repeated."""

from typing import Any

from torch import Tensor

from ..closure.batch_signs import Loop
from ..descent.run import Run
from ..manifolds.registry import manifold_of
from ..manifolds.slots import is_plain
from ..result import Result
from ..space.parameters import ParameterSet
from ..stopping.verdict import worded
from ..warning import warn


class Messages:
    """Gives each kind of warning once, and keeps the likely cause of the last step's outcome."""

    def __init__(self) -> None:
        self.cause = ""
        self.more_budget = "Call step again, or raise max_iter and max_eval."
        self._constrained: set[Tensor] = set()  # The parameters that have had a manifold.
        self._given: set[str] = set()

    def warn_once(self, message: str, kind: str | None = None) -> None:
        if (kind or message) not in self._given:
            self._given.add(kind or message)
            warn(message)

    def result(self, run: Run, loop: Loop, preconditioner: Any) -> Result:
        return worded(run, loop, preconditioner, self.cause, self.more_budget)

    def note_projected(self, names: list[str]) -> None:
        if names:
            self.warn_once(
                f"Projected what was off its manifold: {'; '.join(names)}. To start on the "
                "manifold, use torch_mmsb.constrain or manifold.random."
            )

    def watch_parameters(self, parameters: ParameterSet) -> None:
        """Warn of a tensor that lacks `requires_grad`, and refuse one that lost its manifold."""
        for tensor in parameters.constants():
            self.warn_once(
                f"{parameters.name(tensor)} does not require a gradient, so it is not fitted. "
                "Call requires_grad_() on it, or leave it out."
            )
        for parameter in parameters.parameters:
            if manifold_of(parameter) is None and parameter in self._constrained:
                raise ValueError(
                    f"{parameters.name(parameter)} has lost its manifold, as happens in "
                    "conversions under the flags of torch.__future__. Call constrain on it again, "
                    "with geoopt.Euclidean() if it should be free."
                )
        self._constrained.update(p for p in parameters.parameters if not is_plain(p))
