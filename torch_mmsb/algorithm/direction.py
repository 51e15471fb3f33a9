"""What the loop asks of the object that finds its search directions."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from ..arrays.numbers import Flag, Gram, Number
from ..arrays.ops import Array
from ..engine.space import Space
from .line_search import Trial
from .memory import Heading
from .run import Run


class Direction(ABC):
    """Sets the space's direction u along a descent direction η, for one problem or for many.

    Attributes:
        usual_step: The α to expect before a search has measured it, or 0 if there is no telling.
    """

    usual_step = 0.0

    def __init__(self, space: Space) -> None:
        self.space = space

    @abstractmethod
    def aim(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> Flag:
        """Aim by the last pair, and describe η in `heading`. False where that does not descend."""

    def aim_steepest(self, problems: Flag, run: Run, gram: Gram, heading: Heading) -> None:
        """Aim without a pair."""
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
        """Its best guess of that product with a covector, up to a factor."""
        return self.space.vectors(row[..., None, :])[..., 0, :]

    def start(self) -> None:  # noqa: B027
        """Take in the point at which a step begins."""

    def update(self, moved: Flag, running: Flag, run: Run, gram: Gram, end: Trial) -> None:  # noqa: B027
        """Take in the new pair of the problems that have moved to the end of their search."""

    def forget(self, problems: Flag) -> None:  # noqa: B027
        """Drop what these problems' pairs have left, since it has led the run astray."""

    def note_missed_descent(self, run: Run) -> None:  # noqa: B027
        """A check has found a gain that this could not see, which suggests bad scaling."""

    def note_new_coordinates(self, problems: Flag) -> None:  # noqa: B027
        """These problems' manifolds have changed their metric."""

    def select(self, problems: np.ndarray) -> None:  # noqa: B027
        """Go on with the problems of a batch that are in these places."""

    def state(self) -> dict[str, Any]:
        """All that `update` has changed, in the form of a preconditioner's state."""
        return {}

    def load(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up a state with the names that `state` gives."""


def descends(gram: Gram, slope: Number, square: Number, eps: float) -> Flag:
    """Whether an η with this ⟨g, η⟩ and ⟨η, η⟩ leads downhill by more than rounding."""
    size = abs(gram[0][0]) ** 0.5 * abs(square) ** 0.5
    return (square > 0) & (-slope > eps * size) & (size < math.inf)
