"""The hyperboloid ⟨x, x⟩ = −k, with the exponential map as the retraction.

geoopt's `retr` clamps short steps, and Minkowski products suffer from cancellation far from the
origin. So this kernel always computes the time coordinate from the space coordinates, and measures
a vector's length after transporting it to the origin.
"""

from collections.abc import Collection

import torch
from torch import Tensor

from .kernel import ConstantCurvature, Flags, Move, PrecisionLoss, sinhc


class LorentzKernel(ConstantCurvature):
    def obstacle(self, x: Tensor, optimized: Collection[Tensor]) -> str | None:
        if any(self.manifold.k is parameter for parameter in optimized):
            return (
                "lies on a Lorentz manifold whose learnable k is optimized with it, which moves "
                "the constraint during a search. Freeze k, or use a PoincareBall"
            )
        return super().obstacle(x, optimized)

    def precision_loss(self, x: Tensor) -> PrecisionLoss | None:
        # The rounding error of a Minkowski product, as a share of k.
        error = x[..., :1].square() / self._k(x) * torch.finfo(x.dtype).eps
        reason = f"lies too far from the origin for {x.dtype} to hold hyperbolic distances"
        return PrecisionLoss(reason, error > 0.02) if error.max() > 1e-3 else None

    def _time(self, x: Tensor) -> Tensor:
        return (self._k(x) + _space_dot(x, x)).sqrt()

    def violation(self, x: Tensor) -> float:
        return float((x[..., :1] / self._time(x) - 1).abs().max())

    def project(self, x: Tensor) -> Tensor:
        return torch.cat([self._time(x), x[..., 1:]], -1)

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        minkowski = _space_dot(x, v) - x[..., :1] * v[..., :1]
        _complete(x, v + minkowski / self._k(x) * x, out)

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        along = (x * euclidean).sum(-1, keepdim=True)
        _complete(x, euclidean + along / self._k(x) * x, out)

    def whiten(self, frame: Tensor, v: Tensor) -> Tensor:
        """The parallel transport to the origin, where the time coordinate is zero."""
        moved = v - frame * v[..., :1] / (frame[..., :1] + self._k(frame).sqrt())
        moved[..., 0] = 0
        return moved

    def unwhiten(self, frame: Tensor, w: Tensor) -> Tensor:
        radius = self._k(frame).sqrt()
        moved = w + frame * _space_dot(frame, w) / (radius * (frame[..., :1] + radius))
        _complete(frame, moved, moved)
        return moved

    def retract(self, move: Move) -> Flags:
        x, k = move.x, self._k(move.x)
        white = self.whiten(x, move.u)
        theta = move.t * (white.square().sum(-1, keepdim=True) / k).sqrt()
        move.y.copy_(self.project(theta.cosh() * x + move.t * sinhc(theta) * move.u))
        move.memo = white, theta
        # Farther out, k is lost in the rounding of the constraint, and no length can be measured.
        return move.y[..., :1].square() * torch.finfo(x.dtype).eps < k

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        x, (white, theta) = move.x, move.memo
        along = move.t * (white * self.whiten(x, v)).sum(-1, keepdim=True) / self._k(x)
        stretch, square = sinhc(theta), theta.square()
        second = torch.where(theta < 1e-3, 1 / 3 + square / 30, (theta.cosh() - stretch) / square)
        _complete(move.y, stretch * (v + along * x) + along * second * move.t * move.u, out)


def _space_dot(a: Tensor, b: Tensor) -> Tensor:
    return (a[..., 1:] * b[..., 1:]).sum(-1, keepdim=True)


def _complete(x: Tensor, v: Tensor, out: Tensor) -> None:
    """The tangent vector at x with the space coordinates of v."""
    out.copy_(v)
    out[..., :1] = _space_dot(x, v) / x[..., :1]
