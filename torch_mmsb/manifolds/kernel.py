"""What the optimizer needs to know of one manifold."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number, divide, root
from ..arrays.ops import Array, TorchOps

Flags = bool | Tensor  # One for all the points, or a tensor that starts with their batch axes.
# Of the angle between s and y. For a likelihood in raw units it is below this in the entries, and
# above it in the metric. For least squares and for a variance of zero it is the other way round.
LEAST_COSINE = 0.25


@dataclass(slots=True)
class Move:
    """The trial y = R(x, t·u), with what its kernel computed on the way."""

    x: Array
    u: Array
    t: float
    y: Array
    memo: Any = None


class PrecisionLoss(NamedTuple):
    """Why a result may be poor, as the end of a sentence, and where it cannot be trusted."""

    reason: str
    fatal: Tensor
    remedy: str = "move the origin"  # Beside a finer dtype or a penalty.


def gravest(findings: Iterable[PrecisionLoss | None]) -> PrecisionLoss | None:
    """The first that is fatal, or else the first."""
    return max(filter(None, findings), key=lambda found: bool(found.fatal.any()), default=None)


class Kernel(ABC):
    """The geometry of a batch of points on one manifold.

    Results go into `out`, which may be the vector `v` itself. A vector `v` may have one more
    leading axis than the point, and is then several vectors.

    `tangent` and `gradient` give ambient vectors, which `whiten` turns into coordinates. `Move.u`,
    `confine` and all methods that take a move have their vectors in the form that `to_move` gives.
    """

    ndim: int  # Trailing axes that make up one point. Leading ones may be split or stacked.
    ambient_metric = False  # The metric is the plain dot product, so `whiten` does nothing.
    array_generic = False  # It computes through `self.ops` alone, so any arrays will do.
    field: str | None = None  # "real" or "complex", if the points cannot be of either kind.
    square = tall = False
    skew = False  # Its coordinates are skew-Hermitian matrices.
    has_inverse = True
    has_edges = False  # Points may lie on a boundary, where the retraction has kinks.
    orthonormal = True  # `whiten` gives orthonormal coordinates. If not, `flat` holds the metric.
    compiled_form: str | None = None  # The name of a compiled loop that has the same formulas.

    def __init__(self, manifold: Any, ops: type[TorchOps] = TorchOps) -> None:
        self.manifold = manifold
        self.ops = ops

    def using(self, ops: type[TorchOps]) -> "Kernel":
        return type(self)(self.manifold, ops)

    def for_shape(self, shape: tuple[int, ...]) -> "Kernel":
        """The kernel that moves points of this shape fastest, under the same metric."""
        return self

    @property
    def family(self) -> object:
        """Equal for kernels whose points can share a batch; `None` if batches cannot be recut."""
        return type(self)

    def restricted(self, axis: int, start: int, length: int) -> "Kernel | None":
        """The kernel for a range of one batch axis, counted from the end. `None` if it has none."""
        return self if self.family else None

    def obstacle(self, x: Tensor, optimized: Collection[Tensor]) -> str | None:
        """Why tensors like x cannot be its points, as the end of a sentence, or `None`."""
        name = type(self.manifold).__name__
        if self.field == "complex" and not x.is_complex():
            return f"is real, with dtype {x.dtype}, but the points of {name} are complex"
        if self.field == "real" and x.is_complex():
            return f"is complex, with dtype {x.dtype}, but the points of {name} are real"
        if not (x.is_floating_point() or x.is_complex()):
            return f"has dtype {x.dtype}, but the points of {name} are floating-point"
        return self.misfit(tuple(x.shape))

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        """The same for a shape alone."""
        name = type(self.manifold).__name__
        if len(shape) < self.ndim:
            return f"has too few axes: a point of {name} has {self.ndim}"
        if self.square and shape[-1] != shape[-2]:
            return f"cannot lie on {name}: its matrices must be square"
        if self.tall and shape[-1] > shape[-2]:
            return f"cannot lie on {name}: its matrices must have no more columns than rows"
        return None

    def note_optimized(self, parameters: Collection[Tensor]) -> None:  # noqa: B027
        """Learn which tensors move with the point, since the manifold's own may be among them."""

    def precision_loss(self, x: Tensor) -> PrecisionLoss | None:
        """Whether x is at the limit of what its dtype can hold."""
        return None

    def grain(self, x: Tensor) -> Tensor:
        """For each point, the relative rounding error of its coordinates, or 0 for the usual."""
        return x.real.new_zeros(x.shape[: x.dim() - self.ndim])

    @abstractmethod
    def violation(self, x: Array) -> float:
        """How far x is from the manifold, relative to its size."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the manifold, with NaN where there is none."""
        projected: Tensor = self.manifold.projx(x.clone())
        return projected

    def carry(self, x: Tensor) -> Tensor | None:
        """x as a differentiable function of the manifold's own tensors, if any needs a gradient."""
        if any(own.requires_grad for own in self.manifold.parameters()):
            projected: Tensor = self.manifold.projx(x)
            return projected
        return None

    def interior(self, x: Array) -> Array:
        """A point near x from which short steps are free in all directions."""
        return x

    @abstractmethod
    def tangent(self, x: Array, v: Array, out: Array) -> None:
        """Project v onto the tangent space at x."""

    def gradient(self, x: Array, euclidean: Array, out: Array) -> None:
        """The Riemannian gradient, from the Euclidean one."""
        self.tangent(x, euclidean, out)

    def trial_gradient(self, move: Move, euclidean: Array, out: Array) -> None:
        """`gradient` at `move.y`, which may reuse what `slope` found there."""
        self.gradient(move.y, euclidean, out)

    def confine(self, x: Array, g: Array, v: Array) -> None:
        """Turn v, in place, into a direction along which a search from x may go."""
        self.tangent(x, v, v)

    def frame(self, x: Array) -> Any:
        """What `whiten` and `unwhiten` need to know of x."""
        return x

    def whiten(self, frame: Any, v: Array) -> Array:
        """v in coordinates where the metric is the dot product, in the shape of v."""
        return v

    def unwhiten(self, frame: Any, w: Array) -> Array:
        return w

    def to_move(self, frame: Any, w: Array) -> Array:
        """Coordinates as a move takes them: ambient, unless the kernel steps in coordinates."""
        return self.unwhiten(frame, w)

    def from_move(self, frame: Any, v: Array) -> Array:
        return self.whiten(frame, v)

    def whitened_gradient(self, x: Array, euclidean: Array, out: Array) -> None:
        """The coordinates of the Riemannian gradient."""
        self.gradient(x, euclidean, out)
        if not self.ambient_metric:
            self.ops.copy(self.whiten(self.frame(x), out), out)

    def whitened_tangent(self, x: Array, frame: Any, w: Array) -> None:
        """Project coordinates onto the tangent space at x, in place."""
        v = self.unwhiten(frame, w)
        self.tangent(x, v, v)
        if not self.ambient_metric:
            self.ops.copy(self.whiten(frame, v), w)

    def covector(self, move: Move, euclidean: Array) -> Array:
        """G in the form whose dot product with a vector at `move.y` is the loss's derivative."""
        return euclidean

    def flat(self, x: Array, v: Array) -> None:
        """Turn coordinates, in place, into the covector whose dot products are their inner ones."""
        return None

    def sharp(self, x: Array, covector: Array) -> None:
        """The reverse of `flat`."""
        return None

    def alternative(self, points: Flags = True) -> "Kernel | None":
        """The same manifold with these points under a second metric, if there is one."""
        return None

    def compare_metrics(self, move: Move, euclidean: Array, g: Array) -> Tensor:
        """For each point of a trial, the terms that `prefers_alternative` needs, on the last axis.

        g is the gradient at `move.x`, in coordinates.
        """
        raise NotImplementedError

    def gram(self, x: Array, vectors: Array) -> Array:
        """All inner products among a move's `vectors`, which are stacked on the first axis."""
        rows = self.from_move(self.frame(x), vectors).reshape(len(vectors), -1)
        return (rows @ self.ops.adjoint(rows)).real

    @abstractmethod
    def retract(self, move: Move) -> Flags:
        """Fill `move.y`. False where the step is too long to give a point of the manifold."""

    @abstractmethod
    def differential(self, move: Move, v: Array, out: Array) -> None:
        """The differentiated retraction DR(x, t·u)[v]."""

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Those of the entries, if it `has_edges`."""
        raise NotImplementedError

    def held(self, x: Tensor, euclidean: Tensor) -> Tensor:
        """Flags the entries that the gradient holds on a bound, if it `has_edges`."""
        raise NotImplementedError

    def pull_inside(self, move: Move, points: Flags = True) -> bool:
        """Take entries of these trial points just off an edge. False if none has reached one."""
        return False

    def projection(self, move: Move, v: Array, out: Array) -> None:
        """v projected onto the tangent space at `move.y`, or onto the face that it has reached."""
        if self.has_edges:
            self.differential(move, v, out)
        else:
            self.tangent(move.y, v, out)

    def velocity(self, move: Move, out: Array) -> None:
        """ẏ = DR(x, t·u)[u]."""
        self.differential(move, move.u, out)

    def inverse(self, move: Move, out: Array) -> None:
        """−R⁻¹(y, x)/t. It is the velocity for a straight line and for a geodesic."""
        self.velocity(move, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        """Re⟨G, ẏ⟩, the derivative of the loss along the curve."""
        velocity = torch.empty_like(move.u)
        self.velocity(move, velocity)
        return self.ops.dot(self.covector(move, euclidean), velocity)

    # The methods below serve steps that have no line search. They read nothing from the device.

    def typical_entry(self, shape: tuple[int, ...]) -> float | None:
        """The size of the coordinates of a step of unit length, or `None` in flat space."""
        return shape[-self.ndim] ** -0.5 if self.ndim else 1.0

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        """Those of the gradient. An edge does not cut it, since that would bias its mean."""
        out = torch.empty_like(x)
        (self.tangent if self.has_edges else self.whitened_gradient)(x, euclidean, out)
        return out

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Retract x in place, by t times the tangent part of the coordinates w. It may change w.

        A point stays where it is if its step is too long for the retraction.
        """
        move = Move(x, self._tangent_step(x, w.mul_(t)), 1.0, torch.empty_like(x))
        self._keep_valid(x, move.y, self.retract(move))

    def _tangent_step(self, x: Tensor, w: Tensor) -> Tensor:
        u = self.unwhiten(self.frame(x), w)
        self.tangent(x, u, u)
        return u

    def _keep_valid(self, x: Tensor, y: Tensor, valid: Flags) -> None:
        """Copy the valid points of y into x."""
        if isinstance(valid, Tensor):
            valid = valid.reshape(*x.shape[: x.dim() - self.ndim], -1).all(-1)
            x.copy_(torch.where(valid.reshape(valid.shape + (1,) * self.ndim), y, x))
        elif valid:
            x.copy_(y)

    def along_face(self, x: Tensor, v: Tensor) -> Tensor:
        """The part of v that keeps x on the edges that it has reached, if it `has_edges`."""
        raise NotImplementedError


class ConstantCurvature(Kernel):
    """Vectors on a manifold whose parameter is its curvature."""

    ndim = 1
    field = "real"
    _optimized = False
    _fixed: Tensor | None = None

    def note_optimized(self, parameters: Collection[Tensor]) -> None:
        self._optimized = not set(self.manifold.parameters()).isdisjoint(parameters)

    def _k(self, like: Tensor) -> Tensor:
        """An optimized curvature is one more coordinate of the trial, so it is read anew."""
        if self._optimized or self._fixed is None:
            self._fixed = self.manifold.k.detach().to(like)
        return self._fixed

    @property
    def family(self) -> object:
        # A curvature for each point ties the batch to its shape.
        return self.manifold if all(k.dim() == 0 for k in self.manifold.parameters()) else None


def prefers_alternative(terms: Number) -> Flag:
    """Whether a step shows that the metric suits the loss badly.

    It does if s and y point much the same way in the entries, and far less so in the metric. It
    also does if they are nearly orthogonal in the metric, while an eigenvalue heads for zero, or if
    an eigenvalue grows fast against its own gradient. The first axis holds ⟨s, s⟩, ⟨s, y⟩ and
    ⟨y, y⟩ in the entries, then the same in the metric, then the number of points that shrink, and
    last the number of those that grow in this way.
    """
    in_entries, in_metric = (
        divide(sy, root(ss) * root(yy)) for ss, sy, yy in (terms[:3], terms[3:6])
    )
    suits_entries = (in_entries > LEAST_COSINE) & (in_entries > 2 * in_metric)
    collapses = (abs(in_metric) < LEAST_COSINE) & (terms[6] > 0)
    return suits_entries | collapses | (terms[7] > 0)


def everywhere(flags: Flags) -> bool:
    return flags if isinstance(flags, bool) else bool(flags.all())


def sinhc(theta: Tensor) -> Tensor:
    """sinh(θ)/θ."""
    return torch.where(theta == 0, 1.0, theta.sinh() / theta)


def broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a tensor of the manifold's, with its own shape, expands to this one."""
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)
