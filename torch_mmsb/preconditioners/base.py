"""What a preconditioner P is. Leading axes of its rows are problems."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

from ..arrays.numbers import Flag, Number
from ..arrays.ops import Array

if TYPE_CHECKING:
    from .history import History

# By name: a number, a small NumPy array of float64, `SavedRows`, or `Factors`.
State = dict[str, Any]


class SavedRows(NamedTuple):
    """A stack of rows in a state. A checkpoint gives each parameter its own columns."""

    array: Array


class Factors(NamedTuple):
    """For each entry of the layout, an array whose first axis counts its matrices, or `None`."""

    arrays: list[Array]


class Pair(NamedTuple):
    """A step s and the covector y of its change of gradient, with their inner products."""

    s: Array
    y: Array
    ss: Number
    sy: Number
    yy: Number
    moved: Flag  # The problems that have taken this step,
    usable: Flag  # and those of them whose pair shows its curvature.
    stiffening: Number = 1.0  # The curvature at the step's end, over the mean one that y shows.
    recent: "History | None" = None  # This and the earlier pairs, where those are kept.


class Preconditioner(ABC):
    """A positive definite map from covectors to vectors, best near the inverse Hessian."""

    @abstractmethod
    def apply(self, rows: Array) -> Array:
        """P on each row. The rows stay as they are."""

    def start(self) -> None:
        """Take in the point at which a step, or the learning, begins."""
        return None

    def update(self, pair: Pair) -> None:
        """Take in the newest pair."""
        return None

    def forget(self, problems: Flag) -> None:
        """Drop what these problems' pairs have left, since it has led the run astray."""
        return None

    def state(self) -> State:
        """All that `update` has changed."""
        return {}

    def load(self, state: State) -> None:
        """Take up a state with the names that `state` gives."""
        return None


class Identity(Preconditioner):
    """No preconditioner. `vectors` turns covectors into vectors."""

    def __init__(self, vectors: Callable[[Array], Array]) -> None:
        self._vectors = vectors

    def apply(self, rows: Array) -> Array:
        return self._vectors(rows)
