"""Tangent coordinates for the points of all parameters, and the nodes that they form."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...arrays.ops import TorchOps
from ...arrays.rows import real_rows, split
from ...manifolds.registry import kernels_of, manifold_of
from ..basis import Basis
from .gathers import WIDEST_GATHER, WIDEST_SLICE


class Table(NamedTuple):
    """One parameter. Each plain entry is a point of its own.

    Attributes:
        basis: Its axes are the point, the coordinate and the real entry.
        bend: Gives the manifold's part of each point's Hessian, for a Euclidean gradient.
        first: The number of its first coordinate among those of all parameters.
        node: How many coordinates are ordered together: those of a row, or of a point.
        is_bound: Flags the coordinates that lie on a bound.
    """

    basis: np.ndarray
    bend: Callable[[list[Tensor]], np.ndarray] | None
    first: int
    node: int
    is_bound: np.ndarray

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.is_bound))

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The numbers of these points' coordinates, on a new last axis."""
        dimension = self.basis.shape[1]
        return self.first + dimension * points[..., None] + np.arange(dimension)

    def pull(self, gradient: np.ndarray) -> np.ndarray:
        """The coordinates of a Euclidean gradient, with zeros on the bounds."""
        points = gradient.reshape(len(self.basis), -1, 1)
        return (self.basis @ points).ravel() * ~self.is_bound

    def lift(self, coordinates: np.ndarray) -> np.ndarray:
        """The change of its entries, for a vector of all parameters' coordinates."""
        return (coordinates[self.span].reshape(len(self.basis), 1, -1) @ self.basis).ravel()


def rows_of(stack: Tensor) -> np.ndarray:
    """Each tensor of the stack as a row of real entries."""
    return TorchOps.numbers(real_rows(stack.detach(), len(stack)))


def stack_like(rows: np.ndarray, like: Tensor) -> Tensor:
    """The reverse of `rows_of`."""
    return split(torch.from_numpy(rows.reshape(len(rows), 1, -1)), [like], 1)[0]


def tables_of(parameters: list[Tensor], points: list[Tensor]) -> list[Table]:
    """Raises a `RuntimeError` for a parameter whose points are too large."""
    tables: list[Table] = []
    for parameter, x in zip(parameters, points, strict=True):
        manifold = manifold_of(parameter)
        is_plain = all(not (path or kernel.ndim) for kernel, path in kernels_of(manifold))
        axes = 0 if is_plain else getattr(manifold, "ndim", x.dim())
        if (width := math.prod(x.shape[x.dim() - axes :])) > WIDEST_GATHER:
            raise RuntimeError(f"A point of a manifold has over {WIDEST_GATHER} entries.")
        # Each point gets a basis of its own, as each problem of a batch does.
        basis = Basis([parameter], [x], x.numel() // width, is_factored=False)
        row = math.prod(x.shape[1:]) if is_plain else 1
        node = basis.directions.shape[1] * (row if row <= WIDEST_SLICE else 1)
        is_bound = ((basis.below == 0) | (basis.above == 0)).ravel()
        bend = None if basis.is_entry.all() else basis.bend
        first = tables[-1].span.stop if tables else 0
        tables.append(Table(basis.directions, bend, first, max(node, 1), is_bound))
    return tables
