"""Positive definite matrices, real or complex, under either of two metrics.

The affine-invariant one suits likelihoods and distances, whatever the units. Under a loss on the
entries, such as least squares, it lets small eigenvalues collapse, where their gradient vanishes.
The dot product of Cholesky factors suits that. A run changes to it when a pair shows the need.
"""

import math
from typing import Any

import torch
from torch import Tensor

from .base import Embedded, hermitian
from .kernel import Flags, Kernel, Move, PrecisionLoss, everywhere, sinhc
from .spectral import Spectrum, absolute, logarithm
from .symmetric import SymmetricKernel

Frame = tuple[Tensor, Tensor]  # L and L⁻¹, for x = LLᴴ.
WIDENING = 1e-2  # Rounding leaves a widening step eigenvalues this far below zero, as a share.


class PositiveDefiniteKernel(SymmetricKernel):
    """The affine-invariant metric, with its exponential map, since geoopt's `retr` folds back.

    With x = BBᴴ and u = BΛBᴴ for a diagonal Λ, the curve is y = B·exp(tΛ)·Bᴴ.
    """

    field: str | None = None

    def alternative(self, points: Flags = True) -> Kernel | None:
        if everywhere(points):
            return CholeskyKernel(self.manifold)
        return EitherMetricKernel(self.manifold, torch.as_tensor(points))

    def precision_loss(self, x: Tensor) -> PrecisionLoss | None:
        """In single precision, a run cannot tell a singular answer from a collapse on its way."""
        if x.dtype.to_real() is not torch.float32:
            return None
        singular = ~self._contains(x - torch.diag_embed(_rounding_floor(x)))
        reason = f"is singular to {x.dtype}, and may have only half its digits"
        found = PrecisionLoss(reason, torch.zeros_like(singular), "start at the answer's scale")
        return found if singular.any() else None

    def compare_metrics(self, move: Move, euclidean: Tensor, g: Tensor) -> Tensor:
        frame = self.frame(move.x)
        in_entries = move.y - move.x, self._sym(euclidean) - frame[1].mH @ g @ frame[1]
        step, new, old = move.y.new_empty(3, *move.y.shape)
        self.velocity(move, step)
        self.gradient(move.y, euclidean, new)
        self.differential(move, self.unwhiten(frame, g), old)
        in_metric = self.whiten(self.frame(move.y), torch.stack([step, new - old]))
        pairs = [pair for s, y in (in_entries, in_metric) for pair in ((s, s), (s, y), (y, y))]
        return torch.stack([(a.conj() * b).real.sum((-2, -1)) for a, b in pairs], -1)

    def _turn(self, a: Tensor) -> Tensor:
        return a.mH

    def _definite(self, x: Tensor) -> Tensor:
        return x

    def project(self, x: Tensor) -> Tensor:
        x = self._sym(x)
        if self._contains(x).all():
            return x
        return self._sym(absolute(x))

    def retract(self, move: Move) -> Flags:
        factor, inverse = self.frame(move.x)
        rates, axes = torch.linalg.eigh(inverse @ move.u @ inverse.mH)
        basis, exponent = factor @ axes, move.t * rates.unsqueeze(-2)
        move.y.copy_(self._sym(move.x + (basis * exponent.expm1()) @ basis.mH))
        move.memo = basis, axes.mH @ inverse, exponent
        # The sum above cancels where the step shrinks x by more than this.
        accurate = exponent.amin((-2, -1)) > math.log(torch.finfo(rates.dtype).eps) / 2
        return accurate & self._contains(move.y)

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        basis, inverse, exponent = move.memo
        weights = ((exponent + exponent.mT) / 2).exp() * sinhc((exponent - exponent.mT) / 2)
        out.copy_(self._sym(basis @ (weights * (inverse @ v @ inverse.mH)) @ basis.mH))


class CholeskyKernel(PositiveDefiniteKernel):
    """The coordinates of u = wLᴴ + Lwᴴ are the triangular w, and y = (L + tw)(L + tw)ᴴ."""

    collapses = True

    def alternative(self, points: Flags = True) -> Kernel | None:
        return None

    def grain(self, x: Tensor) -> Tensor:
        """Rounding x moves a small pivot of L far more, by up to the root of its precision."""
        eps, pivots = torch.finfo(x.dtype).eps, self.frame(x)[0].diagonal(dim1=-2, dim2=-1).real
        errors = eps * x.diagonal(dim1=-2, dim2=-1).real.sqrt() / pivots
        return errors.nan_to_num(1).amax(-1).clamp_max(eps**0.5)

    def widening(self, x: Tensor, g: Tensor) -> Tensor:
        """The positive part of −G. At a minimum over the cone, G has no negative eigenvalue."""
        factor, inverse = frame = self.frame(x)
        lower = _lower(factor.mH @ g) / 2  # That of LᴴGL.
        euclidean = inverse.mH @ (lower + lower.tril(-1).mH) @ inverse
        spectrum = Spectrum.of(-euclidean.nan_to_num(0, 0, 0))
        return self.whiten(frame, spectrum.matrix(spectrum.values.clamp_min(0)))

    def whiten(self, frame: Frame, v: Tensor) -> Tensor:
        return frame[0] @ _half(super().whiten(frame, v))

    def unwhiten(self, frame: Frame, w: Tensor) -> Tensor:
        return 2 * self._sym(_lower(w) @ frame[0].mH)

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        frame = self.frame(x)
        g = 2 * self._sym(euclidean) @ frame[0]
        # The answer may be singular. A column of L that x can no longer hold has arrived at zero.
        lost = (frame[0].abs().square() < _rounding_floor(x).unsqueeze(-1)).all(-2, keepdim=True)
        shrinking = (g.conj() * frame[0]).real.sum(-2, keepdim=True) > 0
        out.copy_(self.unwhiten(frame, g * ~(lost & shrinking)))

    def retract(self, move: Move) -> Flags:
        frame = self.frame(move.x)
        w = move.t * self.whiten(frame, move.u)
        # A step that only widens x cannot leave the cone, and goes straight. On least squares
        # that saves a third of the calls, and lets a collapsed eigenvalue grow back.
        rates = torch.linalg.eigvalsh(move.u.nan_to_num(0, 0, 0)).unsqueeze(-2)
        bend = w * (rates[..., :1] < -WIDENING * rates[..., -1:])
        move.y.copy_(self._sym(move.x + w @ (2 * frame[0] + bend).mH))
        move.memo = frame, frame[0] + bend
        if (inside := self._contains(move.y)).all():
            return True
        # The answer may be singular. Rounding must not bar the way to it.
        ridge = 2 * move.y.shape[-1] * torch.finfo(move.y.dtype).eps
        move.y.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge * (~inside).unsqueeze(-1).to(w.real.dtype))
        return self._contains(move.y)

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        frame, factor = move.memo
        out.copy_(2 * self._sym(self.whiten(frame, v) @ factor.mH))


class EitherMetricKernel(PositiveDefiniteKernel):
    """A batch in which only the `changed` points have the metric of `CholeskyKernel`."""

    collapses = True

    def __init__(self, manifold: Any, changed: Tensor) -> None:
        super().__init__(manifold)
        self._changed = changed
        self._kernels = PositiveDefiniteKernel(manifold), CholeskyKernel(manifold)

    def grain(self, x: Tensor) -> Tensor:
        return self._kernels[1].grain(x) * self._changed[..., 0, 0]

    def widening(self, x: Tensor, g: Tensor) -> Tensor:
        changed = self._changed.expand(*self._changed.shape[:-2], 1, 1)
        return self._kernels[1].widening(x, g) * changed.reshape(*x.shape[:-2], 1, 1)

    def _pick(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self._changed, second, first)

    def whiten(self, frame: Frame, v: Tensor) -> Tensor:
        return self._pick(*(kernel.whiten(frame, v) for kernel in self._kernels))

    def unwhiten(self, frame: Frame, w: Tensor) -> Tensor:
        return self._pick(*(kernel.unwhiten(frame, w) for kernel in self._kernels))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        both = out.new_empty(2, *out.shape)
        for kernel, own in zip(self._kernels, both, strict=True):
            kernel.gradient(x, euclidean, own)
        out.copy_(self._pick(*both))

    def retract(self, move: Move) -> Flags:
        steps = move.u * ~self._changed, move.u * self._changed
        move.memo = [Move(move.x, u, move.t, torch.empty_like(move.y)) for u in steps]
        first, second = (k.retract(own) for k, own in zip(self._kernels, move.memo, strict=True))
        move.y.copy_(self._pick(*(own.y for own in move.memo)))
        return first & second

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        both = out.new_empty(2, *out.shape)
        for kernel, own_move, own in zip(self._kernels, move.memo, both, strict=True):
            kernel.differential(own_move, v, own)
        out.copy_(self._pick(*both))


class HermitianKernel(PositiveDefiniteKernel):
    field = "complex"


class HermitianPositiveDefinite(Embedded):
    """Complex covariances: Hermitian matrices with positive eigenvalues."""

    _kernel = HermitianKernel

    def _from_normal(self, draw: Tensor) -> Tensor:
        return hermitian(torch.linalg.matrix_exp(hermitian(draw) / draw.shape[-1] ** 0.5))

    def projx(self, x: Tensor) -> Tensor:
        """The Hermitian part, with each eigenvalue replaced by its absolute value."""
        self._require(x)
        return HermitianKernel(self).project(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian(u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return hermitian(x @ hermitian(u) @ x)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        """The affine-invariant metric, tr(x⁻¹ux⁻¹v)."""
        u, v = (torch.linalg.solve(x, w) for w in (u, u if v is None else v))
        return super().inner(x, u.mH, v, keepdim=keepdim)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """The exponential map."""
        return hermitian(x @ torch.linalg.matrix_exp(torch.linalg.solve(x, u).contiguous()))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """L·log(L⁻¹yL⁻ᴴ)·Lᴴ, for x = LLᴴ."""
        factor, relative = _relative_logarithm(x, y)
        return hermitian(factor @ relative @ factor.mH)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """Σ log²λ over the eigenvalues of x⁻¹y."""
        return super().inner(x, _relative_logarithm(x, y)[1], keepdim=keepdim)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        kernel = HermitianKernel(self)
        return kernel.unwhiten(kernel.frame(y), kernel.whiten(kernel.frame(x), v))


def _relative_logarithm(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    factor = torch.linalg.cholesky(hermitian(x))
    half = torch.linalg.solve_triangular(factor, y, upper=False)
    whitened = torch.linalg.solve_triangular(factor, half.mH, upper=False)
    return factor, logarithm(hermitian(whitened))


def _half(a: Tensor) -> Tensor:
    """The lower triangular Z with Z + Zᴴ = a."""
    return (_lower(a) + a.tril(-1)) / 2


def _rounding_floor(x: Tensor) -> Tensor:
    """For each diagonal entry, the part that rounding may have made."""
    return 64 * x.shape[-1] * torch.finfo(x.dtype).eps * x.diagonal(dim1=-2, dim2=-1).real


def _lower(a: Tensor) -> Tensor:
    """The nearest lower triangular matrix with a real diagonal."""
    return a.tril(-1) + torch.diag_embed(a.diagonal(dim1=-2, dim2=-1).real)
