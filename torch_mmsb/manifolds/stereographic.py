"""The Poincaré ball and its flat and spherical relatives, with the retraction x + tu.

The metric is λ² times the dot product, where λ = 2/(1 + k‖x‖²). For k < 0, geoopt's functions are
correct only up to a radius just short of the ball's rim, which `MARGIN` sets. A point that reaches
this radius slides along it.
"""

import torch
from torch import Tensor

from .kernel import ConstantCurvature, Flags, Move, PrecisionLoss

MARGIN = {torch.float32: 4e-3, torch.float64: 1e-5}


class StereographicKernel(ConstantCurvature):
    def precision_loss(self, x: Tensor) -> PrecisionLoss | None:
        reason = f"has points at the rim of the ball, beyond which {x.dtype} holds none"
        at_rim = self.at_rim(x)
        return PrecisionLoss(reason, torch.zeros_like(at_rim)) if at_rim.any() else None

    def at_rim(self, x: Tensor) -> Tensor:
        return self._reach(x) > 1 - max(1e-9, 16 * torch.finfo(x.dtype).eps)

    def carry(self, x: Tensor) -> Tensor | None:
        """x as a function of the curvature. Only the points at the rim move when it changes."""
        k = self.manifold.k
        if not (k.requires_grad and (at_rim := self.at_rim(x.detach())).any()):
            return None
        k = torch.where(k < 0, k, -1.0).to(x)
        return torch.where(at_rim, x * (k.detach() / k).sqrt(), x)

    def _reach(self, x: Tensor) -> Tensor:
        """‖x‖ as a share of the largest norm allowed."""
        rate = (-self._k(x)).clamp_min(0).sqrt() / (1 - MARGIN[x.dtype])
        return x.square().sum(-1, keepdim=True).sqrt() * rate

    def violation(self, x: Tensor) -> float:
        return float(self._reach(x).max().clamp_min(1)) - 1

    def project(self, x: Tensor) -> Tensor:
        return x / self._reach(x).clamp_min(1)

    def interior(self, x: Tensor) -> Tensor:
        return x / (self._reach(x) / 0.95).clamp_min(1)

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(v)

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        if not self._optimized:
            at_margin = self._reach(x) > 1 - 16 * torch.finfo(x.dtype).eps
            pulled_out = (x * euclidean).sum(-1, keepdim=True) < 0
            euclidean = torch.where(at_margin & pulled_out, _sideways(x, euclidean), euclidean)
        torch.div(euclidean, self.frame(x).square(), out=out)

    def frame(self, x: Tensor) -> Tensor:
        return 2 / (1 + self._k(x) * x.square().sum(-1, keepdim=True))

    def whiten(self, frame: Tensor, v: Tensor) -> Tensor:
        return frame * v

    def unwhiten(self, frame: Tensor, w: Tensor) -> Tensor:
        return w / frame

    def retract(self, move: Move) -> Flags:
        torch.add(move.x, move.u, alpha=move.t, out=move.y)
        reach = self._reach(move.y)
        inside = reach <= 1
        # If the curvature is optimized, the largest radius moves during the search, and sliding
        # along it would make the slope wrong. So a step beyond that radius is rejected.
        if self._optimized:
            return inside
        if inside.all():
            return True
        # A step across the rim itself has infinite length, so it is rejected.
        overshot = (reach > 1 / (1 - MARGIN[reach.dtype])) & (self._reach(move.x) < 0.99)
        move.memo = reach.clamp_min(1)
        move.y /= move.memo
        return reach.isfinite() & ~overshot

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        if move.memo is not None:
            v = torch.where(move.memo > 1, _sideways(move.y, v) / move.memo, v)
        out.copy_(v)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Take a straight step, shortened so that it goes at most half the way to the rim."""
        lengths = w.norm(dim=-1, keepdim=True) * (-self._k(x)).clamp_min(0).sqrt()
        x.addcdiv_(w, self.frame(x) * (2 * abs(t) * lengths).clamp_(min=1), value=t)
        x.div_(self._reach(x).clamp_(min=1))


def _sideways(x: Tensor, v: Tensor) -> Tensor:
    return v - x * (x * v).sum(-1, keepdim=True) / x.square().sum(-1, keepdim=True)
