"""Chooses the kernel for each part of a parameter."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import geoopt
from torch import Tensor

from .base import Embedded
from .birkhoff import BirkhoffKernel
from .euclidean import EuclideanKernel
from .fallback import FallbackKernel
from .kernel import Kernel
from .lorentz import LorentzKernel
from .matrix_view import MatrixView
from .positive_definite import PositiveDefiniteKernel
from .sphere import SphereKernel, SubspaceSphereKernel
from .stereographic import StereographicKernel
from .stiefel import StiefelKernel
from .symmetric import BoundedDomainKernel, UpperHalfKernel

# A sequence of views that leads from a parameter to one part of it. The views count axes from the
# end, so they also apply to a stack of tensors of the parameter's shape.
Path = tuple[Callable[[Tensor], Tensor], ...]


class Parts(list[tuple[Kernel, Path]]):
    """A list of kernels already chosen, which `kernels_of` accepts in place of a manifold."""


KERNELS: dict[type, Callable[[Any], Kernel]] = {
    type(None): EuclideanKernel,
    geoopt.Euclidean: EuclideanKernel,
    geoopt.Sphere: lambda m: SphereKernel(m) if m.projector is None else SubspaceSphereKernel(m),
    geoopt.Stiefel: StiefelKernel,
    geoopt.Stereographic: StereographicKernel,
    geoopt.Lorentz: LorentzKernel,
    geoopt.SymmetricPositiveDefinite: PositiveDefiniteKernel,
    geoopt.UpperHalf: UpperHalfKernel,
    geoopt.BoundedDomain: BoundedDomainKernel,
    geoopt.BirkhoffPolytope: BirkhoffKernel,
}
WRAPPERS = (geoopt.Scaled, geoopt.ProductManifold, MatrixView)
GEOMETRY = frozenset({"retr", "inner", "projx", "proju", "egrad2rgrad"})


@cache
def _known_base(manifold_type: type) -> type | None:
    """The known class whose geometry this one inherits.

    The result is `None` if there is no such class, or if a user's subclass overrides its geometry.
    """
    for base in manifold_type.__mro__:
        if (
            base in KERNELS
            or base in WRAPPERS
            or ("_kernel" in vars(base) and issubclass(base, Embedded))
        ):
            return base
        if not base.__module__.startswith("geoopt.") and GEOMETRY & vars(base).keys():
            break
    return None


def kernels_of(manifold: Any, path: Path = ()) -> Iterator[tuple[Kernel, Path]]:
    """The kernels of a manifold, each with the path to its part of the point."""
    manifold_type: type = type(manifold)
    base = _known_base(manifold_type)
    if manifold_type is Parts:
        yield from manifold
    elif base is geoopt.Scaled:
        # The scale is ignored: the points are those of the base manifold, and geoopt's scaled
        # `retr` is off by the scale.
        yield from kernels_of(manifold.base, path)
    elif base is MatrixView:
        yield from kernels_of(manifold.base, (*path, manifold.fold))
    elif base is geoopt.ProductManifold:
        for factor, span, shape in zip(
            manifold.manifolds, manifold.slices, manifold.shapes, strict=True
        ):
            yield from kernels_of(factor, (*path, _factor(span, shape)))
    else:
        make = (KERNELS.get(base) or vars(base)["_kernel"]) if base else FallbackKernel
        yield make(manifold), path


def _factor(span: slice, shape: tuple[int, ...]) -> Callable[[Tensor], Tensor]:
    return lambda point: point[..., span].view((*point.shape[:-1], *shape))


def follow(path: Path, tensor: Tensor) -> Tensor:
    for step in path:
        tensor = step(tensor)
    return tensor


def manifold_of(parameter: Tensor) -> Any:
    return getattr(parameter, "manifold", None)
