"""A preconditioner for each problem of a batch.

All share one ring of pairs, which turns at every evaluation. A problem that has accepted no step
there leaves a gap.
"""

import numpy as np
import torch
from torch import Tensor

from ...arrays.numbers import Flag, Gram, Number, root
from ...arrays.ops import TorchOps
from ...preconditioners.history import History
from ...preconditioners.kronecker import Kronecker
from ...preconditioners.secant import SecantPreconditioner, learned_capacity, metric_gram
from ..neighbourhood import dot
from .product import BatchProduct


class BatchMetric:
    """`capacity` is that of a rule that keeps a history, or else `None`."""

    def __init__(self, product: BatchProduct, learns: bool, capacity: int | None) -> None:
        g = product.here.g
        ring = History.empty(g, capacity or learned_capacity(g.shape[-1]), TorchOps)
        base = Kronecker(product.layout, g[:, None], TorchOps) if learns else _identity
        self._secant = SecantPreconditioner(ring, base, TorchOps)
        self._secant.scale = np.zeros(len(g))
        self._learns, self._own_history = learns, capacity is not None
        self._stored = 0

    def store(self, product: BatchProduct, s: Tensor, y: Tensor, gram: Gram, wanted: Flag) -> None:
        self._stored += 1
        self._secant.store(*self._ring(), s, product.covector(y), gram, wanted)

    def _ring(self) -> tuple[int, int]:
        """The newest slot, and the count of those in use."""
        capacity = self._secant.history.capacity
        return (self._stored - 1) % capacity, min(self._stored, capacity)

    def clear(self, problems: Flag) -> None:
        self._secant.history.clear(problems)

    def images(
        self, product: BatchProduct, y: Tensor, plain: Gram, length: Number
    ) -> tuple[list[Tensor], Gram]:
        """Pg and Py, and the inner products for a rule. One with a history gets Pg alone."""
        rows = [product.here.g] if self._own_history else [product.here.g, y]
        rows = list(map(product.covector, rows))
        if not self._learns:
            self._secant.base = lambda q: torch.stack(list(map(product.vector, q.unbind(1))), 1)
        newest, count = self._ring()
        y_norm, lagged = root(plain[2][2]), not self._own_history
        images = self._secant.apply(torch.stack(rows, 1), count, newest, y_norm, lagged).unbind(1)
        gg = dot(rows[0], images[0])
        if self._own_history:
            return list(images), [[gg]]
        gy, yy = dot(rows[0], images[1]), dot(rows[1], images[1])
        return list(images), metric_gram(plain, gg, gy, yy, length)


def _identity(rows: Tensor) -> Tensor:
    return rows
