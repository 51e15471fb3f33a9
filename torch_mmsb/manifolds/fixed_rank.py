"""Matrices of rank r, under the Euclidean metric.

The retraction truncates the SVD of x + tu, and shrinks each kept singular value to

    f(σ) = σ³/(σ² + q),   q = c‖tu‖²/r.

The shrinkage is of second order in t. It keeps a singular value small as long as the steps are
larger than that value. Without it, the component would fit only the error of the steps, and grow
into a spike that traps a matrix completion.

A point's factors come from a random sketch, and x + tu has rank 2r at most, so only thin matrices
are decomposed.
"""

import math
import operator
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.decompositions import qr, svd
from .base import Embedded, polished
from .kernel import Flags, Kernel, Move
from .spectral import implicit, is_differentiating, reciprocal

OVERSAMPLING = 2
SHRINKAGE = 1.75  # The constant c in the formula for q above.


class SingularFactors(NamedTuple):
    """The matrix left·diag(values)·rightᴴ. `values` is a row vector."""

    left: Tensor
    values: Tensor
    right: Tensor

    def part(self, columns: slice) -> "SingularFactors":
        return SingularFactors(*(factor[..., columns] for factor in self))

    def matrix(self) -> Tensor:
        return self.left * self.values @ self.right.mH

    def tangent(self, v: Tensor) -> Tensor:
        rows = self.left.mH @ v
        return self.left @ rows + (v @ self.right - self.left @ (rows @ self.right)) @ self.right.mH


@lru_cache(maxsize=16)
def _probes(n: int, count: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    # The seed is one that no user would pick. The sketch might miss part of a point that was built
    # from the same random numbers.
    generator = torch.Generator("cpu").manual_seed(0x5EED_F1CE)
    with torch.inference_mode(False):
        return torch.randn(n, count, generator=generator, device="cpu").to(device, dtype)


def _within(x: Tensor, span: Tensor) -> SingularFactors:
    """The SVD of x, whose rows must lie in the span of the columns of `span`."""
    basis = qr(span)[0]
    left, values, turn = svd((x @ basis).nan_to_num(0, 0, 0))
    return SingularFactors(left, values.unsqueeze(-2), basis @ turn.mH)


def _sketched(x: Tensor, rank: int) -> SingularFactors:
    """The SVD of a matrix x of this rank, computed from a random sketch."""
    probes = _probes(x.shape[-1], min(rank + OVERSAMPLING, *x.shape[-2:]), x.dtype, x.device)
    return _within(x, x.mH @ qr(x @ probes)[0]).part(slice(rank))


def _after_step(z: Tensor, start: SingularFactors) -> SingularFactors:
    """The SVD of z, which is the sum of a point with the factors `start` and a tangent vector."""
    return _within(z, torch.cat([start.right, z.mH @ start.left], -1))


def _row_space(x: Tensor, factors: SingularFactors, rank: int) -> Tensor:
    """A differentiable orthonormal basis for the span of the leading right singular vectors of x.

    `factors` is an SVD of x that has no gradient and holds all the nonzero singular values. Let V₀
    be its leading right vectors. The derivatives come from the equation xᴴxV = V·V₀ᴴxᴴxV, which a
    basis V with V₀ᴴV = I satisfies.
    """
    unit = reciprocal(factors.values[..., :1])  # Squares must stay in the range of float32.
    kept, rest = factors.part(slice(rank)), factors.part(slice(rank, None))
    squares, others = (kept.values * unit) ** 2, (rest.values * unit).mT ** 2

    def chord_step(basis: Tensor) -> Tensor:
        image = x.mH @ (x @ basis * unit) * unit
        residual = image - basis @ (kept.right.mH @ image)
        along_rest = others * reciprocal(squares - others) * (rest.right.mH @ residual)
        return basis + (residual + rest.right @ along_rest) * reciprocal(squares)

    return polished(implicit(kept.right, chord_step))


class FixedRankKernel(Kernel):
    ndim = 2
    ambient_metric = True
    has_inverse = False
    longest_side = 2**14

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
        out.copy_(move.memo[0].part(slice(self.manifold.rank)).tangent(euclidean))

    def retract(self, move: Move) -> Flags:
        rank, step = self.manifold.rank, move.t * move.u
        factors = _after_step(move.x + step, _sketched(move.x, rank))
        # Work in units of the largest σ, since powers of σ itself could leave the range of float32.
        unit = factors.values[..., :1]
        sigma = (factors.values / unit).clamp_min(torch.finfo(unit.dtype).eps ** 2)
        q = SHRINKAGE / rank * (step / unit).abs().square().sum((-2, -1), keepdim=True)
        share = sigma**2 / (sigma**2 + q)  # f(σ)/σ
        share[..., rank:] = 0
        # y is built by projecting x + tu, which rounds less than multiplying all three factors.
        kept = factors.left[..., :rank]
        move.y.copy_(kept * share[..., :rank] @ (kept.mH @ (move.x + step)))
        move.memo = factors, sigma, share, q
        return move.y.isfinite()

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        """The differential of the retraction, as a function of the singular values.

        Within the spans of the factors, it is given by the divided differences of f. The parts of v
        that lead out of one of those spans are scaled by f(σ)/σ.
        """
        (left, values, right), sigma, share, q = move.memo
        rank, f, eps = self.manifold.rank, share * sigma, torch.finfo(sigma.dtype).eps
        rows, columns = left.mH @ v, v @ right
        core = rows @ right
        kept, damping = share > 0, 1 / (sigma**2 + q)
        # (fᵢ − fⱼ)/(σᵢ − σⱼ) for two kept values, in a form that avoids cancellation.
        among_kept = share * share.mT + q * damping * damping.mT * (
            sigma**2 + sigma * sigma.mT + sigma.mT**2
        )
        quotient = (f - f.mT).abs() / (sigma - sigma.mT).abs().clamp_min(eps * sigma)
        core_image = torch.where(kept & kept.mT, among_kept, quotient) * (core + core.mH) / 2
        core_image += (f + f.mT) / (sigma + sigma.mT) * (core - core.mH) / 2
        along = (move.u.conj() * v).real.sum((-2, -1), keepdim=True) * move.t / values[..., :1]
        core_image -= torch.diag_embed((2 * SHRINKAGE / rank * along * f * damping).squeeze(-2))
        inside = (core_image - share.mT * core - core * share) @ right.mH
        out.copy_(left @ (inside + share.mT * rows) + columns * share @ right.mH)

    def typical_entry(self, shape: tuple[int, ...]) -> None:
        return None

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        left, right = self._spans(x)
        return SingularFactors(left, left, right).tangent(euclidean)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """One subspace iteration on x + tw from the rows of x, which needs no SVD."""
        target = torch.add(x, w, alpha=t)
        left = qr(target @ self._spans(x)[1])[0]
        y = left @ (left.mH @ target)
        self._keep_valid(x, y, y.sum((-2, -1)).isfinite())

    def _spans(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Orthonormal bases for the columns and the rows of x."""
        left = qr(x @ _probes(x.shape[-1], self.manifold.rank, x.dtype, x.device))[0]
        return left, qr(x.mH @ left)[0]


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
        left, values, right = svd(x.detach())
        basis = _row_space(x, SingularFactors(left, values.unsqueeze(-2), right.mH), self.rank)
        return x @ basis @ basis.mH

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        left, values, right = _sketched(x.detach(), self.rank)
        rows = _row_space(x, SingularFactors(left, values, right), self.rank)
        columns = _row_space(x.mH, SingularFactors(right, values, left), self.rank)
        return SingularFactors(columns, values, rows).tangent(u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        if is_differentiating():  # A change of x or u may raise the rank of x + u beyond 2r.
            return self.projx(x + u)
        return _after_step(x + u, _sketched(x, self.rank)).part(slice(self.rank)).matrix()

    def extra_repr(self) -> str:
        return f"rank={self.rank}"
