"""A point as a function of the tensors that shape its manifold."""

from torch import Tensor

from ..manifolds.registry import follow, kernels_of, manifold_of


def carried(parameter: Tensor, x: Tensor) -> Tensor:
    """x on the manifold of this parameter, moving along when its bounds or its curvature change."""
    for kernel, path in kernels_of(manifold_of(parameter)):
        if kernel.manifold is not None and (moved := kernel.carry(follow(path, x))) is not None:
            x = x.clone()
            follow(path, x).copy_(moved)
    return x
