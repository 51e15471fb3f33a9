"""Probability vectors. Both the steps and the gradient are projected onto the simplex.

Each projection subtracts one threshold τ from all entries, and clamps at zero the entries that must
not be negative. As in a box, an entry at zero rejoins the search direction once the loss pulls it
inward.
"""

import math

import torch
from torch import Tensor

from .base import Embedded
from .kernel import Flags, Kernel, Move


def _shifted(v: Tensor, free: Tensor, total: float) -> Tensor:
    """The vector nearest to v that sums to `total` and has entries ≥ 0, except where `free`."""
    order = torch.where(free, math.inf, v).argsort(-1, descending=True)
    counts = torch.arange(1, v.shape[-1] + 1, device=v.device)
    thresholds = (v.gather(-1, order).cumsum(-1) - total) / counts
    tau = thresholds.masked_fill(counts < free.sum(-1, keepdim=True), -math.inf).amax(-1, True)
    return torch.where(free, v - tau, (v - tau).clamp_min(0))


def _nearest(x: Tensor) -> Tensor:
    y = _shifted(x - x.amax(-1, keepdim=True), torch.zeros_like(x, dtype=torch.bool), 1.0)
    return y / y.sum(-1, keepdim=True)


def _positive(x: Tensor) -> Tensor:
    """Flag the positive entries. An entry within rounding of zero counts as on the edge."""
    return x > torch.finfo(x.dtype).eps


def _centred(v: Tensor, support: Tensor) -> Tensor:
    return (v - (v * support).sum(-1, keepdim=True) / support.sum(-1, keepdim=True)) * support


def _gradient(x: Tensor, euclidean: Tensor) -> Tensor:
    g = -_shifted(-euclidean, _positive(x), 0.0)
    # Centre a second time, since τ, and so its rounding, may be far larger than g.
    return _centred(g, _positive(x) | (g < 0))


class SimplexKernel(Kernel):
    ndim = 1
    field = "real"
    ambient_metric = has_edges = True

    def violation(self, x: Tensor) -> float:
        error = float(((x * _positive(x)).sum(-1) - 1).abs().max())
        return max(error, -float(x.min()), 1e-5) if (x < 0).any() else error

    def interior(self, x: Tensor) -> Tensor:
        return 0.9 * x + 0.1 / x.shape[-1]

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(v - v.mean(-1, keepdim=True))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        out.copy_(_gradient(x, euclidean))

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return torch.zeros_like(x), torch.full_like(x, math.inf)

    def held(self, x: Tensor, euclidean: Tensor) -> Tensor:
        return ~_positive(x) & (_gradient(x, euclidean) >= 0)

    def confine(self, x: Tensor, g: Tensor, v: Tensor) -> None:
        v.copy_(_shifted(v.masked_fill(~_positive(x) & (g >= 0), -math.inf), _positive(x), 0.0))

    def retract(self, move: Move) -> Flags:
        x, z = move.x, move.x + move.t * move.u
        resting = ~_positive(x) & (move.u <= 0)  # Rounding in τ must not move these entries.
        y = torch.where(
            (z >= 0).all(-1, keepdim=True), z, _nearest(z.masked_fill(resting, -math.inf))
        )
        y = y / y.sum(-1, keepdim=True)
        move.y.copy_(torch.where(resting, x, y))
        move.memo = _positive(move.y) | ~resting & (move.y == x)
        return move.y.isfinite()

    def pull_inside(self, move: Move, points: Flags = True) -> bool:
        eps = torch.finfo(move.y.dtype).eps
        pulled = (move.y < eps) & (move.y != move.x) & points
        move.y.masked_fill_(pulled, eps)
        return bool(pulled.any())

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        out.copy_(_centred(v, move.memo))

    def typical_entry(self, shape: tuple[int, ...]) -> float:
        return 1 / shape[-1]

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        x.copy_(_nearest(x + t * w))

    def along_face(self, x: Tensor, v: Tensor) -> Tensor:
        return _centred(v, _positive(x))


class Simplex(Embedded):
    """Probability vectors along the last axis. Entries can be exactly zero. `random` is uniform."""

    _kernel = SimplexKernel

    def _from_normal(self, draw: Tensor) -> Tensor:
        exponential = -torch.special.log_ndtr(draw)
        return exponential / exponential.sum(-1, keepdim=True)

    def projx(self, x: Tensor) -> Tensor:
        self._require(x)
        return _nearest(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - u.mean(-1, keepdim=True)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return _gradient(x, u)
