"""What a method adds to the shared loop: a direction, and a first trial along it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

from ..arrays.numbers import Gram, Number
from .run import Run

PreconditionerOption = str | Callable[[list[Any]], Any] | None


@dataclass
class Options:
    """The options of all methods, as the docstring of `MMSB` describes them."""

    lr: float
    transport: str
    c1: float
    c2: float
    strong_wolfe: bool
    max_iter: int
    max_eval: int | None
    tolerance_grad: float | None
    distributed: Any
    preconditioner: PreconditionerOption | Mapping[Any, Any]  # An averaged step gives `Weights`.
    maximize: bool
    averaging: bool | None


@dataclass
class Rule(ABC):
    """A direction rule, with the method's own options as its fields. It sees no tensor."""

    code: ClassVar[int]  # Tells the methods apart in a checkpoint.
    # Whether the rule keeps a history of pairs that defines its metric, as limited-memory BFGS
    # does.
    keeps_history: ClassVar[bool] = False
    # Whether a pair stays useful after the loss function has changed, as with a new batch of data.
    outlives_batch: ClassVar[bool] = True
    uses_pair: ClassVar[bool] = True  # Whether η has terms in s and y as well as in g.

    @property
    def capacity(self) -> int:
        """The number of pairs that the rule keeps."""
        return 1

    @property
    def is_default(self) -> bool:
        """Whether the user has left the rule at its defaults, so that BFGS may take its place."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise a `ValueError` if options that are allowed one by one do not go together."""

    @abstractmethod
    def direction(self, gram: Gram, run: Run) -> list[Number]:
        """The coefficients of g, s and y in η, or only the coefficient of g.

        If η is not a descent direction, the run restarts.
        """

    def first_trial(self, run: Run, lr: float) -> Number:
        """The first α of a search, or 0 for a step of length `lr`."""
        return run.memory.usual_trial()


@dataclass
class Steepest(Rule):
    """η = −g, in the metric of a preconditioner that holds all the pairs itself."""

    uses_pair = False

    def direction(self, gram: Gram, run: Run) -> list[Number]:
        return [-1.0]
