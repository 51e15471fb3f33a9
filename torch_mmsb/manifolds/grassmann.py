"""Subspaces, held as orthonormal frames that move only out of their span.

The retraction is y = (x + tu)M with M = (I + t²uᴴu)^(−½), which does not turn the frame within the
span. Its differential is v ↦ (v − yyᴴv)M.
"""

import torch
from torch import Tensor

from ..arrays.ops import Array, as_torch
from .base import Embedded, polar
from .kernel import Kernel, Move
from .stiefel import StiefelKernel


class GrassmannKernel(StiefelKernel):
    trial_gradient = Kernel.trial_gradient

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self.ops.subtract_matmul(v, x, self.ops.cross(x, v), out)

    def _orthonormalize(self, y: Array) -> Array:
        values, axes = torch.linalg.eigh(as_torch(self.ops.cross(y, y)).nan_to_num(0, 0, 0))
        factor = self.ops.view(axes * values.rsqrt().unsqueeze(-2) @ axes.mH)
        self.ops.matmul(y, factor, y)
        return factor

    def differential(self, move: Move, v: Array, out: Array) -> None:
        self.ops.matmul(v, move.memo.r_inverse, out)
        self.tangent(move.y, out, out)

    def velocity(self, move: Move, out: Array) -> None:
        self.differential(move, move.u, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        velocity = self.ops.xp.empty_like(move.u)
        self.velocity(move, velocity)
        return self.ops.dot(euclidean, velocity)

    def inverse(self, move: Move, out: Array) -> None:
        # The span of x is that of y + (x − yM)M⁻¹, and x − yM is −t times the projection of u.
        self.tangent(move.y, move.u, out)
        factor = torch.linalg.inv_ex(as_torch(move.memo.r_inverse)).inverse
        self.ops.matmul(out, self.ops.view(factor.contiguous()), out)


class Grassmann(Embedded):
    """Subspaces, real or complex, each held as an n × p frame with orthonormal columns.

    The loss should depend on the span of the columns alone. `random` is uniform.
    """

    _kernel = GrassmannKernel

    def projx(self, x: Tensor) -> Tensor:
        self._require(x)
        return polar(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mH @ u)
