"""The inverse of a measured sparse Hessian, by its factor."""

import numpy as np

from ...arrays.ops import Array
from ...curvature.sparse.coordinates import rows_of, stack_like
from ...curvature.sparse.meter import Measurement
from ...space.buffers import Buffer
from ...space.flat import FlatView
from .base import Pair, Preconditioner


class Factored(Preconditioner):
    """It keeps the tangent bases of the point at which it was measured.

    Attributes:
        is_fresh: Whether no step has been taken since.
    """

    def __init__(self, flat: FlatView, measurement: Measurement) -> None:
        self._flat, (self._tables, self._factor), self.is_fresh = flat, measurement, True
        # The bases are turned into the coordinates of a row, all points' k-th vectors at once.
        count, stacks = max(table.basis.shape[1] for table in self._tables), {}
        for p, table in zip(flat.parameters, self._tables, strict=True):
            basis = np.pad(table.basis, [(0, 0), (0, count - table.basis.shape[1]), (0, 0)])
            stacks[p] = stack_like(basis.swapaxes(0, 1), p)
        self._bases = [
            np.ascontiguousarray(own[:, : table.basis.shape[1]])
            for own, table in zip(self._by_point(flat.pack(stacks)), self._tables, strict=True)
        ]

    def _by_point(self, rows: Array) -> list[np.ndarray]:
        """For each parameter, its columns of the rows, with the axes point, row and entry."""
        stacks = self._flat.unpack(rows, Buffer.scatter_coordinates).values()
        return [
            rows_of(stack).reshape(len(rows), len(table.basis), -1).swapaxes(0, 1)
            for stack, table in zip(stacks, self._tables, strict=True)
        ]

    def apply(self, rows: Array) -> Array:
        pairs = zip(self._bases, self._by_point(rows), strict=True)
        sides = [np.einsum("pdw,prw->rpd", *pair).reshape(len(rows), -1) for pair in pairs]
        solution, stacks = self._factor.solve(np.hstack(sides)), {}
        for p, table, basis in zip(self._flat.parameters, self._tables, self._bases, strict=True):
            own = solution[:, table.span].reshape(len(rows), *basis.shape[:2])
            stacks[p] = stack_like(np.einsum("pdw,rpd->rpw", basis, own), p)
        return self._flat.pack(stacks, Buffer.gather_coordinates)

    def update(self, pair: Pair) -> None:
        self.is_fresh = False
