"""A geoopt manifold for weights whose points are the rows of a matrix view."""

from typing import Any

import geoopt
import torch
from torch import Tensor


class MatrixView(geoopt.Manifold):  # type: ignore[misc]
    """The manifold `base`, applied to a weight that is viewed as a matrix.

    The view flattens the last `merged` axes, and then transposes the result if `transposed` is set.
    This lets a layer keep the shape of its weight, and works with geoopt's optimizers too.
    """

    def __init__(self, base: geoopt.Manifold, merged: int, transposed: bool) -> None:
        super().__init__()
        self.base = base
        self.merged = merged
        self.transposed = transposed
        self.name = f"{base.name} by {'columns' if transposed else 'rows'}"
        self.ndim = (max(base.ndim, 2) if transposed else base.ndim) + merged - 1
        self.reversible = base.reversible

    def fold(self, weight: Tensor) -> Tensor:
        """The weight as `base` sees it."""
        matrix = weight.flatten(-self.merged)
        return matrix.mT if self.transposed else matrix

    def _unfold(self, matrix: Tensor, like: Tensor) -> Tensor:
        return (matrix.mT if self.transposed else matrix).unflatten(-1, like.shape[-self.merged :])

    def _call(self, method: str, x: Tensor, *others: Tensor) -> Tensor:
        return self._unfold(getattr(self.base, method)(*map(self.fold, (x, *others))), x)

    def projx(self, x: Tensor) -> Tensor:
        return self._call("projx", x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call("proju", x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call("egrad2rgrad", x, u)

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call("retr", x, u)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._call("expmap", x, u)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._call("transp", x, y, v)

    def transp_follow_retr(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._call("transp_follow_retr", x, u, v)

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        y, moved = self.base.retr_transp(*(self.fold(t).contiguous() for t in (x, u, v)))
        return self._unfold(y, x), self._unfold(moved, x)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        return self._measure("inner", keepdim, x, u, u if v is None else v)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._call("logmap", x, y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._measure("dist", keepdim, x, y)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._measure("dist2", keepdim, x, y)

    def _measure(self, method: str, keepdim: bool, x: Tensor, *others: Tensor) -> Tensor:
        numbers: Tensor = getattr(self.base, method)(*map(self.fold, (x, *others)), keepdim=keepdim)
        return self._spread(numbers, x) if keepdim else numbers

    def component_inner(self, x: Tensor, u: Tensor, v: Tensor | None = None) -> Tensor:
        folded = map(self.fold, (x, u, u if v is None else v))
        return self._spread(self.base.component_inner(*folded), x)

    def _spread(self, numbers: Tensor, x: Tensor) -> Tensor:
        """Reshape numbers that broadcast to the folded weight so that they broadcast to x."""
        numbers = numbers.mT if self.transposed else numbers
        row = (1,) * self.merged if numbers.shape[-1] == 1 else x.shape[-self.merged :]
        return numbers.unflatten(-1, row)

    def _check_shape(self, shape: torch.Size, name: str) -> Any:
        return self.base._check_shape(self.fold(torch.empty(shape, device="meta")).shape, name)

    def _check_point_on_manifold(self, x: Tensor, **tolerances: float) -> Any:
        return self.base._check_point_on_manifold(self.fold(x), **tolerances)

    def _check_vector_on_tangent(self, x: Tensor, u: Tensor, **tolerances: float) -> Any:
        return self.base._check_vector_on_tangent(self.fold(x), self.fold(u), **tolerances)
