"""The step of SOAP on one manifold. A parameter has one part for each factor of a product.

With G the gradient in orthonormal coordinates, seen as a matrix, and bases L and R for its axes:

    Ĝ = LᴴGR,    v ← β₂v + (1 − β₂)|Ĝ|²,    m ← β₁m + (1 − β₁)Ĝ,
    U = L·((β₁m + (1 − β₁)Ĝ)/√v)·Rᴴ,    x ← R(x, −ηU).

That is Vyas et al.'s SOAP with Nesterov's momentum, and `step_size` finds η. The momentum needs no
transport, since U is projected onto the tangent space. The state holds √v in place of v, so that no
unit of the loss makes a square overflow.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ..manifolds.kernel import Kernel
from ..manifolds.registry import Path, follow
from . import averaging, eigenbases
from .edits import Edits, witnesses_of
from .finite import Verdict
from .gradient_size import REVIEWED_STEPS, GradientSize, root_mean_square
from .step_size import SIZE_OF_ZEROS, Alarms, Evidence, StepSize, moving_entry

# The bases and the step size learn from each of the first CLOSE_STEPS gradients, and after that
# from one in every LESSON_PERIOD. The step size changes ever more slowly, so after SETTLED_STEPS it
# makes do with one in every LATE_PERIOD, which saves a fifth of a small model's step.
CLOSE_STEPS, LESSON_PERIOD, SETTLED_STEPS, LATE_PERIOD = 24, 3, 144, 9
FACTOR_DECAY = 0.99  # The decay rate, per step, of the running means of GGᴴ and GᴴG.


class Step(NamedTuple):
    """What all parts of a parameter share in one step."""

    number: int  # The number of the step, counted from 1.
    betas: tuple[float, float]
    lr: float  # It includes the decay toward `total_steps`.
    decay: float  # The ratio of `lr` to its highest value.
    weight_decay: float
    verdict: Verdict | None  # It is `None` if the gradients are known to be as usual.
    lengths: list[Tensor] | None  # If given, each part appends its gradient's and its step's norm.
    alarms: Alarms
    coverage: float = 1.0  # The share of the rows that a sparse gradient touches.

    @property
    def counts(self) -> float | Tensor:
        """1, or a tensor that is 0 if the gradient is to be ignored."""
        return 1.0 if self.verdict is None else self.verdict.counts

    @property
    def is_counted(self) -> bool:
        """Whether it adds to the count of steps. On a device, where we cannot tell, each does."""
        return self.verdict is None or not self.verdict.counts.is_cpu or bool(self.verdict.counts)

    def rate(self, beta: float) -> float | Tensor:
        """The weight of the newest term in a running mean with Adam's correction of its bias."""
        return (1 - beta) / (1 - beta**self.number) * self.counts


class Entrywise(NamedTuple):
    """The state that has the parameter's shape: m, √v, x₀ and the pending steps, if any."""

    momentum: Tensor
    root_variance: Tensor
    start: Tensor
    pending: Tensor | None = None

    @property
    def headings(self) -> list[Tensor]:
        """The memories of the direction, which mislead once the weights are elsewhere."""
        return [self.momentum] + ([] if self.pending is None else [self.pending])


class MovingPart:
    """The step of one part. Its methods take whole parameters, or stacks with a leading axis."""

    def __init__(self, index: int, kernel: Kernel, path: Path, shape: torch.Size) -> None:
        self.kernel, self.path, self._index = kernel, path, index
        self._hollow = torch.empty(shape, device="meta")
        own = follow(path, self._hollow)
        self.signature = kernel.family, own.shape, own.stride(), own.storage_offset()
        self._dimensions, self._unit = own.dim(), kernel.typical_entry(own.shape)
        self._shape, self._entries = self._matrices(own).shape, own.numel()
        self._axes = tuple(range(-len(self._shape), 0))
        # A manifold with bounds gets no bases. Clipping a step at a bound is the right projection
        # only if the preconditioner is diagonal.
        rotates = len(self._shape) > 1 and not kernel.has_edges
        self._lengths = dict(eigenbases.sides_of(self._shape)) if rotates else {}

    def _matrices(self, own: Tensor) -> Tensor:
        """A view in which each filter of a convolution is one row, and a scalar is a vector."""
        if self._dimensions > 2 and not (self.kernel.ndim or self.path):
            return own.flatten(1 - self._dimensions)
        return own if self._dimensions else own.unsqueeze(-1)

    def _view(self, whole: Tensor) -> Tensor:
        return self._matrices(follow(self.path, whole))

    def _rows(self, whole: Tensor) -> Tensor:
        """A view with all entries of each parameter along the last axis."""
        return whole.view(*whole.shape[: whole.dim() - self._hollow.dim()], -1)

    def _norm(self, matrices: Tensor) -> Tensor:
        return torch.linalg.vector_norm(matrices, dim=self._axes, keepdim=True)

    def new_state(self, like: Tensor) -> dict[str, Tensor]:
        """Its new state entries, apart from those that belong to the whole parameter."""
        shape, batch = (1,) * len(self._shape), self._shape[:-2]
        names = *StepSize._fields, *GradientSize._fields, *Edits._fields
        state = {name: like.real.new_zeros(shape) for name in names}
        state["witnesses"] = like.new_zeros(witnesses_of(self._rows(self._hollow)).shape)
        for side, length in self._lengths.items():
            state[f"{side}_factor"] = like.new_zeros(*batch, length, length)
            state[f"{side}_basis"] = torch.diag_embed(like.new_ones(*batch, length))
        return {f"{name}_{self._index}": value for name, value in state.items()}

    def attach(self, state: Mapping[str, Tensor], is_sparse: bool) -> None:
        """Work on these state entries from now on. A sparse table does not use its bases."""
        own = {
            key.rpartition("_")[0]: state[key] for key in state if key.endswith(f"_{self._index}")
        }
        self._size = StepSize(*(own[name] for name in StepSize._fields))
        self._gradient_size = GradientSize(*(own[name] for name in GradientSize._fields))
        self._edits = Edits(*(own[name] for name in Edits._fields))
        self._is_sparse, self._has_begun = is_sparse, False
        self._sides = [
            eigenbases.Side(side == "left", own[f"{side}_factor"], own[f"{side}_basis"])
            for side in (() if is_sparse else self._lengths)
        ]

    def begin(self, points: Tensor, state: Entrywise) -> None:
        """Begin to measure the step size of each tensor that is new, or has been replaced.

        It takes whole tensors, so a sparse table, whose steps visit a few rows, calls it only once.
        """
        x, start = self._view(points), self._view(state.start)
        distance = self._norm(x - start)
        if self._has_begun and x.is_cpu and torch.equal(distance, self._edits.distance):
            return
        flags = self._size.age == 0
        if not self._is_sparse:
            size, typical = self._size.step_size, self._size.typical_entry
            flags |= self._edits.notice(distance, self._rows(points), size, typical)
        if not x.is_cpu or flags.any():
            torch.where(flags, x, start, out=start)
            for heading in state.headings:
                self._view(heading).masked_fill_(flags & (self._size.age > 0), 0)
            self._size.begin(flags, self._typical_entry(follow(self.path, points)))
        self._has_begun = True

    def _typical_entry(self, x: Tensor) -> Tensor:
        """σ: the manifold's own scale, or in flat space the size of the entries."""
        if self._unit is not None:
            size = torch.full_like(self._size.typical_entry, self._unit)
        else:
            size = root_mean_square(self._matrices(x), self._axes)
            size.masked_fill_(size <= torch.finfo(size.dtype).tiny ** 0.25, SIZE_OF_ZEROS)
        if self.kernel.has_edges:
            low, high = self.kernel.bounds(x)
            size.clamp_(max=(high - low).amax()).clamp_(min=torch.finfo(size.dtype).tiny)
        return size

    def move(self, points: Tensor, gradients: Tensor, state: Entrywise, step: Step) -> None:
        """Change the points and the state in place."""
        x, start = follow(self.path, points), follow(self.path, state.start)
        momentum, root = self._view(state.momentum), self._view(state.root_variance)
        pending = None if state.pending is None else self._view(state.pending)
        gradient = self._matrices(self.kernel.coordinates(x, follow(self.path, gradients)))
        lessons = _lessons(
            step.number, LESSON_PERIOD if step.number <= SETTLED_STEPS else LATE_PERIOD
        )
        if lessons or not self._gradient_size.is_surely_usual(gradient, self._axes):
            gradient, size = self._clipped(gradient, momentum, root, step, lessons)
        step.alarms.usual_gradients.append(self._gradient_size.usual_gradient)
        self._update_bases(gradient, momentum, root, step)
        rotated = gradient
        for side in self._sides:
            rotated = side.into(rotated)
        scale = self._update_variance(root, rotated, step.rate(step.betas[1]))
        if step.verdict is not None:
            self._size.shorten(step.verdict.is_cured)
            for heading in state.headings:
                self._view(heading).mul_(1 - step.verdict.is_cured)
        if lessons:
            self._edits.forget(lessons * step.counts)
            evidence = Evidence(
                self._cosine(x, rotated, momentum, scale),
                *self._slope_and_way(x, start, gradient),
                self._gradient_size.strength(size),
                self._edits.are_habitual,
            )
            self._size.adapt(evidence, lessons * step.counts, step.lr, self._unit is not None)

        beta = step.betas[0]
        rate = step.rate(beta if pending is None else averaging.momentum_decay(beta, step.decay))
        rate = rate if isinstance(rate, float) else rate.to(momentum.dtype)
        momentum.lerp_(rotated, rate)
        if step.lr:
            direction = momentum.lerp(rotated, rate).div_(scale)
            for side in self._sides:
                direction = side.out_of(direction)
            if lessons:
                length, weight = moving_entry(direction, self._axes)[1], lessons * step.coverage
                self._size.path.addcmul_(length, length * step.counts, value=weight * step.lr**2)
            if step.lengths is not None:
                step.lengths.append(torch.linalg.vector_norm(gradient))
            self._advance(x, start, direction, pending, step)

    def brake(self, alarm: Tensor) -> None:
        self._size.brake(alarm.to(self._size.step_size))

    def remember(self, points: Tensor, state: Entrywise) -> None:
        """Note what the step leaves in the tensors, so that `begin` can tell the user's writes."""
        distance = self._norm(self._view(points) - self._view(state.start))
        self._edits.remember(distance, self._rows(points))

    def _advance(
        self, x: Tensor, start: Tensor, direction: Tensor, pending: Tensor | None, step: Step
    ) -> None:
        """Move x against the direction, which is overwritten."""
        size = self._size.step_size
        if pending is not None:
            averaging.spread(direction, pending, self._size.age, step.decay, step.counts)
        direction.mul_(size)
        if step.verdict is not None:
            way = self._matrices(self.kernel.way_from(start, x))
            back = step.verdict.way_back(way, size * step.lr)
            direction.mul_(step.counts).add_(back, alpha=1 / step.lr)
        if step.lengths is not None:
            step.lengths.append(torch.linalg.vector_norm(direction))
        if step.weight_decay:
            self._matrices(x).mul_((size * (-step.lr * step.weight_decay * step.counts)).exp_())
        self.kernel.advance(x, direction.reshape_as(x), -step.lr)

    def _clipped(
        self, gradient: Tensor, momentum: Tensor, root: Tensor, step: Step, lessons: int
    ) -> tuple[Tensor, Tensor]:
        """The gradient with any spike scaled down, and its root mean square before that."""
        if self._unit is not None:
            gradient = gradient.nan_to_num(0, 0, 0)  # Its projection can have overflowed.
        size = root_mean_square(gradient, self._axes)
        if step.number <= REVIEWED_STEPS:
            factor = self._gradient_size.review(size)
            momentum.mul_(factor)
            root.mul_(factor)
        peak = self._gradient_size.peak_gradient.clone()
        factor = self._gradient_size.learn(size, lessons, step.rate(step.betas[1]))
        step.alarms.raised.append(self._size.alarm(self._gradient_size.surge(size, peak), size))
        return gradient * factor, size

    def _update_bases(self, gradient: Tensor, momentum: Tensor, root: Tensor, step: Step) -> None:
        lessons = _lessons(step.number, LESSON_PERIOD)
        is_renewal = eigenbases.is_renewal(step.number)
        if not (self._sides and (lessons or is_renewal)):
            return
        unit = self._gradient_size.usual_gradient.clamp_min(torch.finfo(root.dtype).tiny)
        if lessons:
            scaled = gradient / unit
            for side in self._sides:
                side.learn(scaled, (1 - FACTOR_DECAY**lessons) * step.counts)
        if is_renewal:
            variance = (root / unit).square_()
            for side in self._sides:
                # The user's own projection, like a bound, needs a diagonal preconditioner. A factor
                # of zero gives the identity as its basis.
                side.factor.masked_fill_(self._edits.are_habitual, 0)
                side.renew(momentum, variance)
            torch.mul(variance.sqrt_(), unit, out=root)

    def _update_variance(self, root: Tensor, gradient: Tensor, rate: float | Tensor) -> Tensor:
        """Update √v, and return the divisor of the step."""
        size = gradient.abs() if gradient.is_complex() else gradient
        torch.hypot(root.mul_((1 - rate) ** 0.5), size * rate**0.5, out=root)
        if self.kernel.has_edges and self.kernel.ndim:
            # The projection onto a simplex treats all entries alike, and so must the step.
            root = root.mean(-1, keepdim=True)
        return self._gradient_size.floored(root)

    def _free(self, x: Tensor, matrices: Tensor) -> Tensor:
        """Drop the entries that are held at a bound, which say nothing of the step size."""
        if not self.kernel.has_edges:
            return matrices
        return self._matrices(self.kernel.along_face(x, matrices.reshape_as(x)))

    def _cosine(self, x: Tensor, gradient: Tensor, momentum: Tensor, scale: Tensor) -> Tensor:
        """The cosine between the gradient and the momentum, in the inner product Σ ab/√v.

        In that inner product its sign tells whether the loss still falls along the last step. The
        cosine of a few entries is mostly noise, so it is shrunk.
        """
        usual = self._gradient_size.usual_gradient
        unit = (scale / usual).sqrt_().mul_(usual)
        gradient, momentum = (self._free(x, vector / unit) for vector in (gradient, momentum))
        norms = self._norm(gradient), self._norm(momentum)
        product = momentum.mul_(gradient.conj()).real.sum(self._axes, True)
        product.div_(norms[0]).div_(norms[1])
        return product.nan_to_num_(0, 0, 0).div_(1 + 10 / math.sqrt(self._entries))

    def _slope_and_way(self, x: Tensor, start: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """The slope along the way from the start, and the typical size of that way's entries."""
        way = self._matrices(self.kernel.way_from(start, x))
        norm, entry = moving_entry(way, self._axes)
        slope = (self._free(x, gradient).conj() * way.div_(norm)).real.sum(self._axes, True)
        return slope.nan_to_num_(0, 0, 0), entry


def _lessons(number: int, period: int) -> int:
    """How many steps this gradient stands for in learning the bases and the step size, or 0."""
    return 1 if number <= CLOSE_STEPS else period * (number % period == 0)
