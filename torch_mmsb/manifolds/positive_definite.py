"""Positive definite matrices, real or complex, under either of two metrics.

The affine-invariant metric suits likelihoods and distances, whatever the units. But it puts the
singular matrices infinitely far away, and hides the gradient of an eigenvalue that has collapsed.
It also lets a few steps make an eigenvalue enormous, if they lower the loss enough through other
parameters.

The Bures–Wasserstein metric comes from the Euclidean metric on a factor F of x = FFᴴ. It has none
of these faults, but is slow on an ill-conditioned likelihood. So a run starts in the
affine-invariant metric, and switches when `prefers_alternative` finds that a step calls for it.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..arrays.decompositions import eigh, exponential, svd
from .base import Embedded, hermitian
from .kernel import Flags, Kernel, Move, everywhere, sinhc
from .spectral import absolute, logarithm
from .symmetric import SymmetricKernel

Frame = tuple[Tensor, Tensor]
# A step counts as shrinking x if it multiplies an eigenvalue by less than exp(SHRINKING).
SHRINKING = -0.3
# An eigenvalue counts as running away if one step raises its logarithm by more than this, although
# its growth raises the loss. This happens in mixed models. A smaller value also catches those, but
# disturbs more runs that need no change of metric.
RUNAWAY = 4.0
# No step may raise the logarithm of an eigenvalue by more than this. Otherwise one step can carry a
# mixed model's variance from below its optimum to where the loss is only rounding error. A lower
# limit costs many calls when the loss is the distance to a far matrix, which calls for long steps.
MOST_GROWTH = 8.0


class PositiveDefiniteKernel(SymmetricKernel):
    """The affine-invariant metric, with its exponential map as the retraction.

    geoopt's `retr` is not used, since its curve turns back on long steps. With x = BBᴴ and u = BΛBᴴ
    for a diagonal Λ, the curve here is y = B·exp(tΛ)·Bᴴ.
    """

    field: str | None = None

    def alternative(self, points: Flags = True) -> Kernel | None:
        if everywhere(points):
            return BuresKernel(self.manifold)
        return EitherMetricKernel(self.manifold, torch.as_tensor(points))

    def compare_metrics(self, move: Move, euclidean: Tensor, g: Tensor) -> Tensor:
        frame = self.frame(move.x)
        gradients = torch.stack([frame[1].mH @ g @ frame[1], self._sym(euclidean)])  # At x and y.
        in_entries = move.y - move.x, gradients[1] - gradients[0]
        step, new, old = move.y.new_empty(3, *move.y.shape)
        self.velocity(move, step)
        self.gradient(move.y, euclidean, new)
        self.differential(move, self.unwhiten(frame, g), old)
        in_metric = self.whiten(self.frame(move.y), torch.stack([step, new - old]))
        pairs = [pair for s, y in (in_entries, in_metric) for pair in ((s, s), (s, y), (y, y))]
        products = [(a.conj() * b).real.sum((-2, -1)) for a, b in pairs]
        basis, _, exponent = move.memo
        # The slope of the loss along each column of the basis B, at x and at y.
        slopes = (basis.conj() * (gradients @ basis)).real.sum(-2, keepdim=True)
        runs_uphill = (exponent > RUNAWAY) & (slopes > 0).all(0)
        shrinks = exponent.amin((-2, -1)) < SHRINKING
        return torch.stack([*products, shrinks, runs_uphill.any((-2, -1))], -1)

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
        rates, axes = eigh(inverse @ move.u @ inverse.mH)
        basis, exponent = factor @ axes, move.t * rates.unsqueeze(-2)
        move.y.copy_(self._sym(move.x + (basis * exponent.expm1()) @ basis.mH))
        move.memo = basis, axes.mH @ inverse, exponent
        # The sum above loses its accuracy to cancellation if the step shrinks x by more than this.
        accurate = exponent.amin((-2, -1)) > math.log(torch.finfo(rates.dtype).eps) / 2
        return accurate & (exponent.amax((-2, -1)) < MOST_GROWTH) & self._contains(move.y)

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        basis, inverse, exponent = move.memo
        weights = ((exponent + exponent.mT) / 2).exp() * sinhc((exponent - exponent.mT) / 2)
        out.copy_(self._sym(basis @ (weights * (inverse @ v @ inverse.mH)) @ basis.mH))

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        factor = torch.linalg.cholesky_ex(x).L
        return self._sym(factor.mH @ euclidean @ factor)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """L(I + W + W²/2)Lᴴ, which needs no eigenvectors, and shrinks x by half at most."""
        factor = torch.linalg.cholesky_ex(x).L
        factor = (factor @ self._sym(w)).mul_(t).add_(factor)
        y = self._sym(torch.lerp(x, factor @ factor.mH, 0.5))
        self._keep_valid(x, y, self._contains(y))


class BuresKernel(PositiveDefiniteKernel):
    """The Bures–Wasserstein metric, with its geodesics y = (F + tW)(F + tW)ᴴ.

    With x = UΣ²Uᴴ, `frame` returns U and the matrix `sizes`, whose entries are √(2σᵢ² + 2σⱼ²). In
    the basis U, the coordinates of a vector are its entries divided by `sizes`.
    """

    def alternative(self, points: Flags = True) -> Kernel | None:
        return None

    def frame(self, x: Tensor) -> Frame:
        """U and `sizes`, from the Cholesky factor, since `eigh` of x loses small eigenvalues."""
        axes, values, _ = svd(torch.linalg.cholesky_ex(x).L.nan_to_num(0, 0, 0))
        values = values.clamp_min(torch.finfo(values.dtype).tiny ** 0.5).unsqueeze(-2)
        return axes, 2**0.5 * torch.hypot(values, values.mT)

    def grain(self, x: Tensor) -> Tensor:
        """The relative error of the smallest σ: eps times the condition number of Σ, up to √eps."""
        eps, sizes = torch.finfo(x.dtype).eps, self.frame(x)[1]
        return (eps * sizes[..., 0, 0] / sizes[..., -1, -1]).clamp_max(eps**0.5)

    def whiten(self, frame: Frame, v: Tensor) -> Tensor:
        axes, sizes = frame
        return axes @ (axes.mH @ v @ axes / sizes) @ axes.mH

    def unwhiten(self, frame: Frame, w: Tensor) -> Tensor:
        axes, sizes = frame
        return self._sym(axes @ (axes.mH @ w @ axes * sizes) @ axes.mH)

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        out.copy_(4 * self._sym(x @ self._sym(euclidean)))

    def retract(self, move: Move) -> Flags:
        axes, sizes = frame = self.frame(move.x)
        factor, w = axes * _singular_values(sizes), _lift(frame, move.t * move.u)
        move.y.copy_(self._sym(move.x + w @ (2 * factor + w).mH))
        move.memo = frame, factor + w
        if (inside := self._contains(move.y)).all():
            return True
        # The minimum may be a singular matrix. A tiny ridge keeps the points near it positive
        # definite despite rounding, so that the search can approach it.
        ridge = 2 * move.y.shape[-1] * torch.finfo(move.y.dtype).eps
        move.y.diagonal(dim1=-2, dim2=-1).mul_(1 + ridge * (~inside).unsqueeze(-1).to(w.real.dtype))
        return self._contains(move.y)

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        frame, factor = move.memo
        out.copy_(2 * self._sym(_lift(frame, v) @ factor.mH))


class EitherMetricKernel(PositiveDefiniteKernel):
    """A batch in which only the `changed` points have the metric of `BuresKernel`."""

    def __init__(self, manifold: Any, changed: Tensor) -> None:
        super().__init__(manifold)
        self._changed = changed
        self._kernels = PositiveDefiniteKernel(manifold), BuresKernel(manifold)

    def grain(self, x: Tensor) -> Tensor:
        return self._kernels[1].grain(x) * self._changed[..., 0, 0]

    def compare_metrics(self, move: Move, euclidean: Tensor, g: Tensor) -> Tensor:
        return self._kernels[0].compare_metrics(move.memo[0], euclidean, g)

    def _pick(self, first: Tensor, second: Tensor) -> Tensor:
        return torch.where(self._changed, second, first)

    def frame(self, x: Tensor) -> Any:
        return tuple(kernel.frame(x) for kernel in self._kernels)

    def whiten(self, frame: Any, v: Tensor) -> Tensor:
        return self._pick(*(k.whiten(own, v) for k, own in zip(self._kernels, frame, strict=True)))

    def unwhiten(self, frame: Any, w: Tensor) -> Tensor:
        return self._pick(
            *(k.unwhiten(own, w) for k, own in zip(self._kernels, frame, strict=True))
        )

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
        return hermitian(exponential(hermitian(draw) / draw.shape[-1] ** 0.5))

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
        return hermitian(x @ exponential(torch.linalg.solve(x, u)))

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


def _singular_values(sizes: Tensor) -> Tensor:
    """The diagonal of Σ as a row, from the `sizes` that `BuresKernel.frame` returns."""
    return sizes.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / 2


def _lift(frame: Frame, v: Tensor) -> Tensor:
    """The shortest change W of the factor F = UΣ for which WFᴴ + FWᴴ = v."""
    axes, sizes = frame
    return axes @ (2 * (axes.mH @ v @ axes) / sizes * (_singular_values(sizes) / sizes))
