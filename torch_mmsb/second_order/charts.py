"""Coordinates for the tangent spaces of the points that one kernel serves.

A chart is a linear map U from coordinates onto the tangent space, or onto the face that the bounds
leave free. Where the gradient G of the loss has no tangent part, the Hessian is

    A = Uᵀ∇²f·U + (the change of Uᵀ along the manifold)·G,

and U·A⁻¹·Uᵀ is the same for every chart and every metric. The second term comes from differences
of the kernel's gradient at a fixed G. Autograd would meet the singular derivatives of `svd` there.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..manifolds.euclidean import EuclideanKernel
from ..manifolds.fallback import FallbackKernel
from ..manifolds.kernel import Kernel

# No seed that a user would pick: a point drawn from the same numbers has no tangent part in them.
SEED = 0x4E55_1A17


def normal_like(like: Tensor, generator: torch.Generator) -> Tensor:
    draw = torch.randn(like.shape, dtype=like.dtype, generator=generator, device="cpu")
    return draw.to(like.device)


class Chart:
    """The kernel's own coordinates, in which its metric is the dot product.

    Attributes:
        length: For each point, how far its coordinates go before it or its tangent space has
            changed by its own size. It is 0 at the origin.
    """

    def __init__(self, kernel: Kernel, x: Tensor) -> None:
        self.kernel, self.x = kernel, x
        self._frame = kernel.frame(x)
        self.length = self._measure()

    def moved(self, x: Tensor) -> "Chart":
        """The same coordinates at a point nearby."""
        return type(self)(self.kernel, x)

    def lift(self, w: Tensor) -> Tensor:
        """Uw."""
        return self._tangent(self.kernel.unwhiten(self._frame, w))

    def pull(self, covector: Tensor) -> Tensor:
        """Uᵀ times a Euclidean gradient."""
        return self.kernel.whiten(self._frame, self._gradient(self.x, covector))

    def project(self, w: Tensor) -> Tensor:
        """w without the part that stands for no tangent vector."""
        return self.kernel.whiten(self._frame, self.lift(w))

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        """The derivative of `pull(covector)` along Uw, by a difference of fourth order."""
        limits, u = torch.finfo(w.dtype), self.lift(w)
        # The fifth root would balance the errors. This leaves room for a `length` that is too long.
        step = limits.eps**0.25 * or_one(self.length) / or_one(self.norm(w))
        near, far = (
            self._gradient(self.x + h * u, covector) - self._gradient(self.x - h * u, covector)
            for h in (step, 2 * step)
        )
        return self._coordinates((8 * near - far) / (12 * step))

    def norm(self, v: Tensor) -> Tensor:
        """That of each point's entries."""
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
        # No gradient draws an entry off its bound, so all on a bound are held.
        self.kernel.confine(self.x, torch.zeros_like(free), free)
        return free

    def pull(self, covector: Tensor) -> Tensor:
        return self.lift(covector)

    def bend(self, w: Tensor, covector: Tensor) -> Tensor:
        return torch.zeros_like(w)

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
        return v  # `proju` need not leave a tangent vector alone, as geoopt's own show.


def make_chart(kernel: Kernel, x: Tensor) -> Chart:
    if kernel.has_edges or isinstance(kernel, EuclideanKernel):
        return FlatChart(kernel, x)
    return (GradientChart if isinstance(kernel, FallbackKernel) else Chart)(kernel, x)


def _filled(method: Callable[[Tensor, Tensor, Tensor], None], x: Tensor, v: Tensor) -> Tensor:
    out = v.new_empty(v.shape)
    method(x, v.contiguous(), out)
    return out


def or_one(sizes: Tensor) -> Tensor:
    return torch.where(sizes > 0, sizes, 1.0)
