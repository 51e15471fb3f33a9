"""Coordinates for the tangent spaces of the points that one kernel serves.

A chart is a linear map U from coordinates onto the tangent space, or onto the face that the bounds
leave free. Where the gradient G of the loss has no tangent part, the Hessian is

    A = Uᵀ∇²f·U + (the change of Uᵀ along the manifold)·G,

and U·A⁻¹·Uᵀ is the same for every chart and every metric. The second term comes from differences
of the kernel's gradient at a fixed G. Autograd would meet the singular derivatives of `svd` there.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from ..arrays.decompositions import eigh
from ..arrays.noise import SEED, normal_like
from ..manifolds.base import hermitian
from ..manifolds.euclidean import EuclideanKernel
from ..manifolds.fallback import FallbackKernel
from ..manifolds.kernel import Kernel
from ..manifolds.positive_definite import BuresKernel, PositiveDefiniteKernel
from ..manifolds.stereographic import StereographicKernel


class Chart:
    """The kernel's own coordinates, in which its metric is the dot product.

    A vector w may have one more leading axis than the points, except on a user's manifold.
    """

    def __init__(self, kernel: Kernel, x: Tensor) -> None:
        self.kernel, self.x = kernel, x
        self._frame = kernel.frame(x)

    @cached_property
    def length(self) -> Tensor:
        """For each point, the distance in coordinates over which the point or its tangent space
        changes by its own size. It is 0 at the origin."""
        return self._measure()

    def moved(self, x: Tensor) -> "Chart":
        """The same coordinates at a point nearby."""
        return type(self)(self.kernel, x)

    def lift(self, w: Tensor) -> Tensor:
        """The tangent vector Uw that has the coordinates w."""
        return self._tangent(self.kernel.unwhiten(self._frame, w))

    def pull(self, covector: Tensor) -> Tensor:
        """Uᵀ times a Euclidean gradient."""
        return self.kernel.whiten(self._frame, self._gradient(self.x, covector))

    def project(self, w: Tensor) -> Tensor:
        """Remove the part of w that corresponds to no tangent vector."""
        return self.kernel.whiten(self._frame, self.lift(w))

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        """The derivative of `pull(covector)` along Uw, by a difference of fourth order."""
        limits, u, covector = torch.finfo(w.dtype), self.lift(w), covector.expand_as(w)
        # A step of ε^(1/5) would balance truncation and rounding. The shorter ε^(1/4) allows for a
        # `length` that is too long.
        step = limits.eps**0.25 * or_one(self.length) / or_one(self.norm(w))
        near, far = (
            self._gradient(self.x + h * u, covector) - self._gradient(self.x - h * u, covector)
            for h in (step, 2 * step)
        )
        return self._coordinates((8 * near - far) / (12 * step))

    def on_edge(self) -> Tensor:
        """Flag the entries that the edge of the manifold holds."""
        return torch.zeros_like(self.x, dtype=torch.bool)

    def norm(self, v: Tensor) -> Tensor:
        """The norm of each point's entries."""
        axes = tuple(range(-self.kernel.ndim, 0))
        return torch.linalg.vector_norm(v, dim=axes, keepdim=True) if axes else v.abs()

    def _measure(self) -> Tensor:
        generator = torch.Generator("cpu").manual_seed(SEED)
        w = self.project(normal_like(self.x, generator))
        u, covector = self.lift(w / or_one(self.norm(w))), normal_like(self.x, generator)
        size = self.norm(self.x) / or_one(self.norm(u))
        step = torch.finfo(u.dtype).eps ** 0.5 * size
        here, there = (self._gradient(x, covector) for x in (self.x, self.x + step * u))
        before, change = (self.kernel.whiten(self._frame, v) for v in (here, there - here))
        return torch.fmin(size, step * self.norm(before) / self.norm(change))

    def _coordinates(self, v: Tensor) -> Tensor:
        return self.kernel.whiten(self._frame, self._tangent(v))

    def _tangent(self, v: Tensor) -> Tensor:
        return _filled(self.kernel.tangent, self.x, v)

    def _gradient(self, x: Tensor, covector: Tensor) -> Tensor:
        return _filled(self.kernel.gradient, x, covector)


class FlatChart(Chart):
    """Euclidean space, or the face of a box or a simplex on which the point lies."""

    def moved(self, x: Tensor) -> Chart:
        return self

    def lift(self, w: Tensor) -> Tensor:
        free = w.clone()
        # With a zero gradient nothing pulls an entry off its bound, so `confine` holds every entry
        # that is on one.
        self.kernel.confine(self.x, torch.zeros_like(free), free)
        return free

    def pull(self, covector: Tensor) -> Tensor:
        return self.lift(covector)

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        return torch.zeros_like(w)

    def on_edge(self) -> Tensor:
        if not self.kernel.has_edges:
            return super().on_edge()
        low, high = self.kernel.bounds(self.x)
        return ((self.x <= low) | (self.x >= high)) & (low < high)

    def _measure(self) -> Tensor:
        return self.norm(self.x)


class GradientChart(Chart):
    """For a user's manifold, U is its map from Euclidean to Riemannian gradients.

    That map is symmetric under any metric, so it is also Uᵀ.
    """

    def lift(self, w: Tensor) -> Tensor:
        return self._gradient(self.x, w)

    def project(self, w: Tensor) -> Tensor:
        return self._tangent(w)

    def _coordinates(self, v: Tensor) -> Tensor:
        # `proju` is not applied, since it may change a tangent vector, as some of geoopt's do.
        return v


class BallChart(Chart):
    """A point that has reached the rim of its ball is held there, and moves as on a sphere."""

    def __init__(self, kernel: StereographicKernel, x: Tensor) -> None:
        self._normal = kernel.at_rim(x) * x / or_one(x.norm(dim=-1, keepdim=True))
        super().__init__(kernel, x)

    def moved(self, x: Tensor) -> Chart:
        return self

    def lift(self, w: Tensor) -> Tensor:
        return self.project(w) / self._frame

    def pull(self, covector: Tensor) -> Tensor:
        return self.lift(covector)

    def project(self, w: Tensor) -> Tensor:
        return w - self._normal * (self._normal * w).sum(-1, keepdim=True)

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        """Inside the ball the gradient is zero at a minimum, and so is this term."""
        pressure = -(self._normal * covector).sum(-1, keepdim=True) / or_one(self.norm(self.x))
        return pressure * self.project(w) / self._frame.square()

    def on_edge(self) -> Tensor:
        return self._normal.any(-1, keepdim=True).expand_as(self.x)

    def _measure(self) -> Tensor:
        return self.norm(self.x) * self._frame.clamp_max(2)


class FactorChart(Chart):
    """The coordinates of a factor F of x = FFᴴ, in which a singular x is an ordinary point."""

    def moved(self, x: Tensor) -> Chart:
        return self

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        """x changes by WFᴴ + FWᴴ + WWᴴ, and the last term adds ⟨G, WWᴴ⟩ to the loss."""
        axes, sizes = self._frame
        roots = sizes.diagonal(dim1=-2, dim2=-1).unsqueeze(-2) / sizes  # W is w times these.
        change = hermitian(axes.mH @ w @ axes) * roots
        return (
            axes @ hermitian(2 * (axes.mH @ hermitian(covector) @ axes @ change) * roots) @ axes.mH
        )

    def pull(self, covector: Tensor) -> Tensor:
        return self.lift(covector)

    def project(self, w: Tensor) -> Tensor:
        return hermitian(w)

    def on_edge(self) -> Tensor:
        return _is_nearly_singular(self.x)[..., None, None].expand_as(self.x)

    def _measure(self) -> Tensor:
        return self.norm(self.x).sqrt()


class ScaledChart(Chart):
    """The chart `inner` of the matrix x/units, where `units` is the outer product of a vector."""

    def __init__(self, inner: Chart, units: Tensor) -> None:
        self.kernel, self.x, self._inner, self._units = inner.kernel, inner.x * units, inner, units

    def moved(self, x: Tensor) -> Chart:
        return ScaledChart(self._inner.moved(x / self._units), self._units)

    def lift(self, w: Tensor) -> Tensor:
        return self._inner.lift(w) * self._units

    def pull(self, covector: Tensor) -> Tensor:
        return self._inner.pull(covector * self._units)

    def project(self, w: Tensor) -> Tensor:
        return self._inner.project(w)

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        return self._inner.bend(w, covector * self._units)

    def on_edge(self) -> Tensor:
        return self._inner.on_edge()

    def _measure(self) -> Tensor:
        return self._inner.length


def in_units(chart: Chart, change: Callable[[Tensor], Tensor]) -> Chart:
    """A `FactorChart` in the units in which the loss curves alike along all variances."""
    if not isinstance(chart, FactorChart):
        return chart
    variances = chart.x.diagonal(dim1=-2, dim2=-1)
    steps = torch.diag_embed(variances).movedim(-2, 0)
    changes = sum(change(torch.diag_embed(v)).diagonal(dim1=-2, dim2=-1) * v.sgn() for v in steps)
    deviations = variances.abs() ** 0.25 * abs(changes) ** -0.25
    is_known = deviations.isfinite().all(-1, keepdim=True) & deviations.all(-1, keepdim=True)
    deviations = torch.where(is_known, deviations, 1.0)
    units = deviations[..., None] * deviations[..., None, :]
    return ScaledChart(
        make_chart(PositiveDefiniteKernel(chart.kernel.manifold), chart.x / units), units
    )


def make_chart(kernel: Kernel, x: Tensor, is_factored: bool = False) -> Chart:
    """With `is_factored`, a positive definite matrix gets the coordinates of its factor."""
    if kernel.has_edges or isinstance(kernel, EuclideanKernel):
        return FlatChart(kernel, x)
    if isinstance(kernel, StereographicKernel) and kernel.at_rim(x).any():
        return BallChart(kernel, x)
    if isinstance(kernel, PositiveDefiniteKernel) and (is_factored or _is_nearly_singular(x).any()):
        return FactorChart(BuresKernel(kernel.manifold), x)
    return (GradientChart if isinstance(kernel, FallbackKernel) else Chart)(kernel, x)


def _is_nearly_singular(x: Tensor) -> Tensor:
    """Whether affine-invariant coordinates would leave the Hessian too ill-conditioned."""
    values = eigh(x.nan_to_num(0, 0, 0))[0]
    return values[..., 0] < torch.finfo(values.dtype).eps ** (2 / 3) * values[..., -1]


def _filled(method: Callable[[Tensor, Tensor, Tensor], None], x: Tensor, v: Tensor) -> Tensor:
    out = v.new_empty(v.shape)
    method(x, v.contiguous(), out)
    return out


def or_one(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, sizes, 1.0)
