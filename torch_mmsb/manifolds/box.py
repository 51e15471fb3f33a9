"""Entries within bounds. Steps are clamped to the box, and the gradient is the projected gradient.

The projected gradient is zero for an entry that the loss pushes against its bound, so it vanishes
at a minimum. Such an entry is left out of the search direction until the loss pulls it inward.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .base import Embedded
from .kernel import Flags, Kernel, Move, broadcasts


class BoxKernel(Kernel):
    ndim = 0
    field = "real"
    ambient_metric = has_edges = True
    _bounds: tuple[Tensor, Tensor] | None = None
    _edges: tuple[Tensor, Tensor] | None = None

    @property
    def family(self) -> object:
        return None if self.manifold.low.dim() else self.manifold

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        own = tuple(self.manifold.low.shape)
        return None if broadcasts(own, shape) else f"cannot lie in a Box with bounds of shape {own}"

    def restricted(self, axis: int, start: int, length: int) -> Kernel:
        low, high = self.manifold.low, self.manifold.high
        if low.dim() < -axis or low.shape[axis] == 1:
            return self
        return type(self)(Box(low.narrow(axis, start, length), high.narrow(axis, start, length)))

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._bounds is None:
            low, high = self.manifold.low, self.manifold.high
            self._bounds = low.to(x.dtype).to(x.device), high.to(x.dtype).to(x.device)
        return self._bounds

    def violation(self, x: Tensor) -> float:
        """Any broken bound counts as more than rounding, since the loss may be undefined there."""
        low, high = self.bounds(x)
        if ((x >= low) & (x <= high)).all():
            return 0.0
        return max(float((self.project(x) - x).abs().max() / x.abs().max().clamp_min(1)), 1e-5)

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self.bounds(x))

    def carry(self, x: Tensor) -> Tensor | None:
        """x as a function of the bounds: an entry that lies on a bound moves with that bound."""
        (low, high), moved = self.edges(x), x
        for name, is_on in (("low", x <= low), ("high", (x >= high) & (x > low))):
            if (change := self.manifold._tracked(name)) is not None:
                moved = moved + is_on * change.to(x)
        return None if moved is x else moved

    def interior(self, x: Tensor) -> Tensor:
        low, high = self.bounds(x)
        margin = 0.02 * (high - low).clamp_max(x.abs().clamp_min(1))
        return x.clamp(low + margin, high - margin)

    def tangent(self, x: Tensor, v: Tensor, out: Tensor) -> None:
        out.copy_(v)

    def edges(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Thresholds just inside the bounds. An entry at or beyond one counts as on its bound."""
        if self._edges is None:
            (low, high), eps = self.bounds(x), torch.finfo(x.dtype).eps
            below, above = (eps * b.abs().nan_to_num(posinf=0).clamp_min(eps) for b in (low, high))
            self._edges = (low + below).minimum(high), (high - above).maximum(low)
        return self._edges

    def inward(self, x: Tensor, v: Tensor) -> Tensor:
        """v with zeros in the entries that would lead out of the box."""
        low, high = self.edges(x)
        return v * ~((x <= low) & (v < 0) | (x >= high) & (v > 0))

    def gradient(self, x: Tensor, euclidean: Tensor, out: Tensor) -> None:
        torch.neg(self.inward(x, -euclidean), out=out)

    def held(self, x: Tensor, euclidean: Tensor) -> Tensor:
        low, high = self.edges(x)
        return (x <= low) & (euclidean >= 0) | (x >= high) & (euclidean <= 0)

    def confine(self, x: Tensor, g: Tensor, v: Tensor) -> None:
        low, high = self.edges(x)
        v.copy_(self.inward(x, v) * ((g != 0) | (x > low) & (x < high)))

    def retract(self, move: Move) -> bool:
        x, (low, high) = move.x, self.edges(move.x)
        torch.clamp(x + move.t * move.u, *self.bounds(x), out=move.y)
        move.memo = (move.y > low) & (move.y < high) | (move.y == x) & (move.u != 0)
        return True

    def pull_inside(self, move: Move, points: Flags = True) -> bool:
        inside = move.y.clamp(*self.edges(move.x))
        pulled = (inside != move.y) & (move.u != 0) & points
        move.y.copy_(torch.where(pulled, inside, move.y))
        return bool(pulled.any())

    def differential(self, move: Move, v: Tensor, out: Tensor) -> None:
        torch.mul(v, move.memo, out=out)

    def typical_entry(self, shape: tuple[int, ...]) -> None:
        return None

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        x.add_(w, alpha=t).clamp_(*self.bounds(x))

    def along_face(self, x: Tensor, v: Tensor) -> Tensor:
        low, high = self.edges(x)
        return v * ((x > low) & (x < high))


class Box(Embedded):
    """Real entries within bounds. An entry that the loss pushes against a bound ends exactly on it.

    Args:
        low: The lower bound: a number, or a tensor that broadcasts to the parameter. It may be −∞.
        high: The upper bound, in the same form. It may be ∞.
    """

    _kernel = BoxKernel

    def __init__(self, low: Any = -math.inf, high: Any = math.inf) -> None:
        super().__init__()
        self._remember(low=low, high=high)
        low, high = _bound("low", low), _bound("high", high)
        try:
            low, high = torch.broadcast_tensors(low, high)
        except RuntimeError:
            shapes = f"{tuple(low.shape)} and {tuple(high.shape)}"
            raise ValueError(f"The bounds low and high have the unlike shapes {shapes}.") from None
        wrong = ~((low <= high) & (low < math.inf) & (high > -math.inf))
        if wrong.any():
            found = f"low={low[wrong][0]:g} and high={high[wrong][0]:g}"
            raise ValueError(f"The bounds must have low ≤ high and a number between; got {found}.")
        self.register_buffer("low", low.clone())
        self.register_buffer("high", high.clone())

    @property
    def dtype(self) -> None:
        """`None`, so a `ProductManifold` may have any dtype. The bounds are cast to the point's."""

    @property
    def device(self) -> None:
        """`None`, so a `ProductManifold` may be on any device. The bounds move to the point's."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "Box":
        """The bounds stay in float64 on the CPU, since a device may lack that dtype."""
        return self

    def _from_normal(self, draw: Tensor) -> Tensor:
        """Entries are uniform with two finite bounds, half-normal with one and normal with none."""
        low, high = BoxKernel(self).bounds(draw)
        one_sided = torch.where(low.isfinite(), low + draw.abs(), high - draw.abs())
        free = torch.where(one_sided.isfinite(), one_sided, draw)
        uniform = torch.lerp(low, high, torch.special.ndtr(draw))
        return self.projx(torch.where((high - low).isfinite(), uniform, free))

    def projx(self, x: Tensor) -> Tensor:
        self._require(x)
        return BoxKernel(self).project(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u.expand(torch.broadcast_shapes(x.shape, u.shape))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return -BoxKernel(self).inward(x, -u)


def _bound(name: str, value: Any) -> Tensor:
    """The bound as a float64 tensor on the CPU. Each use rounds it to the dtype of the point."""
    if value is None or (torch.is_tensor(value) and value.is_complex()) or type(value) is complex:
        raise ValueError(f"The bound {name} must be real, and ±math.inf for none; got {value!r}.")
    return torch.as_tensor(value, dtype=torch.float64, device="cpu").detach()
