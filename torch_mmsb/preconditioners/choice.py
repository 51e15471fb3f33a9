"""Which preconditioner an option and a problem's size call for."""

from dataclasses import dataclass
from enum import Enum

from ..engine.space import Space
from .base import Identity, Preconditioner
from .dense import DenseBFGS
from .factors import KroneckerFactors
from .history import History
from .secant import SecantUpdate, learned_capacity

LEARNING = ("auto", "learned")
DENSE_SIZE = 0


class Kind(Enum):
    """Checkpoints hold these numbers."""

    GIVEN = 0  # None, or the user's.
    KRONECKER = 1
    DENSE = 2


@dataclass(frozen=True)
class Choice:
    """`option` is one of `LEARNING`, or `None` with the user's preconditioner, if any, as `given`.

    Attributes:
        size: The real entries that are trainable, of one problem.
        history_size: The pairs that the rule keeps itself, if it does.
    """

    option: str | None
    given: Preconditioner | None
    size: int
    history_size: int | None

    @property
    def learns(self) -> bool:
        return self.option is not None

    @property
    def learned_kind(self) -> Kind:
        return Kind.DENSE if self.size <= DENSE_SIZE else Kind.KRONECKER

    @property
    def first_kind(self) -> Kind:
        """A small problem learns at once, since that costs it less than the screening would."""
        at_once = self.option == "learned" or (self.learns and self.learned_kind is Kind.DENSE)
        return self.learned_kind if at_once else Kind.GIVEN

    @property
    def kinds(self) -> set[Kind]:
        """Those that a run may have, if it began under this or under an earlier release."""
        return {Kind.GIVEN, Kind.KRONECKER, self.learned_kind} if self.learns else {Kind.GIVEN}

    def make(self, kind: Kind, space: Space) -> Preconditioner:
        capacity, base = self.history_size, self.given or Identity(space.vectors)
        if kind is Kind.DENSE:
            base = DenseBFGS(space.rows()[..., 0, :], self.size, space.ops)
        elif kind is Kind.KRONECKER:
            base = KroneckerFactors(space.layout(), space.rows(), space.ops)
            capacity = capacity or learned_capacity(self.size, costly=self.option == "learned")
        if capacity is None:
            return base
        return SecantUpdate(History(space.rows()[..., 0, :], capacity, space.ops), base, space.ops)
