"""A problem on each manifold whose answer responds to a tilt, and losses with no Hessian."""

import geoopt
import torch

from torch_mmsb import RiemannianLBFGS, manifolds, minimize

from ..manifolds.cases import random_parameter


class Tilted:
    """A weighted distance to a target off the manifold, so that curvature and bounds matter."""

    def __init__(self, name):
        self.start = random_parameter(name)
        seen = self.seen(self.start.detach())
        offset = {"Box": 1.5, "Simplex": 0.4, "BirkhoffPolytope": 0.02}.get(name, 0.06)
        self.target = seen + offset * torch.randn_like(seen)
        self.weights = 1 + torch.rand(seen.shape, dtype=torch.float64)
        self.tilt, self.probe = torch.randn_like(seen), torch.randn_like(seen)

    def seen(self, x):
        """What the loss depends on: a subspace's projector, or the point itself."""
        return x @ x.mH if isinstance(self.start.manifold, manifolds.Grassmann) else x

    def loss(self, x, amount=0.0):
        gap = self.seen(x) - self.target.to(x.dtype)
        squares = self.weights.to(x.real.dtype) * (gap.conj() * gap).real
        return squares.sum() - amount * self.along(self.tilt, x)

    def along(self, direction, x):
        return (direction.to(x.dtype).conj() * self.seen(x)).real.sum()

    def copy(self, dtype=torch.float64):
        values = self.start.detach().to(dtype.to_complex() if self.start.is_complex() else dtype)
        return geoopt.ManifoldParameter(values.clone(), manifold=self.start.manifold)

    def solved(self, amount=0.0, dtype=torch.float64):
        x = self.copy(dtype)
        tolerance = 1e-11 if dtype is torch.float64 else None
        minimize(lambda: self.loss(x, amount), x, method=RiemannianLBFGS, tolerance_grad=tolerance)
        return x

    def response(self, h=1e-4):
        """How fast the answer moves along `probe` as the tilt grows, by differences."""
        ahead, behind = (self.along(self.probe, self.solved(t)).item() for t in (h, -h))
        return (ahead - behind) / (2 * h)


class OpaqueCube(torch.autograd.Function):
    """x³, with a backward that autograd cannot see into."""

    @staticmethod
    def forward(ctx, x):
        ctx.slope = 3 * x.detach() ** 2
        return x**3

    @staticmethod
    def backward(ctx, weights):
        return weights * ctx.slope


class OnceProduct(torch.autograd.Function):
    @staticmethod
    def forward(ctx, a, b):
        ctx.save_for_backward(a, b)
        return a * b

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx, weights):
        a, b = ctx.saved_tensors
        return weights * b, weights * a


# Each is a function of a vector x and of positive data, with a right first derivative.
NO_SECOND_DERIVATIVE = {
    "operator": lambda x, data: (torch.nn.functional.hardsigmoid(x) ** 2 + (x - data) ** 2).sum(),
    "opaque": lambda x, data: (OpaqueCube.apply(x.exp()) - data * x + x**2).sum(),
    "once": lambda x, data: (x**2 - OnceProduct.apply(x, data)).sum(),
    "detach": lambda x, data: (x.exp().detach() * (1 + x - x.detach()) - 3 * data * x + x**2).sum(),
}
