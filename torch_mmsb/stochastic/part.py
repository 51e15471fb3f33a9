"""The step of SOAP on one manifold. A parameter has one part for each factor of a product.

With G the gradient in orthonormal coordinates, seen as a matrix, and bases L and R for its axes:

    Ĝ = LᴴGR,    v ← β₂v + (1 − β₂)|Ĝ|²,    m ← β₁m + (1 − β₁)Ĝ,
    U = L·((β₁m + (1 − β₁)Ĝ)/√v)·Rᴴ,    x ← R(x, −dσU).

That is Vyas et al.'s SOAP with Nesterov's momentum. σ is the typical size of an entry, and
`step_size` finds d. The momentum needs no transport, since U is projected onto the tangent space.
The state holds √v in place of v, so that no unit of the loss makes a square overflow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..manifolds.kernel import Kernel
from ..manifolds.registry import Path, follow
from . import eigenbases
from .step_size import Profile, StepSize

# The share of its mean that is added to √v, so that an entry whose gradient is only rounding error
# does not take a full step.
FLOOR = 1e-6
# The bases and the step size learn from each of the first CLOSE_STEPS gradients, and after that
# from one in every LESSON_PERIOD.
CLOSE_STEPS, LESSON_PERIOD = 12, 3
FACTOR_DECAY = 0.99  # The decay rate, per step, of the running means of GGᴴ and GᴴG.


class Step(NamedTuple):
    """What all parts of a parameter share in one step."""

    number: int  # The number of the step, counted from 1.
    betas: tuple[float, float]
    lr: float  # It includes the decay toward `total_steps`.
    weight_decay: float
    counts: float | Tensor  # 1, or on a device a tensor that is 0 if the step is to be skipped.
    lengths: list[Tensor] | None  # If given, each part appends its gradient's and its step's norm.

    def rate(self, beta: float) -> float | Tensor:
        """The weight of the newest term in a running mean with Adam's correction of its bias."""
        return (1 - beta) / (1 - beta**self.number) * self.counts


class Means(NamedTuple):
    """m and √v, as matrices."""

    momentum: Tensor
    root_variance: Tensor


class MovingPart:
    """The step of one part. Its methods take whole parameters, or stacks with a leading axis."""

    def __init__(self, index: int, kernel: Kernel, path: Path, shape: torch.Size) -> None:
        self.kernel, self.path, self._index = kernel, path, index
        own = follow(path, torch.empty(shape, device="meta"))
        self.signature = kernel.family, own.shape, own.stride(), own.storage_offset()
        self._dimensions, self._unit = own.dim(), kernel.typical_entry(own.shape)
        self._shape = self._matrices(own).shape
        self._axes = tuple(range(-len(self._shape), 0))
        width, is_curved = min(self._shape[-2:]), self._unit is not None
        self._profile = Profile(width, own.numel(), len(self._shape), is_curved)
        # A manifold with bounds gets no bases. Clipping a step at a bound is the right projection
        # only if the preconditioner is diagonal.
        rotates = len(self._shape) > 1 and not kernel.has_edges
        self._lengths = dict(eigenbases.sides_of(self._shape)) if rotates else {}

    def _matrices(self, own: Tensor) -> Tensor:
        """A view in which each filter of a convolution is one row, and a scalar is a vector."""
        if self._dimensions > 2 and not (self.kernel.ndim or self.path):
            return own.flatten(1 - self._dimensions)
        return own if self._dimensions else own.unsqueeze(-1)

    def new_state(self, like: Tensor) -> dict[str, Tensor]:
        """Its new state entries, apart from m and √v, which belong to the whole parameter."""
        shape, batch = (1,) * len(self._shape), self._shape[:-2]
        state = {name: like.real.new_zeros(shape) for name in StepSize._fields}
        for side, length in self._lengths.items():
            state[f"{side}_factor"] = like.new_zeros(*batch, length, length)
            state[f"{side}_basis"] = torch.diag_embed(like.new_ones(*batch, length))
        return {f"{name}_{self._index}": value for name, value in state.items()}

    def attach(self, state: Mapping[str, Tensor], rotates: bool) -> None:
        """Work on these state entries from now on. The bases are used only if `rotates` is set."""
        own = {
            key.rpartition("_")[0]: state[key] for key in state if key.endswith(f"_{self._index}")
        }
        self._size = StepSize(*(own[name] for name in StepSize._fields))
        self._sides = [
            eigenbases.Side(side == "left", own[f"{side}_factor"], own[f"{side}_basis"])
            for side in (self._lengths if rotates else ())
        ]

    def begin(self, points: Tensor) -> None:
        """Set σ and the first step size.

        In flat space, σ is at least the size of an entry in a usual random initialization.
        """
        x, size = follow(self.path, points), self._size.typical_entry
        if self._unit is not None:
            size.fill_(self._unit)
        else:
            norm = torch.linalg.vector_norm(self._matrices(x), dim=self._axes, keepdim=True)
            size.copy_(norm / math.sqrt(self._profile.entries))
            axes = self._shape[-2:]
            size.clamp_(min=math.prod(axes) ** (-0.5 / len(axes)))
        if self.kernel.has_edges:
            low, high = self.kernel.bounds(x)
            size.clamp_(max=(high - low).amax()).clamp_(min=torch.finfo(size.dtype).tiny)
        self._size.begin(self._matrices(x), self._profile)

    def move(self, points: Tensor, gradients: Tensor, means: Means, step: Step) -> None:
        """Change the points and the state in place."""
        x, sides = follow(self.path, points), self._sides
        momentum, root = (self._matrices(follow(self.path, mean)) for mean in means)
        coordinates = self.kernel.coordinates(x, follow(self.path, gradients))
        rotated = gradient = self._matrices(coordinates)
        for side in sides:
            rotated = side.into(rotated)
        typical, scale = self._update_variance(root, rotated, step.rate(step.betas[1]))

        if lessons := _lessons(step.number):
            # A schedule that shortens the steps must not be undone by a larger step size.
            weight = lessons * min(step.lr, 1.0) * step.counts
            cosine = self._cosine(x, rotated, momentum, scale, typical)
            self._size.adapt(cosine, self._matrices(x), self._profile, step.number, weight)
            for side in sides:
                side.learn(gradient / typical, (1 - FACTOR_DECAY**lessons) * step.counts)

        rate = step.rate(step.betas[0])
        rate = rate if isinstance(rate, float) else rate.to(momentum.dtype)
        momentum.lerp_(rotated, rate)
        if step.lr:
            size = self._size.step_size
            direction = momentum.lerp(rotated, rate).div_(scale).mul_(size)
            for side in sides:
                direction = side.out_of(direction)
            if step.lengths is not None:
                step.lengths.extend(map(torch.linalg.vector_norm, (gradient, direction)))
            if step.weight_decay:
                self._matrices(x).mul_((size * -step.lr * step.weight_decay).exp_())
            self.kernel.advance(x, direction.reshape_as(x), -step.lr)

        if sides and eigenbases.is_renewal(step.number):
            variance = (root / typical).square_()
            for side in sides:
                side.renew(momentum, variance)
            torch.mul(variance.sqrt_(), typical, out=root)

    def _update_variance(
        self, root: Tensor, gradient: Tensor, rate: float | Tensor
    ) -> tuple[Tensor, Tensor]:
        """Update √v, and return its mean and the divisor of the step."""
        size = gradient.abs() if gradient.is_complex() else gradient
        torch.hypot(root.mul_((1 - rate) ** 0.5), size * rate**0.5, out=root)
        typical = root.mean(self._axes, True).clamp_min_(torch.finfo(root.dtype).tiny / FLOOR)
        if self.kernel.has_edges and self.kernel.ndim:
            # The projection onto a simplex treats all entries alike, and so must the step.
            root = root.mean(-1, keepdim=True)
        return typical, torch.add(root, typical, alpha=FLOOR)

    def _cosine(
        self, x: Tensor, gradient: Tensor, momentum: Tensor, scale: Tensor, typical: Tensor
    ) -> Tensor:
        """The cosine between the gradient and the momentum, in the inner product Σ ab/√v.

        In that inner product its sign tells whether the loss still falls along the last step.
        """
        unit = (scale / typical).sqrt_().mul_(typical)
        gradient, momentum = gradient / unit, momentum / unit
        if self.kernel.has_edges:  # An entry that is held at a bound says nothing of the step size.
            gradient, momentum = (
                self._matrices(self.kernel.along_face(x, v.reshape_as(x)))
                for v in (gradient, momentum)
            )
        product = (gradient.conj() * momentum).real.sum(self._axes, True)
        for vector in (gradient, momentum):
            product /= torch.linalg.vector_norm(vector, dim=self._axes, keepdim=True)
        return product.nan_to_num_(0, 0, 0)


def _lessons(number: int) -> int:
    """How many steps this gradient stands for in learning the bases and the step size, or 0."""
    return 1 if number <= CLOSE_STEPS else LESSON_PERIOD * (number % LESSON_PERIOD == 0)
