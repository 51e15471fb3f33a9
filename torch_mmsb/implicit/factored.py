"""Solves with the exact Hessian by conjugate gradients, under the factor of a sparse one."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from torch import Tensor

from ..closure.backward import Graph
from ..closure.objective import Objective
from ..closure.widening import widened
from ..curvature.derivatives import Hessian, Loss
from ..curvature.meter import Meter
from ..curvature.sparse.coordinates import rows_of, stack_like
from ..curvature.sparse.meter import Measurement, SparseMeter, is_indexed

AFFORDABLE = 1000  # The most that a factor may cost, in calls of the loss.
MOST_PRODUCTS = 200  # The public pose graphs of `benchmarks.sparse` need 5 to 16.


class FactoredSolver:
    def __init__(self, hessian: Hessian, parameters: list[Tensor], found: Measurement) -> None:
        self._hessian, self._parameters, (self._tables, self._factor) = hessian, parameters, found
        self._bends: list[np.ndarray | None] = [
            table.bend and table.bend([widened(gradient.detach())])
            for table, gradient in zip(self._tables, hessian.gradients, strict=True)
        ]

    @classmethod
    def of(cls, loss: Loss, hessian: Hessian) -> "FactoredSolver | None":
        """One for this loss at its present point, if it is a sum of terms over indexed rows."""
        objective = Objective(loss.evaluate, loss.parameters, sign=loss.sign)
        meter = Meter(objective, loss.parameters)
        if hessian.space.count > 1 or not is_indexed(meter.entries, Graph.of(hessian.value)):
            return None
        with objective.session(), np.errstate(all="ignore"):
            objective.note(hessian.value)
            sparse = SparseMeter(objective, loss.parameters, meter)
            found = None if sparse.obstacle else sparse.measure(AFFORDABLE)
        return found and cls(hessian, loss.parameters, found)

    def solve(self, covectors: Sequence[Tensor]) -> list[Tensor] | None:
        """A⁻¹ times the covectors. If it fails, the general solver must find the reason."""
        b = self._pull(covectors)
        shape, tolerance = (len(b), len(b)), self._hessian.eps**0.6
        inverse = LinearOperator(shape, lambda v: self._factor.solve(v[None])[0], dtype=float)
        product = LinearOperator(shape, self._product, dtype=float)
        with np.errstate(all="ignore"):
            w, _ = cg(product, b, rtol=tolerance, maxiter=MOST_PRODUCTS, M=inverse)
            error = np.linalg.norm(self._product(w) - b)
        is_solved = error <= tolerance**0.5 * np.linalg.norm(b) and w @ b >= 0
        return self._lift(w) if is_solved else None

    def _product(self, w: np.ndarray) -> np.ndarray:
        product = self._pull(self._hessian.change(self._lift(w), self._parameters))
        for table, bend in zip(self._tables, self._bends, strict=True):
            if bend is not None:
                product[table.span] += (bend @ w[table.span].reshape(len(bend), -1, 1)).ravel()
        return product

    def _pull(self, covectors: Sequence[Tensor]) -> np.ndarray:
        pairs = zip(self._tables, covectors, strict=True)
        return np.concatenate([table.pull(rows_of(v[None])) for table, v in pairs])

    def _lift(self, w: np.ndarray) -> list[Tensor]:
        pairs = zip(self._tables, self._hessian.space.points, strict=True)
        return [stack_like(table.lift(w)[None], x)[0] for table, x in pairs]
