"""The interface through which the loop gets its search directions, and the plain direction."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays.numbers import Flag, Gram, Number, anyone, magnitude, slope_and_square
from ..arrays.ops import Array
from ..space.base import Space
from .line_search import Trial
from .memory import Heading
from .rule import Rule
from .run import Run


class Direction(ABC):
    """Sets the space's direction u along a descent direction η, for one problem or for many.

    Attributes:
        usual_step: The α to expect before a search has measured it, or 0 if it is unknown.
        is_measured: Whether the directions rest on a measured Hessian.
        is_factored: Whether that Hessian is sparse.
        is_saved: Whether `state` holds all that the directions rest on.
    """

    usual_step = 0.0
    is_measured, is_factored, is_saved = False, False, True

    def __init__(self, space: Space) -> None:
        self.space = space

    @abstractmethod
    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        """Find η from the last pair, and describe it in `heading`.

        Returns False where η is not a descent direction.
        """

    def aim_steepest(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> None:
        """Aim along the steepest descent, which needs no pair."""
        norm = run.grad_norm
        self.space.aim(problems, [-1.0], -gram[0][0], norm)
        heading.set(problems, -gram[0][0], norm, norm, norm)

    @abstractmethod
    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        """The first α of a search, or 0 if it is unknown. `aimed` is what `aim` has returned."""

    def first_length(self) -> Number:
        """The length of a first trial whose α is unknown, in multiples of `lr`."""
        return 1.0

    def inverse_hessian(self, row: Array) -> Array:
        """An estimate of the inverse Hessian times a covector, up to a factor."""
        return self.space.vectors(row[..., None, :])[..., 0, :]

    def precise_newton(self) -> tuple[float, Array] | None:
        """The gain and the row of a Newton step in float64, if a sparse Hessian gives them."""
        return None

    def remark(self, run: Run) -> str:
        """What the message of a step should say about its directions."""
        return ""

    def start(self) -> None:  # noqa: B027
        """Prepare for a step that begins at the current point."""

    def prepare(self, running: Flag, run: Run) -> None:  # noqa: B027
        """Prepare for a new direction. This may call the closure."""

    def update(self, moved: Flag, running: Flag, run: Run, gram: Gram, end: Trial) -> None:  # noqa: B027
        """Learn from the new pair of the problems that have moved to the end of their search."""

    def forget(self, problems: Flag) -> None:  # noqa: B027
        """Drop what was learned from these problems' pairs, since it has misled the run."""

    def note_missed_descent(self, run: Run) -> None:  # noqa: B027
        """Note that a check found a descent that this direction missed, a sign of bad scaling."""

    def note_new_coordinates(self, problems: Flag) -> None:  # noqa: B027
        """Note that these problems' manifolds have changed their metric."""

    def select(self, problems: np.ndarray) -> None:  # noqa: B027
        """Keep only the problems of a batch that have these indices."""

    def state(self) -> dict[str, Any]:
        """Everything that `update` has changed, in the form of a preconditioner's state."""
        return {}

    def load(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Restore a state that has the names that `state` returns."""


def descends(gram: Gram, slope: Number, square: Number, eps: float) -> Flag:
    """Whether an η with this ⟨g, η⟩ and ⟨η, η⟩ leads downhill by more than rounding."""
    size = magnitude(gram[0][0]) ** 0.5 * magnitude(square) ** 0.5
    return (square > 0) & (-slope > eps * size) & (size < math.inf)


class Plain(Direction):
    """A rule's direction with no preconditioner. For `MMSB` this is the paper's method.

    η is a combination of g, s and y, so its inner products follow from theirs.
    """

    def __init__(self, space: Space, rule: Rule) -> None:
        super().__init__(space)
        self._rule = rule

    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        coefficients = self._rule.direction(gram, run)
        slope, square = slope_and_square(gram, coefficients)
        if not anyone(problems := problems & descends(gram, slope, square, run.eps)):
            return problems
        length = magnitude(square) ** 0.5
        slope, norm = self.space.aim(problems, coefficients, slope, length)
        problems = problems & (slope < 0) & (norm > 0)
        heading.set(problems, slope, norm, length, run.grad_norm)
        return problems

    def first_trial(self, aimed: Flag, run: Run, lr: float) -> Number:
        return self._rule.first_trial(run, lr)
