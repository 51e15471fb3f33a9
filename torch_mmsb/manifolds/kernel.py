"""The `Kernel` interface, which holds all that the optimizer needs to know about one manifold."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Flag, Number, divide, magnitude, root
from ..arrays.ops import Array, TorchOps

# Either one flag for all the points, or a tensor whose leading axes are their batch axes.
Flags = bool | Tensor
# The cosine of the angle between s and y below which they count as nearly orthogonal. For a
# likelihood in raw units, the cosine is below this value in the dot product of the entries, and
# above it in the manifold's metric. For least squares, and for a variance that tends to zero, it is
# the other way round.
LEAST_COSINE = 0.25


@dataclass(slots=True)
class Move:
    """The trial point y = R(x, t·u). `memo` holds the kernel's intermediate results for reuse."""

    x: Array
    u: Array
    t: float
    y: Array
    memo: Any = None


class PrecisionLoss(NamedTuple):
    """A finding that some points are at the limit of what their dtype can represent.

    Attributes:
        reason: What is wrong, as the end of a sentence whose subject is the parameter.
        fatal: Flags the points at which the result cannot be trusted.
        remedy: What the user can do, other than use a finer dtype or add a penalty.
    """

    reason: str
    fatal: Tensor
    remedy: str = "move the origin"


def gravest(findings: Iterable[PrecisionLoss | None]) -> PrecisionLoss | None:
    """The first fatal finding, or the first finding if none is fatal."""
    return max(filter(None, findings), key=lambda found: bool(found.fatal.any()), default=None)


class Kernel(ABC):
    """The geometry of a batch of points on one manifold.

    Results are written to `out`, which may be the input `v` itself. If `v` has one more leading
    axis than the point, it is a stack of several vectors.

    A tangent vector has two forms. An ambient vector is a change of the point's entries, and is
    what `tangent` and `gradient` return. `whiten` turns it into coordinates, in which the metric is
    the dot product if the kernel is `orthonormal`. `Move.u`, `confine` and all methods that take a
    move use the form that `to_move` returns. In formulas, G is the Euclidean gradient, which the
    code calls `euclidean`.
    """

    # The number of trailing axes that make up one point. Leading axes may be split or stacked.
    ndim: int
    ambient_metric = False  # The metric is the plain dot product, so `whiten` does nothing.
    # The kernel computes only through `self.ops`, so it accepts NumPy arrays as well as tensors.
    array_generic = False
    field: str | None = None  # "real" or "complex", or `None` if both kinds are allowed.
    square = tall = False
    # The limit on the shorter side of a matrix, whose cube the work of a step grows with.
    longest_side: float = math.inf
    skew = False  # The coordinates are skew-Hermitian matrices.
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
        """A key that is equal for kernels whose points can share a batch.

        It is `None` if the kernel's batch can be neither split nor stacked with another.
        """
        return type(self)

    def restricted(self, axis: int, start: int, length: int) -> "Kernel | None":
        """The kernel for a slice of one batch axis, or `None` if the batch cannot be sliced.

        `axis` is negative, and counts from the last axis of the tensor.
        """
        return self if self.family else None

    def obstacle(self, x: Tensor, optimized: Collection[Tensor]) -> str | None:
        """Why a tensor like x cannot lie on the manifold, as the end of a sentence, or `None`."""
        name = type(self.manifold).__name__
        if self.field == "complex" and not x.is_complex():
            return f"is real, with dtype {x.dtype}, but the points of {name} are complex"
        if self.field == "real" and x.is_complex():
            return f"is complex, with dtype {x.dtype}, but the points of {name} are real"
        if not (x.is_floating_point() or x.is_complex()):
            return f"has dtype {x.dtype}, but the points of {name} are floating-point"
        return self.misfit(tuple(x.shape))

    def misfit(self, shape: tuple[int, ...]) -> str | None:
        """Why this shape does not fit the manifold, as the end of a sentence, or `None`."""
        name = type(self.manifold).__name__
        if len(shape) < self.ndim:
            return f"has too few axes: a point of {name} has {self.ndim}"
        if self.square and shape[-1] != shape[-2]:
            return f"cannot lie on {name}: its matrices must be square"
        if self.tall and shape[-1] > shape[-2]:
            return f"cannot lie on {name}: its matrices must have no more columns than rows"
        if self.ndim == 2 and min(shape[-2:]) > self.longest_side:
            return (
                f"is too large for {name}, whose work grows with the cube of the shorter side. The "
                f"limit for that side is {self.longest_side}. Split the matrix into blocks"
            )
        return None

    def note_optimized(self, parameters: Collection[Tensor]) -> None:  # noqa: B027
        """Note which tensors are being optimized, since they may include the manifold's own."""

    def precision_loss(self, x: Tensor) -> PrecisionLoss | None:
        """A finding if x is at the limit of what its dtype can represent, and otherwise `None`."""
        return None

    def grain(self, x: Tensor) -> Tensor:
        """The relative rounding error of each point's coordinates.

        It is 0 where the error is no larger than is usual for the dtype.
        """
        return x.real.new_zeros(x.shape[: x.dim() - self.ndim])

    @abstractmethod
    def violation(self, x: Array) -> float:
        """How far x is from the manifold, relative to its size."""

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the manifold, with NaN where there is none."""
        projected: Tensor = self.manifold.projx(x.clone())
        return projected

    def carry(self, x: Tensor) -> Tensor | None:
        """x as a differentiable function of the manifold's own tensors, such as its bounds.

        The result is `None` if x depends on no such tensor that needs a gradient.
        """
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
        """Compute `gradient` at `move.y`. A kernel may reuse what `slope` computed there."""
        self.gradient(move.y, euclidean, out)

    def confine(self, x: Array, g: Array, v: Array) -> None:
        """Turn v, in place, into a direction along which a search from x may go."""
        self.tangent(x, v, v)

    def holding(self, g: Array, releases: bool) -> Array:
        """The g for `confine`. With `releases`, it is one that holds no entry on an edge."""
        return torch.full_like(g, -1) if releases and self.has_edges else g

    def frame(self, x: Array) -> Any:
        """The data about x that `whiten` and `unwhiten` need, such as a factor of the metric."""
        return x

    def whiten(self, frame: Any, v: Array) -> Array:
        """v in coordinates where the metric is the dot product, in the shape of v."""
        return v

    def unwhiten(self, frame: Any, w: Array) -> Array:
        return w

    def to_move(self, frame: Any, w: Array) -> Array:
        """Convert coordinates to the form that a `Move` uses, which by default is ambient."""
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
        """G in the form whose dot product with a vector at `move.y` is the derivative along it."""
        return euclidean

    def flat(self, x: Array, v: Array) -> None:
        """Turn the coordinates v, in place, into the covector c with c·w = ⟨v, w⟩ for all w."""
        return None

    def sharp(self, x: Array, covector: Array) -> None:
        """Turn a covector back into coordinates, in place. This is the inverse of `flat`."""
        return None

    def alternative(self, points: Flags = True) -> "Kernel | None":
        """A kernel that gives these points a second metric, or `None` if there is no other."""
        return None

    def compare_metrics(self, move: Move, euclidean: Array, g: Array) -> Tensor:
        """For each point of a trial, the terms that `prefers_alternative` needs, on the last axis.

        `euclidean` is the Euclidean gradient at `move.y`, and g is the Riemannian gradient at
        `move.x`, in coordinates.
        """
        raise NotImplementedError

    def gram(self, x: Array, vectors: Array) -> Array:
        """All inner products among a move's `vectors`, which are stacked on the first axis."""
        rows = self.from_move(self.frame(x), vectors).reshape(len(vectors), -1)
        return (rows @ self.ops.adjoint(rows)).real

    @abstractmethod
    def retract(self, move: Move) -> Flags:
        """Fill `move.y`. Return False where the step is too long to give a valid point."""

    @abstractmethod
    def differential(self, move: Move, v: Array, out: Array) -> None:
        """The differentiated retraction DR(x, t·u)[v]."""

    def bounds(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The lower and upper bounds of the entries. Only a kernel that `has_edges` needs this."""
        raise NotImplementedError

    def held(self, x: Tensor, euclidean: Tensor) -> Tensor:
        """Flag the entries that the gradient holds on a bound, for a kernel that `has_edges`."""
        raise NotImplementedError

    def pull_inside(self, move: Move, points: Flags = True) -> bool:
        """Move entries of these trial points that have reached an edge to just inside it.

        Return whether any entry was moved.
        """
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
        """−R⁻¹(y, x)/t, which equals the velocity if the curve is a straight line or a geodesic."""
        self.velocity(move, out)

    def slope(self, move: Move, euclidean: Array) -> Array:
        """Re⟨G, ẏ⟩, the derivative of the loss along the curve."""
        velocity = torch.empty_like(move.u)
        self.velocity(move, velocity)
        return self.ops.dot(self.covector(move, euclidean), velocity)

    # The methods below serve steps with no line search. They read no value back from the device.

    def typical_entry(self, shape: tuple[int, ...]) -> float | None:
        """The typical size of one coordinate, which sets the scale of the steps.

        It is `None` if the manifold implies no scale, as in flat space.
        """
        return shape[-self.ndim] ** -0.5 if self.ndim else 1.0

    def coordinates(self, x: Tensor, euclidean: Tensor) -> Tensor:
        """The coordinates of the gradient.

        Entries on an edge keep their gradient, since zeroing it would bias its mean over steps.
        """
        out = torch.empty_like(x)
        (self.tangent if self.has_edges else self.whitened_gradient)(x, euclidean, out)
        return out

    def way_from(self, start: Tensor, x: Tensor) -> Tensor:
        """The coordinates at x of the chord from `start`, as a new tensor."""
        chord = x - start
        if self.ambient_metric:
            return chord
        self.tangent(x, chord, chord)
        return self.whiten(self.frame(x), chord)

    def advance(self, x: Tensor, w: Tensor, t: float) -> None:
        """Retract x in place, by t times the tangent part of the coordinates w.

        w may be overwritten. A point stays where it is if its step is too long for the retraction.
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
        """The part of v that keeps x on the edges it has reached, for a kernel that `has_edges`."""
        raise NotImplementedError


class ConstantCurvature(Kernel):
    """The base of kernels whose points are vectors and whose curvature is set by a tensor k."""

    ndim = 1
    field = "real"
    _optimized = False
    _fixed: Tensor | None = None

    def note_optimized(self, parameters: Collection[Tensor]) -> None:
        self._optimized = not set(self.manifold.parameters()).isdisjoint(parameters)

    def typical_entry(self, shape: tuple[int, ...]) -> float:
        """Less than a sphere's, since points that leave the origin too soon are hard to reorder.

        With a sphere's, the tree `hierarchy` of `benchmarks.loops` ends at a loss 8% higher.
        """
        return 0.4 * shape[-1] ** -0.5

    def _k(self, like: Tensor) -> Tensor:
        """The manifold's k. An optimized k changes at each trial, so only a fixed one is cached."""
        if self._optimized or self._fixed is None:
            self._fixed = self.manifold.k.detach().to(like)
        return self._fixed

    @property
    def family(self) -> object:
        # If each point has its own curvature, the batch cannot be split or stacked.
        return self.manifold if all(k.dim() == 0 for k in self.manifold.parameters()) else None


def prefers_alternative(terms: Sequence[Number] | np.ndarray) -> Flag:
    """Whether a step shows that the present metric suits the loss badly.

    Any one of three signs is enough:

    - s and y are well aligned in the dot product of the entries, and far less so in the metric.
    - s and y are nearly orthogonal in the metric, while an eigenvalue heads for zero.
    - An eigenvalue grows fast, although its growth raises the loss.

    The first axis of `terms` has eight entries. The first three are ⟨s, s⟩, ⟨s, y⟩ and ⟨y, y⟩ in
    the dot product, and the next three are the same products in the metric. The last two count the
    points with a shrinking eigenvalue and the points that show the third sign.
    """
    in_entries, in_metric = (
        divide(sy, root(ss) * root(yy)) for ss, sy, yy in (terms[:3], terms[3:6])
    )
    suits_entries = (in_entries > LEAST_COSINE) & (in_entries > 2 * in_metric)
    collapses = (magnitude(in_metric) < LEAST_COSINE) & (terms[6] > 0)
    return suits_entries | collapses | (terms[7] > 0)


def everywhere(flags: Flags) -> bool:
    return flags if isinstance(flags, bool) else bool(flags.all())


def sinhc(theta: Tensor) -> Tensor:
    """sinh(θ)/θ."""
    return torch.where(theta == 0, 1.0, theta.sinh() / theta)


def broadcasts(own: tuple[int, ...], shape: tuple[int, ...]) -> bool:
    """Whether a tensor of the shape `own` can be expanded to `shape`."""
    pairs = zip(reversed(own), reversed(shape), strict=False)
    return len(own) <= len(shape) and all(size in (1, wanted) for size, wanted in pairs)
