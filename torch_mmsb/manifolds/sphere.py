"""Unit vectors, one in each row: the sphere and the oblique manifold.

With r = ‖x + tu‖, the retraction is y = (x + tu)/r and its differential is v ↦ (v − ⟨y, v⟩y)/r.
"""

from collections.abc import Collection
from dataclasses import dataclass

import torch
from torch import Tensor

from ..arrays.ops import Array, TorchOps
from .kernel import Kernel, Move


@dataclass(slots=True)
class _Rows:
    shrink: Array  # 1/r
    along: Array  # ⟨y, u⟩


class SphereKernel(Kernel):
    ndim = 1
    ambient_metric = True
    array_generic = True
    compiled_form: str | None = "unit rows"

    def violation(self, x: Array) -> float:
        return float(abs(self.ops.row_dot(x, x) - 1).max()) / 2

    def project(self, x: Tensor) -> Tensor:
        x = x / x.abs().amax(-1, keepdim=True)  # Keeps the squares within range.
        projected: Tensor = x / TorchOps.row_dot(x, x).sqrt()
        return projected

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        self.ops.subtract_product(v, x, self.ops.row_dot(x, v), out)

    def retract(self, move: Move) -> bool:
        self.ops.add_scaled(move.x, move.u, move.t, move.y)
        self._normalize(move)
        return True

    def _normalize(self, move: Move) -> None:
        shrink = self.ops.row_dot(move.y, move.y) ** -0.5
        move.y *= shrink
        move.memo = _Rows(shrink, self.ops.row_dot(move.y, move.u))

    def differential(self, move: Move, v: Array, out: Array) -> None:
        self.tangent(move.y, v, out)
        out *= move.memo.shrink

    def velocity(self, move: Move, out: Array) -> None:
        self.ops.subtract_product(move.u, move.y, move.memo.along, out)
        out *= move.memo.shrink

    def inverse(self, move: Move, out: Array) -> None:
        # (y − x/⟨x, y⟩)/t, in a form that does not subtract nearby points.
        self.tangent(move.y, move.u, out)
        out /= move.memo.shrink

    def slope(self, move: Move, euclidean: Array) -> Array:
        ops, rows = self.ops, move.memo
        slopes = ops.row_dot(euclidean, move.u) - ops.row_dot(euclidean, move.y) * rows.along
        return ops.dot(slopes, rows.shrink)

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        along = (x.conj() * euclidean).real.sum(-1, keepdim=True)
        return torch.addcmul(euclidean, x, along, value=-1)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Step along w and normalize, which removes the normal part of w to first order."""
        x.add_(w, alpha=t).div_(torch.linalg.vector_norm(x, dim=-1, keepdim=True))


class SubspaceSphereKernel(SphereKernel):
    """`geoopt.Sphere(intersection=...)` and `geoopt.Sphere(complement=...)`."""

    array_generic = False
    compiled_form = None
    coordinates, advance = Kernel.coordinates, Kernel.advance

    @property
    def family(self) -> object:
        return None

    def restricted(self, axis: int, start: int, length: int) -> Kernel | None:
        return self if self.manifold.projector.dim() == 2 else None

    _projector: Tensor | None = None

    def obstacle(self, x: Tensor, optimized: Collection[Tensor]) -> str | None:
        if self.manifold.projector.is_complex() and not x.is_complex():
            return "is real, but the subspace of its Sphere is complex"
        return super().obstacle(x, optimized)

    def _confine(self, v: Tensor) -> Tensor:
        if self._projector is None:
            self._projector = _mended(self.manifold.projector).to(v.dtype).to(v.device)
        return v @ self._projector.mT

    def violation(self, x: Array) -> float:
        return max(super().violation(x), float((self._confine(x) - x).abs().max()))

    def project(self, x: Tensor) -> Tensor:
        inside = self._confine(x)
        only_rounding = inside.norm(dim=-1) <= 8 * torch.finfo(x.dtype).eps * x.norm(dim=-1)
        inside[only_rounding] = torch.nan
        return super().project(self._confine(inside))

    def tangent(self, x: Array, v: Array, out: Array) -> None:
        super().tangent(x, v, out)
        out.copy_(self._confine(out))

    def retract(self, move: Move) -> bool:
        move.y.copy_(self._confine(move.x + move.t * move.u))
        self._normalize(move)
        return True

    def velocity(self, move: Move, out: Array) -> None:
        self.differential(move, move.u, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        return super().slope(move, self._confine(euclidean))


def _mended(projector: Tensor) -> Tensor:
    """geoopt's projector onto the subspace, with two faults corrected.

    It has only the accuracy of float32 after `.double()`, and a complex one is built with a
    transpose in place of the adjoint.
    """
    p = projector.cpu().to(torch.promote_types(projector.dtype, torch.float64))
    if p.is_complex():  # p is QQᵀ or I − QQᵀ, and QQᵀ times its adjoint is QQᴴ.
        identity = torch.eye(p.shape[-1], dtype=p.dtype, device=p.device)
        meant = p @ p.mH, identity - (identity - p) @ (identity - p).mH
        p = min(meant, key=lambda q: float((q @ q - q).abs().max()))
    for _ in range(2):  # P ← 3P² − 2P³ restores P² = P.
        square = p @ p
        p = 3 * square - 2 * square @ p
    return p
