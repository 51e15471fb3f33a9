"""The interface of a preconditioner P, and the types that it uses.

A row holds one vector of all the parameters' entries. In a batch, the leading axes of an array of
rows index the problems.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ...arrays.numbers import Flag, Number
from ...arrays.ops import Array

if TYPE_CHECKING:
    from .history import History

# Maps each name to a number, a small NumPy array of float64, `SavedRows` or `Factors`.
State = dict[str, Any]


class SavedRows(NamedTuple):
    """A stack of rows in a state. A checkpoint gives each parameter its own columns."""

    array: Array


class Factors(NamedTuple):
    """Kronecker factors in a state.

    Each entry of the layout is a batch of matrices. It has an array whose first axis indexes those
    matrices, or `None` if it has no such factor.
    """

    arrays: list[Any]


class Pair(NamedTuple):
    """A step s and its change of gradient y, as a covector, with their inner products."""

    s: Array
    y: Array
    ss: Number
    sy: Number
    yy: Number
    moved: Flag  # The problems that have taken this step.
    # The curvature at the end of the step, divided by the mean curvature along the step.
    stiffening: Number = 1.0
    recent: "History | None" = None  # This pair and the earlier ones, if a history is kept.


class Preconditioner(ABC):
    """A positive definite map from covectors to vectors that approximates the inverse Hessian."""

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """Apply P to each row, without changing the input."""

    def start(self) -> None:
        """Take note of the present point, when a step begins or when learning starts."""
        return None

    def update(self, pair: Pair) -> None:
        """Learn from the newest pair."""
        return None

    def forget(self, problems: Flag) -> None:
        """Discard what was learned from the pairs of these problems, since it may mislead."""
        return None

    def state(self) -> State:
        """Everything that `update` has changed, by name."""
        return {}

    def load(self, state: State) -> None:
        """Restore a state that `state` returned."""
        return None


class Identity(Preconditioner):
    """No preconditioner. `vectors` turns covectors into vectors."""

    def __init__(self, vectors: Callable[[Array], Array]) -> None:
        self._vectors = vectors

    def apply(self, rows: Array) -> Array:
        return self._vectors(rows)
