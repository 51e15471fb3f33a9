"""Positive doubly stochastic matrices under the Fisher metric Σ uv/x.

The retraction moves √x along a straight line, and then scales the rows and columns to sum to one.
So an entry can reach zero in one step, and come back.

geoopt's own methods are not used, for three reasons. Its retraction stops at an error of 1e-5, its
`proju` computes a gradient instead of a projection, and its `inner` is n times too small to match
that gradient.
"""

import math

import torch
from torch import Tensor

from .kernel import Flags, Kernel, Move

MAX_SWEEPS = 100


class BirkhoffKernel(Kernel):
    ndim = 2
    field = "real"
    square = True
    longest_side = 2**13
    has_inverse = False

    def violation(self, x: Tensor) -> float:
        return float(_imbalance(x).max()) if (x > 0).all() else math.inf

    def project(self, x: Tensor) -> Tensor:
        floor = 1e-3 * x.abs().mean((-2, -1), keepdim=True)
        return _balance(torch.where(x > 0, x, floor))

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(v - x * _potentials(x, v.sum(-1, keepdim=True), v.sum(-2, keepdim=True)))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        self.tangent(x, x * euclidean, out)

    def frame(self, x: Tensor) -> Tensor:
        return x.sqrt()

    def whiten(self, frame: Tensor, v: Tensor) -> Tensor:
        return v / frame

    def unwhiten(self, frame: Tensor, w: Tensor) -> Tensor:
        return w * frame

    def retract(self, move: Move) -> Flags:
        move.memo = 1 + move.t * move.u / (2 * move.x)  # The factor on √x.
        eps = torch.finfo(move.x.dtype).eps
        move.y.copy_(_balance((move.x * move.memo.square()).clamp_min(eps**2)).clamp_min(eps**2))
        return _imbalance(move.y) <= 16 * eps

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        scaled = (move.x * move.memo.square()).clamp_min(torch.finfo(move.x.dtype).eps ** 2)
        self.tangent(move.y, v * (move.memo * move.y / scaled), out)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Limit each entry's step to a factor of e, and balance x to second order by one sweep.

        Altschuler et al.'s rounding then makes the sums exact, with no test for convergence.
        """
        y, eps = x * (t * w / self.frame(x)).clamp(-1, 1).exp(), torch.finfo(x.dtype).eps
        y = _sinkhorn_scaled(_newton_scaled(_sinkhorn_scaled(y)))
        y /= y.sum(-2, keepdim=True).clamp_min(1)
        rows, columns = ((1 - y.sum(axis, keepdim=True)).clamp_min(0) for axis in (-1, -2))
        y.addcmul_(rows / rows.sum(-2, keepdim=True).clamp_min(eps), columns).clamp_min_(eps**2)
        self._keep_valid(x, y, y.isfinite())


def _imbalance(x: Tensor) -> Tensor:
    return (torch.cat([x.sum(-1), x.sum(-2)], -1) - 1).abs().amax(-1)


def _potentials(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """The matrix αᵢ + βⱼ whose entrywise product with x has these row and column sums.

    The rows of x must sum to one.
    """
    coupling = x.mT @ x
    coupling.diagonal(dim1=-2, dim2=-1).zero_()
    # β solves a system with a graph Laplacian. Adding a constant removes its null space, and the
    # ridge keeps it invertible when x has split into disconnected blocks.
    ridge = 4 * torch.finfo(x.dtype).eps
    laplacian = torch.diag_embed(coupling.sum(-1) + ridge) - coupling + 1 / x.shape[-1] ** 2
    beta = torch.linalg.solve_ex(laplacian, columns.mT - x.mT @ rows).result
    potentials: Tensor = rows - x @ beta + beta.mT
    return potentials


def _balance(x: Tensor) -> Tensor:
    """Scale the rows and columns of x to sum to one.

    Sinkhorn's iteration is slow near a permutation matrix, so it alternates with Newton steps.
    """
    for _ in range(MAX_SWEEPS):
        x = _sinkhorn_scaled(x)
        if not (_imbalance(x) > 4 * torch.finfo(x.dtype).eps).any():
            break
        x = _newton_scaled(x)
    return x


def _sinkhorn_scaled(x: Tensor) -> Tensor:
    x = x / x.sum(-2, keepdim=True)
    return x / x.sum(-1, keepdim=True)


def _newton_scaled(x: Tensor) -> Tensor:
    step = _potentials(x, 1 - x.sum(-1, keepdim=True), 1 - x.sum(-2, keepdim=True))
    return x * (step / step.abs().amax((-2, -1), keepdim=True).clamp_min(1)).exp()
