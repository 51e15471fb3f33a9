"""Flat space, where every map is the identity."""

from torch import Tensor

from ..arrays.ops import Array
from .kernel import Kernel, Move


class EuclideanKernel(Kernel):
    ndim = 0
    ambient_metric = True
    array_generic = True
    compiled_form = "flat"

    def violation(self, x: Array) -> float:
        return 0.0

    def project(self, x: Tensor) -> Tensor:
        return x

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self.ops.copy(v, out)

    def retract(self, move: Move) -> bool:
        self.ops.add_scaled(move.x, move.u, move.t, move.y)
        return True

    def differential(self, move: Move, v: Array, out: Array) -> None:
        self.ops.copy(v, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        return self.ops.dot(euclidean, move.u)

    def typical_entry(self, shape: tuple[int, ...]) -> None:
        return None

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        return euclidean

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        x.add_(w, alpha=t)
