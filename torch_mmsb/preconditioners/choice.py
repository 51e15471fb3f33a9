"""Which preconditioner an option and a problem's size call for."""

from dataclasses import dataclass
from enum import Enum
from functools import partial

import numpy as np

from ..engine.space import Space
from .base import Identity, Preconditioner
from .bounded import WithinBounds
from .dense import DenseBFGS
from .factors import KroneckerFactors
from .history import History
from .secant import SecantScaling, SecantUpdate, learned_capacity
from .units import start_units

LEARNING = ("auto", "learned")
DENSE_SIZE = 64  # Entries. Beyond some dozens, factors do better on matrices and cost less.
DENSE_BATCH = 2**24  # A batch whose matrices have more entries waits for signs that it needs them.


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

    def first_kind(self, space: Space) -> Kind:
        """A small problem learns at once, unless its manifolds leave no room for units."""
        affordable = np.size(space.everyone) * self.size**2 <= DENSE_BATCH
        has_units = not space.smooth or space.entrywise().any()
        small = self.learned_kind is Kind.DENSE and affordable and has_units
        return (
            self.learned_kind if self.option == "learned" or (self.learns and small) else Kind.GIVEN
        )

    @property
    def kinds(self) -> set[Kind]:
        """Those that a run may have, if it began under this or under an earlier release."""
        return {Kind.GIVEN, Kind.KRONECKER, self.learned_kind} if self.learns else {Kind.GIVEN}

    def make(self, kind: Kind, space: Space) -> Preconditioner:
        capacity, base = self.history_size, self.given or Identity(space.vectors)
        if kind is Kind.DENSE:
            base = DenseBFGS(
                space.rows()[..., 0, :], partial(start_units, space), self.size, space.ops
            )
        elif kind is Kind.KRONECKER:
            base = KroneckerFactors(space.layout(), space.rows(), space.ops)
            capacity = capacity or learned_capacity(self.size, costly=self.option == "learned")
            if not capacity:
                return SecantScaling(base, space.rows(), space.ops)
        if capacity is not None:
            base = SecantUpdate(
                History(space.rows()[..., 0, :], capacity, space.ops), base, space.ops
            )
        return WithinBounds(base, space) if kind is Kind.DENSE and not space.smooth else base
