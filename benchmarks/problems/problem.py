"""A loss on plain tensors, with a start and a tolerance."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import geoopt
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

MANIFOLDS = {
    "sphere": geoopt.Sphere,
    "stiefel": geoopt.EuclideanStiefel,
    "flat": geoopt.Euclidean,
    "spd": geoopt.SymmetricPositiveDefinite,
}


@dataclass
class Problem:
    loss: Callable[..., Tensor]
    kinds: list[str]  # A key of MANIFOLDS for each tensor.
    start: list[Tensor]
    tolerance: float
    twice_differentiable: Callable[..., Tensor] | None = None  # Where `loss` is not.

    def to(self, device: str) -> "Problem":
        """The problem with its start on this device. The data that the loss holds move in place."""
        for function in filter(None, (self.loss, self.twice_differentiable)):
            for cell in function.__closure__ or ():
                cell.cell_contents = tree_map_only(
                    Tensor, lambda t: t.to(device), cell.cell_contents
                )
        return replace(self, start=[x.to(device) for x in self.start])

    def parameters(self) -> list[Tensor]:
        return [
            geoopt.ManifoldParameter(x.clone(), manifold=MANIFOLDS[kind]())
            for kind, x in zip(self.kinds, self.start, strict=True)
        ]

    def grad_norm(self, point: list[Tensor]) -> float:
        """The norm of the Riemannian gradient, by no code of any optimizer."""
        with torch.enable_grad():
            point = [x.detach().clone().requires_grad_() for x in point]
            gradients = torch.autograd.grad(self.loss(*point), point)
        square = 0.0
        for kind, x, gradient in zip(self.kinds, point, gradients, strict=True):
            x, g = x.detach().double(), gradient.double()
            if kind == "sphere":
                g = g - x * (x * g).sum(-1, keepdim=True)
            elif kind == "stiefel":
                g = g - x @ (x.mT @ g + g.mT @ x) / 2
            elif kind == "spd":  # In the affine-invariant metric.
                factor = torch.linalg.cholesky(x)
                g = factor.mT @ (g + g.mT) @ factor / 2
            square += float(g.square().sum())
        return square**0.5
