"""Chooses the kind of direction from the rule, the `preconditioner` option and the problem size."""

from dataclasses import dataclass, field
from enum import Enum
from functools import partial

import numpy as np

from ..descent.direction import Direction, Plain
from ..descent.rule import Rule, Steepest
from ..space.base import Space
from .bounded import DenseWithinBounds
from .dense import Dense, NewtonLike, start_units
from .maps.base import Identity, Preconditioner
from .maps.dense import DenseBFGS
from .maps.factored import Factored
from .maps.factors import KroneckerFactors
from .maps.history import History
from .maps.secant import CAPACITIES, SecantScaling, SecantUpdate, learned_capacity
from .preconditioned import Preconditioned, Rescaled

LEARNING = ("auto", "learned", "hessian")
# The largest number of entries for which a full BFGS matrix is learned. Beyond a few dozen,
# Kronecker factors work better on matrix parameters and cost less.
DENSE_SIZE = 64
# If the BFGS matrices of a batch would have more entries than this in all, the batch starts without
# them and waits for signs that it needs them.
DENSE_BATCH = 2**24


class Kind(Enum):
    """The kinds of preconditioner. Checkpoints hold these numbers."""

    GIVEN = 0  # No preconditioner, or the one that the user gave.
    KRONECKER = 1
    DENSE = 2


@dataclass
class Price:
    """The cost of a sparse Hessian. Later steps skip a measurement that they cannot afford."""

    calls: float = 0.0


@dataclass(frozen=True)
class Choice:
    """The facts that decide which direction a run gets.

    Attributes:
        option: One of `LEARNING`, or `None` if no preconditioner is to be learned.
        given: The user's preconditioner, if there is one. `option` is then `None`.
        size: The number of trainable real entries in one problem.
        price: That of a sparse Hessian, as far as this step or an earlier one has found it.
    """

    option: str | None
    given: Preconditioner | None
    size: int
    rule: Rule
    price: Price = field(default_factory=Price)

    @property
    def learns(self) -> bool:
        return self.option is not None

    @property
    def learned_kind(self) -> Kind:
        return Kind.DENSE if self.size <= DENSE_SIZE else Kind.KRONECKER

    def first_kind(self, space: Space) -> Kind:
        """The kind with which a run starts.

        Under "auto", a small problem learns at once if it has plain or bounded entries, since those
        may be in very different units.
        """
        affordable = np.size(space.everyone) * self.size**2 <= DENSE_BATCH
        has_units = not space.smooth or space.entrywise().any()
        small = self.learned_kind is Kind.DENSE and affordable and has_units
        at_once = self.option == "learned" or (self.learns and small)
        return self.learned_kind if at_once else Kind.GIVEN

    @property
    def kinds(self) -> set[Kind]:
        """The kinds that a run may have, including a run saved by an earlier release."""
        return {Kind.GIVEN, Kind.KRONECKER, self.learned_kind} if self.learns else {Kind.GIVEN}

    def make(self, kind: Kind, space: Space) -> Direction:
        rule, rows, ops = self.rule, space.rows(), space.ops
        capacity = rule.capacity if rule.keeps_history else 0
        if kind is Kind.GIVEN and not (capacity or self.given):
            return Plain(space, rule)
        base = self.given or Identity(space.vectors)
        if kind is Kind.DENSE:
            return self.dense(space)
        if kind is Kind.KRONECKER:
            base = KroneckerFactors(space.layout(), rows, ops)
            capacity = capacity or learned_capacity(self.size, costly=self.option == "learned")
            if not capacity:
                return Rescaled(space, rule, SecantScaling(base, rows, ops))
        return Preconditioned(space, rule, self._with_history(base, capacity, space))

    def dense(self, space: Space) -> Dense:
        rule, row = self.rule, space.rows()[..., 0, :]
        matrix = DenseBFGS(row, partial(start_units, space), self.size, space.ops)
        base = self._with_history(matrix, rule.capacity if rule.keeps_history else 0, space)
        if space.smooth:
            return Dense(space, rule, base, matrix)
        # Within bounds, the paper's rule takes more calls than BFGS, so BFGS is the default.
        return DenseWithinBounds(space, Steepest() if rule.is_default else rule, base, matrix)

    def factored(self, space: Space, factor: Factored) -> NewtonLike:
        capacity = max(learned_capacity(self.size, costly=True), CAPACITIES.fewest_pairs)
        capacity = self.rule.capacity if self.rule.keeps_history else capacity
        return NewtonLike(space, self.rule, self._with_history(factor, capacity, space), factor)

    def _with_history(self, base: Preconditioner, capacity: int, space: Space) -> Preconditioner:
        """If the rule uses the newest pair itself, the history leaves that pair out."""
        if not capacity:
            return base
        history = History(space.rows()[..., 0, :], capacity, space.ops)
        return SecantUpdate(history, base, space.ops, lags=self.rule.uses_pair)
