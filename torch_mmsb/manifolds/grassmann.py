"""Subspaces, each held as a frame: a matrix whose orthonormal columns span the subspace.

Tangent vectors are orthogonal to the span. The retraction is y = (x + tu)M with
M = (I + t²uᴴu)^(−½), which does not rotate the frame within its span. Its differential is
v ↦ (v − yyᴴv)M.
"""

import torch
from torch import Tensor

from ..arrays.decompositions import eigh, exponential
from ..arrays.ops import Array, as_torch
from .base import Embedded, hermitian
from .kernel import Kernel, Move
from .spectral import Spectrum, implicit, polar, sinc
from .stiefel import StiefelKernel


class GrassmannKernel(StiefelKernel):
    trial_gradient = Kernel.trial_gradient

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self.ops.subtract_matmul(v, x, self.ops.cross(x, v), out)

    def _orthonormalize(self, y: Array) -> Array:
        values, axes = eigh(as_torch(self.ops.cross(y, y)).nan_to_num(0, 0, 0))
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

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """x·cos Θ + u·sinc Θ, with Θ² = uᴴu."""
        cosines, sincs = _cos_and_sinc(u.mH @ u)
        return x @ cosines + u @ sincs

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The tangent vector u for which `expmap` gives the frame of y's span that is nearest to x.

        The singular values of u are the principal angles, and `dist` is their norm.
        """
        x, y = self.projx(x), self.projx(y)
        y = y @ polar(y.mH @ x)
        cosines = hermitian(x.mH @ y)
        _, sincs = _cos_and_sinc(_squared_angles(cosines))
        return torch.linalg.solve(sincs, y - x @ cosines, left=False)


def _cos_and_sinc(squares: Tensor) -> tuple[Tensor, Tensor]:
    """cos Θ and sin(Θ)/Θ, computed from the matrix Θ², of which both are smooth functions."""
    p, zero = squares.shape[-1], torch.zeros_like(squares)
    identity = zero + torch.eye(p, dtype=squares.dtype, device=squares.device)
    flow = exponential(
        torch.cat([torch.cat([zero, -squares], -1), torch.cat([identity, zero], -1)], -2)
    )
    return flow[..., :p, :p], flow[..., p:, :p]


def _squared_angles(cosines: Tensor) -> Tensor:
    """Θ² from cos Θ."""
    spectrum = Spectrum.of(cosines)
    angles = spectrum.values.clamp(-1, 1).acos()
    # The divided differences of arccos².
    slopes = -2 / (sinc((angles + angles.mT) / 2) * sinc((angles - angles.mT) / 2))
    return implicit(
        spectrum.matrix(angles**2),
        lambda z: z - spectrum.weigh(slopes, _cos_and_sinc(z)[0] - cosines),
    )
