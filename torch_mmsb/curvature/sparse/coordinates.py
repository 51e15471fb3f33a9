"""Tangent coordinates for the points of all parameters, and the nodes that they form."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ...arrays.ops import Array, TorchOps
from ...manifolds.registry import kernels_of, manifold_of
from ..basis import PointBases, SphereBases, make_bases
from .gathers import WIDEST_GATHER, WIDEST_SLICE


class Table(NamedTuple):
    """One parameter. Each plain entry is a point of its own.

    Attributes:
        basis: Its axes are the point, the coordinate and the entry.
        first: The number of its first coordinate among those of all parameters.
        node: How many coordinates are ordered together: those of a row, or of a point.
        is_bound: Flags the coordinates that lie on a bound.
    """

    basis: Array
    bases: PointBases | SphereBases | None
    first: int
    node: int
    is_bound: Array

    @property
    def span(self) -> slice:
        return slice(self.first, self.first + len(self.is_bound))

    def coordinates(self, points: Array) -> Array:
        """The numbers of these points' coordinates, on a new last axis."""
        dimension = self.basis.shape[1]
        return self.first + dimension * points[..., None] + np.arange(dimension)

    def pull(self, gradient: Array) -> Array:
        """The coordinates of a Euclidean gradient, with zeros on the bounds."""
        points = gradient.reshape(len(self.basis), -1, 1)
        return (self.basis @ points).ravel() * ~self.is_bound

    def lift(self, coordinates: Array) -> Array:
        """The change of its entries, for a vector of all parameters' coordinates."""
        return (coordinates[self.span].reshape(len(self.basis), 1, -1) @ self.basis).ravel()


def tables_of(parameters: list[Tensor], points: list[Tensor]) -> list[Table]:
    """Raises a `RuntimeError` for a parameter that has no such coordinates."""
    tables: list[Table] = []
    for parameter, x in zip(parameters, points, strict=True):
        (kernel, path), *others = kernels_of(manifold_of(parameter))
        width = math.prod(x.shape[x.dim() - kernel.ndim :])
        if others or path or x.is_complex() or (kernel.has_edges and kernel.ndim):
            raise RuntimeError("A parameter is complex, on a simplex or on a product manifold.")
        if width > WIDEST_GATHER:
            raise RuntimeError(f"A point of a manifold has over {WIDEST_GATHER} entries.")
        if kernel.ambient_metric and not kernel.ndim:
            row = math.prod(x.shape[1:])
            bases, basis = None, np.ones((x.numel(), 1, 1))
            node = row if row <= WIDEST_SLICE else 1
        else:
            basis = (bases := make_bases(kernel, x, is_factored=False)).lifted()
            node = basis.shape[1]
        is_bound = np.zeros(basis.shape[0] * basis.shape[1], bool)
        for bound in kernel.bounds(parameter.detach()) if kernel.has_edges else ():
            is_bound |= TorchOps.numbers(parameter.detach() == bound).ravel() > 0
        first = tables[-1].span.stop if tables else 0
        tables.append(Table(basis, bases, first, max(node, 1), is_bound))
    return tables
