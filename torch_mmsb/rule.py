"""What a method adds to the shared loop: a direction, and a first trial along it."""

from abc import ABC, abstractmethod
from typing import ClassVar

from .geometry import Gram
from .options import Allowed, Options
from .run import Run


class Rule(ABC):
    """A direction rule. It sees inner products, and no tensor."""

    code: ClassVar[int]  # Tells the methods apart in a checkpoint.
    allowed: ClassVar[dict[str, Allowed]]  # The method's own options.
    capacity = 1  # Pairs kept.
    keeps_history = False  # Whether the state has a leading axis for the pairs.
    outlives_batch = True  # Whether a pair is still of use once the loss has changed.

    def __init__(self, options: Options) -> None:
        self.options = options

    @abstractmethod
    def direction(self, gram: Gram, run: Run) -> list[float] | None:
        """The coefficients of g, s₁, y₁, … in η, or `None` to restart from −g."""

    def first_trial(self, run: Run) -> float:
        """The first α of a search, or 0 for a step of length `lr`.

        The best α of a conjugate direction swings about a steady mean. A trial a little short of
        that mean is nearly always accepted, and costs fewer calls than any that follows the swings.
        """
        return 0.85 * run.typical_step
