"""Manifolds of symmetric matrices: the positive definite ones and the two Siegel spaces.

Each has a positive definite P(x) = LLᴴ for which the metric is ‖L⁻¹vL⁻ᵀ‖² and the gradient is
P·sym(G)·Pᵀ. geoopt's own formulas are not used, since its gradient and metric on `BoundedDomain` do
not agree with each other.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from .kernel import Flags, Kernel, Move


class SymmetricKernel(Kernel):
    """The geometry that these manifolds share, with the retraction x + tu."""

    ndim = 2
    field: str | None = "complex"
    square = True
    longest_side = 2**13

    def _turn(self, a: Tensor) -> Tensor:
        """The transpose under which the points are symmetric."""
        return a.mT

    def _sym(self, a: Tensor) -> Tensor:
        return (a + self._turn(a)) / 2

    @abstractmethod
    def _definite(self, x: Tensor) -> Tensor:
        """The positive definite matrix P(x) that defines the metric."""

    def _contains(self, x: Tensor) -> Tensor:
        factor, failed = torch.linalg.cholesky_ex(self._definite(x))
        return factor.isfinite().all((-2, -1)) & (failed == 0)

    def frame(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """L and L⁻¹."""
        factor = torch.linalg.cholesky_ex(self._definite(x)).L
        identity = torch.eye(x.shape[-1], dtype=x.dtype, device=x.device)
        return factor, torch.linalg.solve_triangular(factor, identity, upper=False)

    def violation(self, x: Tensor) -> float:
        if not self._contains(x).all():
            return math.inf
        return float(
            (x - self._turn(x)).abs().max() / x.abs().max().clamp_min(torch.finfo(x.dtype).tiny)
        )

    def project(self, x: Tensor) -> Tensor:
        x = self._sym(x)
        return x if self._contains(x).all() else self._sym(super().project(x))

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(self._sym(v))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        definite = self._definite(x)
        out.copy_(self._sym(definite @ self._sym(euclidean) @ self._turn(definite)))

    def whiten(self, frame: tuple[Tensor, Tensor], v: Tensor) -> Tensor:
        return frame[1] @ v @ self._turn(frame[1])

    def unwhiten(self, frame: tuple[Tensor, Tensor], w: Tensor) -> Tensor:
        return self._sym(frame[0] @ w @ self._turn(frame[0]))

    def retract(self, move: Move) -> Flags:
        move.y.copy_(self._sym(move.x + move.t * move.u))
        return self._contains(move.y)

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        out.copy_(self._sym(v))


class UpperHalfKernel(SymmetricKernel):
    def _definite(self, x: Tensor) -> Tensor:
        return x.imag.to(x.dtype)


class BoundedDomainKernel(SymmetricKernel):
    def _definite(self, x: Tensor) -> Tensor:
        return torch.eye(x.shape[-1], dtype=x.dtype, device=x.device) - x @ x.mH
