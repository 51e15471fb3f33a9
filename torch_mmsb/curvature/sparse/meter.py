"""Measures and factors the sparse Hessian of a closure, if that is possible and affordable."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...closure.backward import Graph
from ...closure.objective import Objective
from ..calls import REFUSALS
from ..meter import Meter
from .coordinates import Table
from .factor import Factor
from .gathers import MOST_SHARED
from .ordering import Ordering, Pattern
from .terms import TermCalls

MOST_ENTRIES = 2**22  # Of all parameters.
MOST_FILL = 10**8  # The entries of one triangular factor. Two such factors hold 2.4 GB.
MOST_OPERATIONS = 1e12  # Of one factorization: some minutes.


@dataclass(frozen=True)
class Costs:
    """Microseconds on one core of an AMD EPYC."""

    operation: float = 3e-4  # Of the factorization.
    fill: float = 0.05  # For each entry of the factor.
    block: float = 0.05  # For each entry of the terms' matrices.


COSTS = Costs()


class Measurement(NamedTuple):
    tables: list[Table]
    factor: Factor


def is_indexed(entries: int, graph: Graph) -> bool:
    """Whether a loss indexes most of its parameters, and they are too many for a dense matrix."""
    return MOST_SHARED < entries <= 2 * graph.indexed


class SparseMeter:
    """Serves one step of a run.

    Attributes:
        obstacle: Why nothing can be measured, as a sentence.
        calls: What a measurement costs, in calls, as far as is known.
    """

    def __init__(self, objective: Objective, parameters: list[Tensor], dense: Meter) -> None:
        self._calls, self._dense = TermCalls(objective, parameters, 1, dense.widens), dense
        self._ordering: Ordering | None = None
        self.obstacle, self.calls = dense.closure_obstacle, 0.0
        if dense.entries > MOST_ENTRIES:
            self.obstacle = f"A sparse problem may have {MOST_ENTRIES} entries."

    def measure(self, affordable: float, is_precise: bool = False) -> Measurement | None:
        """Returns `None` after an obstacle, or if it would cost more than so many calls."""
        try:
            terms = self._calls.terms(partial(self._price, affordable))
            assert self._ordering is not None, "It indexes no parameter."
            eps = 0.0 if is_precise else self._dense.eps
            return Measurement(terms.tables, Factor(terms, self._ordering.position, eps))
        except _TooCostlyError:
            pass
        except REFUSALS as error:
            self.obstacle = f"{error!s:.300}"
        return None

    def newton(self) -> tuple[float, np.ndarray] | None:
        """The gain of a Newton step from the gradient in float64, and its change of the entries."""
        if self.obstacle or (found := self.measure(math.inf, is_precise=True)) is None:
            return None
        ends = np.cumsum([len(table.basis) * table.basis.shape[2] for table in found.tables])
        pairs = zip(found.tables, np.split(self._dense.gradient()[0], ends[:-1]), strict=True)
        slope = np.concatenate([table.pull(gradient) for table, gradient in pairs])
        step = -found.factor.solve(slope[None])[0]
        return -slope @ step / 2, np.concatenate([table.lift(step) for table in found.tables])

    def _price(self, affordable: float, tables: list[Table], terms: list[np.ndarray]) -> None:
        """Raise if the matrices of these terms should not be measured and factored.

        The pattern of the first measurement gives the order for all of them.
        """
        if self._ordering is None:
            pattern = Pattern(tables, terms)
            # Even the search for an order takes too long if the factor will fill in.
            self._require(affordable, terms, pattern.separator**2 / 2, pattern.separator**3 / 3)
            self._ordering = pattern.ordering()
        self._require(affordable, terms, self._ordering.entries, self._ordering.operations)

    def _require(
        self, affordable: float, terms: list[np.ndarray], fill: float, work: float
    ) -> None:
        if fill > MOST_FILL or work > MOST_OPERATIONS:
            raise RuntimeError(
                f"Its factor would fill in to {fill:.0e} entries, and take {work:.0e} operations, "
                f"as for a random pattern. The limits are {MOST_FILL:.0e} and "
                f"{MOST_OPERATIONS:.0e}."
            )
        blocks = sum(own.size * own.shape[1] for own in terms)
        cost = COSTS.operation * work + COSTS.fill * fill + COSTS.block * blocks
        self.calls = 2 * max(own.shape[1] for own in terms) + cost / self._dense.call_cost()
        if self.calls > affordable:
            raise _TooCostlyError


class _TooCostlyError(Exception):
    """Ends a measurement that may pay later."""
