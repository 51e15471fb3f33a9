"""Matrices with orthonormal columns (frames), under the Euclidean metric and the QR retraction.

One kernel serves all of geoopt's Stiefel classes, since they have the same set of points. Their own
methods are not used: the `retr` of `CanonicalStiefel` is not a true retraction and solves an n × n
system, and `EuclideanStiefelExact` drifts off the manifold.

With x + tu = yR, the differential is v ↦ B − yU, where B = vR⁻¹ and U is the upper triangular
matrix that makes the result tangent at y. Only p × p matrices are formed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays.decompositions import svd
from ..arrays.ops import Array, as_torch
from .base import polished
from .kernel import Flags, Kernel, Move, everywhere
from .lie_group import LieGroupKernel

# The size from which square matrices use `LieGroupKernel`. That kernel is slower than this one on
# small matrices and faster on large ones, and the two break even near this size.
LIE_SIZE = 100
# The largest t‖u‖₂ for which one pass of QR by Cholesky is enough. A pass magnifies the error in
# orthogonality by a factor of 1 + t²‖u‖₂². If any frame exceeds the limit, a second pass removes
# that error.
ONE_PASS_LIMIT = 2.0


@dataclass(slots=True)
class _Factors:
    r_inverse: Array
    correction: Array  # U for v = u
    overlap: Array | None = None  # yᴴG, once `slope` has found it


class StiefelKernel(Kernel):
    ndim = 2
    ambient_metric = True
    array_generic = tall = True
    longest_side = 2**14
    _weights: Array | None = None

    def for_shape(self, shape: tuple[int, ...]) -> Kernel:
        # Other subclasses describe different manifolds, even if their matrices are square.
        is_group = self.square or type(self) is StiefelKernel
        return LieGroupKernel(self) if is_group and shape[-2] == shape[-1] >= LIE_SIZE else self

    def _pairing(self, x: Array, v: Array) -> Array:
        """The inner products of the columns of x and v, in the form that makes x orthonormal."""
        return self.ops.cross(x, v)

    def violation(self, x: Array) -> float:
        square = as_torch(self._pairing(x, x))
        square.diagonal(dim1=-2, dim2=-1).sub_(1)
        return float(square.abs().max()) / 2

    def project(self, x: Tensor) -> Tensor:
        left, values, right = svd(x)
        polar = polished(left @ right)
        polar[values[..., -1] <= 4 * torch.finfo(x.dtype).eps * values[..., 0]] = torch.nan
        return polar

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self._remove_normal(x, v, self.ops.cross(x, v), out)

    def trial_gradient(self, move: Move, euclidean: Array, out: Array) -> None:
        if move.memo.overlap is None:
            self.tangent(move.y, euclidean, out)
        else:
            self._remove_normal(move.y, euclidean, move.memo.overlap, out)

    def _remove_normal(self, x: Array, v: Array, overlap: Array, out: Array) -> None:
        self.ops.subtract_matmul(v, x, 0.5 * (overlap + self.ops.adjoint(overlap)), out)

    def retract(self, move: Move) -> Flags:
        ops, y = self.ops, move.y
        two_passes = False
        possible: Flags = True
        if self._is_long(move):
            lengths = self._spectral_lengths(move)
            possible = lengths < 0.1 * torch.finfo(lengths.dtype).eps ** -0.5
            if lengths.is_cpu and not everywhere(possible):
                return possible
            # On a device, a second pass costs less than the wait to learn whether it is needed.
            two_passes = not lengths.is_cpu or bool((lengths > ONE_PASS_LIMIT).any())
        ops.add_scaled(move.x, move.u, move.t, y)
        r_inverse = self._orthonormalize(y)
        if two_passes:
            r_inverse = r_inverse @ self._orthonormalize(y)
        move.memo = _Factors(
            r_inverse, self._upper(ops.product(self._pairing(y, move.u), r_inverse))
        )
        return possible

    def _is_long(self, move: Move) -> bool:
        """Whether some frame's step may exceed `ONE_PASS_LIMIT`, given that ‖u‖ ≤ 1 overall."""
        return move.t > ONE_PASS_LIMIT

    def _spectral_lengths(self, move: Move) -> Tensor:
        """A bound on t‖u‖₂ for each frame, from the trace and from the row sums of uᴴu."""
        square = as_torch(self._pairing(move.u, move.u)).abs()
        trace = square.diagonal(dim1=-2, dim2=-1).sum(-1)
        return move.t * torch.minimum(trace, square.sum(-1).amax(-1)).sqrt()

    def _orthonormalize(self, y: Array) -> Array:
        r_inverse = self.ops.inverse_cholesky(self._pairing(y, y))
        self.ops.matmul(y, r_inverse, y)
        return r_inverse

    def _upper(self, overlap: Array) -> Array:
        """The upper triangular U for which `overlap` − U is skew."""
        if self._weights is None:
            ones = as_torch(overlap).new_ones(overlap.shape[-2:])
            self._weights = self.ops.view((ones.triu() + ones.triu(1)) / 2)
        return (overlap + self.ops.adjoint(overlap)) * self._weights

    def _straighten(self, y: Array, v: Array, factor: Array, out: Array) -> None:
        """out = B − yU for B = v·factor."""
        self.ops.matmul(v, factor, out)
        self.ops.subtract_matmul(out, y, self._upper(self._pairing(y, out)), out)

    def differential(self, move: Move, v: Array, out: Array) -> None:
        self._straighten(move.y, v, move.memo.r_inverse, out)

    def velocity(self, move: Move, out: Array) -> None:
        self.ops.matmul(move.u, move.memo.r_inverse, out)
        self.ops.subtract_matmul(out, move.y, move.memo.correction, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        ops, factors = self.ops, move.memo
        along = ops.dot(ops.cross(move.u, euclidean), factors.r_inverse)
        factors.overlap = ops.cross(move.y, euclidean)
        return along - ops.dot(factors.overlap, factors.correction)

    def inverse(self, move: Move, out: Array) -> None:
        # R⁻¹(y, x) = xS − y for the upper triangular S with MS + (MS)ᴴ = 2I, M = yᴴx. Putting
        # x = yR − tu in it gives −t(uS − yU), which does not subtract nearby points.
        overlap = as_torch(self._pairing(move.y, move.x))
        self._straighten(move.y, move.u, self.ops.view(_solve_upper(overlap)), out)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Retract x in place, shortening any step that would need a second pass of QR."""
        excess = torch.linalg.vector_norm(w, dim=(-2, -1), keepdim=True)
        excess.mul_(abs(t) / ONE_PASS_LIMIT).clamp_min_(1)
        x.addcdiv_(self._tangent_step(x, w), excess, value=t)
        factor = torch.linalg.cholesky_ex(self._pairing(x, x), upper=True).L
        x.copy_(torch.linalg.solve_triangular(factor, x, upper=True, left=False))


def _solve_upper(m: Tensor) -> Tensor:
    """The upper triangular S with a real diagonal and MS + (MS)ᴴ = 2I, column by column."""
    s = torch.zeros_like(m)
    for j in range(m.shape[-1]):
        sides = m.new_zeros(*m.shape[:-2], j + 1, 2)
        sides[..., :j, :1] = -(m[..., j : j + 1, :] @ s[..., :j]).mH
        sides[..., j, :] = 1
        solved = torch.linalg.solve_ex(m[..., : j + 1, : j + 1], sides).result
        column, free = solved.unbind(-1)
        if m.is_complex():  # The equation leaves Im (MS)ⱼⱼ free, and it must make Sⱼⱼ real.
            column = column - 1j * free * column[..., j:].imag / free[..., j:].real
        s[..., : j + 1, j] = column
    return s
