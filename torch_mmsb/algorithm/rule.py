"""What a method adds to the shared loop: a direction, and a first trial along it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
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
    preconditioner: PreconditionerOption
    maximize: bool


@dataclass
class Rule(ABC):
    """A direction rule, with the method's own options as its fields. It sees no tensor."""

    code: ClassVar[int]  # Tells the methods apart in a checkpoint.
    keeps_history: ClassVar[bool] = False  # Whether its pairs make up the metric, and g is in that.
    outlives_batch: ClassVar[bool] = True  # Whether a pair is of use once the loss has changed.
    uses_pair: ClassVar[bool] = True  # Whether η has any terms beside that in g.

    @property
    def capacity(self) -> int:
        """Pairs kept."""
        return 1

    @property
    def is_default(self) -> bool:
        """Whether the user has asked for nothing in particular, so that BFGS may take its place."""
        return False

    def check(self) -> None:  # noqa: B027
        """Raise a `ValueError` if options that are allowed one by one do not go together."""

    @abstractmethod
    def direction(self, gram: Gram, run: Run) -> list[Number]:
        """The coefficients of g, s and y in η, or that of g alone.

        If that does not descend, the run restarts.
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
