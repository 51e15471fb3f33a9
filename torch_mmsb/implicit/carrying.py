"""Makes a point depend on the tensors that shape its manifold, such as bounds or a curvature."""

from torch import Tensor

from ..manifolds.registry import follow, kernels_of, manifold_of


def carried(parameter: Tensor, x: Tensor) -> Tensor:
    """The point x, with a graph that moves it when its manifold's bounds or curvature change."""
    for kernel, path in kernels_of(manifold_of(parameter)):
        if kernel.manifold is not None and (moved := kernel.carry(follow(path, x))) is not None:
            x = x.clone()
            follow(path, x).copy_(moved)
    return x
