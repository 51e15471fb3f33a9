"""What geoopt asks of a manifold, from a kernel and two projections."""

from typing import Any, ClassVar

import geoopt
import torch
from torch import Tensor

from .kernel import Kernel


class Embedded(geoopt.Manifold):  # type: ignore[misc]
    """A set within the ambient space, with its dot product and the nearest point as retraction.

    A subclass gives `projx`, `proju`, and the kernel with which our optimizers move its points.
    """

    _kernel: ClassVar[type[Kernel]]
    reversible = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kernel" in vars(cls):
            cls.name, cls.ndim = cls.__name__, cls._kernel.ndim

    def random(self, *size: Any, dtype: Any = None, device: Any = None) -> Tensor:
        """A random point of this shape, as a `geoopt.ManifoldTensor`."""
        dtype = dtype or self._usual_dtype()
        draw = torch.randn(geoopt.utils.size2shape(*size), dtype=dtype, device=device)
        self._require(draw)
        return geoopt.ManifoldTensor(self._from_normal(draw), manifold=self)

    def _usual_dtype(self) -> torch.dtype:
        real = torch.get_default_dtype()
        return real.to_complex() if self._kernel.field == "complex" else real

    def _from_normal(self, draw: Tensor) -> Tensor:
        return self.projx(draw)

    def _require(self, x: Tensor) -> None:
        if reason := self._kernel(self).obstacle(x, ()):
            raise ValueError(f"A tensor with shape {tuple(x.shape)} {reason}.")

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The retraction, which stands in for the exponential map."""
        return self.retr(x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        terms = (u.conj() * (u if v is None else v)).real
        terms = terms.expand(torch.broadcast_shapes(x.shape, terms.shape))
        return terms.sum(tuple(range(-self.ndim, 0)), keepdim) if self.ndim else terms

    def _check_shape(self, shape: torch.Size, name: str) -> tuple[bool, str | None]:
        reason = self._kernel(self).misfit(tuple(shape))
        return not reason, reason and f"`{name}` with shape {tuple(shape)} {reason}"

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        kernel = self._kernel(self)
        if reason := kernel.obstacle(x, ()):
            return False, f"it {reason}"
        violation = kernel.violation(x.detach())
        near = violation <= atol + rtol
        return near, None if near else f"it is off by {violation:.3g} of its size"

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        tangent = torch.allclose(self.proju(x, u), u, atol=atol, rtol=rtol)
        return tangent, None if tangent else "it differs from its projection"


def hermitian(a: Tensor) -> Tensor:
    return (a + a.mH) / 2


def polar(a: Tensor) -> Tensor:
    """The nearest matrix with orthonormal columns."""
    left, _, right = torch.linalg.svd(a, full_matrices=False)
    return polished(left @ right)


def polished(frame: Tensor) -> Tensor:
    """A nearly orthonormal frame after a Newton step, which removes the rounding of an SVD."""
    return 1.5 * frame - 0.5 * frame @ (frame.mH @ frame)
