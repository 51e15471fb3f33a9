"""Matrices of rank r, with the truncated SVD of x + tu as the retraction.

A point's factors come from a sketch, and x + tu has rank 2r at most, so an iteration decomposes
only thin matrices. The differential is the projection onto the tangent space at y, plus a term that
couples each kept singular value σᵢ with each dropped σⱼ.
"""

import math
import operator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from .base import Embedded
from .kernel import Kernel, Move

OVERSAMPLING = 2


class Factors(NamedTuple):
    """left·diag(values)·rightᴴ, with the values in a row."""

    left: Tensor
    values: Tensor
    right: Tensor

    def part(self, columns: slice) -> "Factors":
        return Factors(*(factor[..., columns] for factor in self))

    def matrix(self) -> Tensor:
        return self.left * self.values @ self.right.mH

    def tangent(self, v: Tensor) -> Tensor:
        rows = self.left.mH @ v
        return self.left @ rows + (v @ self.right - self.left @ (rows @ self.right)) @ self.right.mH


@lru_cache(maxsize=16)
def _probes(n: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # No seed that a user would pick: a point made of the same numbers might hide from them.
    generator = torch.Generator("cpu").manual_seed(0x5EED_F1CE)
    with torch.inference_mode(False):
        return torch.randn(n, count, generator=generator, device="cpu").to(device, dtype)


def _within(x: Tensor, span: Tensor) -> Factors:
    """The SVD of x, whose rows lie in the span of these columns."""
    basis = torch.linalg.qr(span).Q
    left, values, turn = torch.linalg.svd((x @ basis).nan_to_num(0, 0, 0), full_matrices=False)
    return Factors(left, values.unsqueeze(-2), basis @ turn.mH)


def _sketched(x: Tensor, rank: int) -> Factors:
    """The SVD of an x that has this rank."""
    probes = _probes(x.shape[-1], min(rank + OVERSAMPLING, *x.shape[-2:]), x.dtype, x.device)
    return _within(x, x.mH @ torch.linalg.qr(x @ probes).Q).part(slice(rank))


def _after_step(z: Tensor, start: Factors) -> Factors:
    """The SVD of z, a point with these factors plus a tangent vector."""
    return _within(z, torch.cat([start.right, z.mH @ start.left], -1))


class FixedRankKernel(Kernel):
    ndim = 2
    ambient_metric = True
    has_inverse = False

    @property
    def family(self) -> object:
        return type(self), self.manifold.rank

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        if len(shape) > 1 and self.manifold.rank > min(shape[-2:]):
            return f"is too small for the rank {self.manifold.rank} of its FixedRank"
        return super().misfit(shape)

    def violation(self, x: Tensor) -> float:
        factors = _sketched(x, self.manifold.rank)
        if not factors.values.all():
            return math.inf
        return float(((factors.matrix() - x).abs() / factors.values[..., :1]).max())

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(_sketched(x, self.manifold.rank).tangent(v))

    def trial_gradient(self, move: Move, euclidean: Tensor, out: Tensor) -> None:
        out.copy_(move.memo[0].tangent(euclidean))

    def retract(self, move: Move) -> bool:
        rank, z = self.manifold.rank, move.x + move.t * move.u
        factors = _after_step(z, _sketched(move.x, rank))
        kept, _ = move.memo = factors.part(slice(rank)), factors.part(slice(rank, None))
        move.y.copy_(kept.matrix())
        return bool(z.isfinite().all() & move.y.isfinite().all())

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        kept, dropped = move.memo
        ratio = (dropped.values / kept.values.mT).nan_to_num(0, 0, 0)  # σⱼ/σᵢ
        weight = ratio / (1 - ratio**2).clamp_min(torch.finfo(ratio.dtype).eps)
        upper, lower = kept.left.mH @ v @ dropped.right, (dropped.left.mH @ (v @ kept.right)).mH
        across = kept.left @ (weight * (ratio * upper + lower)) @ dropped.right.mH
        down = dropped.left @ (weight * (ratio * lower + upper)).mH @ kept.right.mH
        out.copy_(kept.tangent(v) + across + down)


class FixedRank(Embedded):
    """Real or complex matrices of this rank, each held as the dense matrix."""

    _kernel = FixedRankKernel

    def __init__(self, rank: int) -> None:
        super().__init__()
        if isinstance(rank, bool) or not hasattr(rank, "__index__") or rank < 1:
            raise ValueError(f"rank must be an integer ≥ 1; got {rank!r}.")
        self.rank = operator.index(rank)

    def projx(self, x: Tensor) -> Tensor:
        """The truncated SVD."""
        self._require(x)
        left, values, right = torch.linalg.svd(x, full_matrices=False)
        return Factors(left, values.unsqueeze(-2), right.mH).part(slice(self.rank)).matrix()

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return _sketched(x, self.rank).tangent(u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return _after_step(x + u, _sketched(x, self.rank)).part(slice(self.rank)).matrix()

    def extra_repr(self) -> str:
        return f"rank={self.rank}"
