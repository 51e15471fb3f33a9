"""The base class of our manifolds, which builds geoopt's interface from a kernel."""

from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import geoopt
import torch
from torch import Tensor

from .kernel import Kernel

# For each manifold, the tensors given to its constructor that need a gradient. They are stored
# outside the manifold, since a tensor with an autograd graph cannot be deep-copied or pickled.
_TRACKED: WeakKeyDictionary["Embedded", dict[str, Tensor]] = WeakKeyDictionary()


class Embedded(geoopt.Manifold):  # type: ignore[misc]
    """A subset of Euclidean space. By default it has that space's metric and retracts by `projx`.

    A subclass defines `projx`, `proju`, and the kernel with which our optimizers move its points.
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
        shape = geoopt.utils.size2shape(*size)
        self._require(torch.empty(shape, dtype=dtype, device="meta"))
        draw = torch.randn(shape, dtype=dtype, device=device)
        return geoopt.ManifoldTensor(self._from_normal(draw), manifold=self)

    def _remember(self, **given: Any) -> None:
        """Keep the given tensors that need a gradient, so that `argmin` can compute it."""
        if tracked := {n: t for n, t in given.items() if torch.is_tensor(t) and t.requires_grad}:
            _TRACKED[self] = tracked

    @property
    def _is_tracking(self) -> bool:
        return self in _TRACKED

    def _tracked(self, name: str) -> Tensor | None:
        """Zeros that pass gradients on to the tensor given as `name`, or `None` if untracked."""
        given = _TRACKED.get(self, {}).get(name)
        return None if given is None else torch.where(given.isfinite(), given - given.detach(), 0.0)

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
        """The retraction, which stands in where the exponential map has no closed form."""
        return self.retr(x, u)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        raise NotImplementedError(
            f"{type(self).__name__} has no logmap or dist, since no closed form is known. For "
            "nearby points, proju(x, y - x) is close to logmap(x, y)."
        )

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared length of the shortest geodesic, which is smooth at x = y too."""
        return self.inner(x, self.logmap(x, y), keepdim=keepdim)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The length of the shortest geodesic. At x = y, both it and its gradient are exactly 0."""
        square = self.dist2(x, y, keepdim=keepdim)
        same = (self._sum_by_point(x != y, keepdim) == 0) | (square <= 0)
        return square.masked_fill(same, 1).sqrt().masked_fill(same, 0)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self.proju(y, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        terms = (u.conj() * (u if v is None else v)).real
        return self._sum_by_point(
            terms.expand(torch.broadcast_shapes(x.shape, terms.shape)), keepdim
        )

    def _sum_by_point(self, terms: Tensor, keepdim: bool) -> Tensor:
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


def polished(frame: Tensor) -> Tensor:
    """A nearly orthonormal matrix after one Newton step, which removes the rounding of an SVD."""
    return 1.5 * frame - 0.5 * frame @ (frame.mH @ frame)
