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
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from ..arrays.sizes import slab_for
from ..manifolds.kernel import Kernel
from ..manifolds.registry import Path, follow
from ..optim.pending import spread
from . import eigenbases, leading
from .blocks import Block, Sums, moving_entry, over_blocks
from .edits import Edits, witnesses_of
from .finite import Verdict
from .gradient_size import REVIEWED_STEPS, GradientSize
from .step_size import SIZE_OF_ZEROS, Alarms, Evidence, StepSize

# The bases and the step size learn from each of the first CLOSE_STEPS gradients, and after that
# from one in every LESSON_PERIOD. The step size changes ever more slowly, so after SETTLED_STEPS it
# makes do with one in every LATE_PERIOD, which saves a fifth of a small model's step.
CLOSE_STEPS, LESSON_PERIOD, SETTLED_STEPS, LATE_PERIOD = 24, 3, 144, 9
# The steps after which `spread` holds back half of a direction. If that comes sooner, the step size
# is measured with a delay, and the tuning models of `benchmarks.loops` end higher.
HALF_LIFE = 30
CONTIGUOUS = torch.contiguous_format
FACTOR_DECAY = 0.99  # The decay rate, per step, of the running means of GGᴴ and GᴴG.


class Step(NamedTuple):
    """What all parts of a parameter share in one step."""

    number: int  # The number of the step, counted from 1.
    betas: tuple[float, float]
    lr: float  # It includes the decay toward `total_steps`.
    decay: float  # The ratio of `lr` to its highest value.
    weight_decay: float
    maximize: bool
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
        self.kernel, self.path, self.index = kernel, path, index
        self._hollow = torch.empty(shape, device="meta")
        own = follow(path, self._hollow)
        self.signature = kernel.family, own.shape, own.stride(), own.storage_offset()
        self._dimensions, self._unit = own.dim(), kernel.typical_entry(own.shape)
        self._shape, self._entries = self._matrices(own).shape, own.numel()
        self._sums = Sums(len(self._shape))
        # A manifold with bounds gets no bases. Clipping a step at a bound is the right projection
        # only if the preconditioner is diagonal.
        rotates = len(self._shape) > 1 and not kernel.has_edges
        self._lengths = dict(eigenbases.sides_of(self._shape)) if rotates else {}
        self._widths = dict(leading.sides_of(self._shape)) if rotates else {}
        has_free_rows = own.dim() > kernel.ndim and kernel.restricted(-own.dim(), 0, 1) is kernel
        mixes_rows = "left" in self._lengths or (len(self._shape) > 2 and bool(self._lengths))
        self._is_divisible = has_free_rows and not mixes_rows

    def _matrices(self, own: Tensor) -> Tensor:
        """A view in which each filter of a convolution is one row, and a scalar is a vector."""
        if self._dimensions > 2 and not (self.kernel.ndim or self.path):
            return own.flatten(1 - self._dimensions)
        return own if self._dimensions else own.unsqueeze(-1)

    def view(self, whole: Tensor) -> Tensor:
        return self._matrices(follow(self.path, whole))

    def _rows(self, whole: Tensor) -> Tensor:
        """A view with all entries of each parameter along the last axis."""
        return whole.view(*whole.shape[: whole.dim() - self._hollow.dim()], -1)

    def _pieces(self, whole: Block) -> list[Block]:
        axis, entries = whole.x.dim() - self._dimensions, whole.x.numel()
        if entries <= (slab := slab_for(whole.x)) or not self._is_divisible:
            return [whole]
        return whole.split(max(1, slab * whole.x.shape[axis] // entries), axis)

    def new_state(self, like: Tensor) -> dict[str, Tensor]:
        """Its new state entries, apart from those that belong to the whole parameter."""
        shape, batch = (1,) * len(self._shape), self._shape[:-2]
        names = *StepSize._fields, *GradientSize._fields, *Edits._fields
        state = {name: like.real.new_zeros(shape) for name in names}
        state["witnesses"] = like.new_zeros(witnesses_of(self._rows(self._hollow)).shape)
        for side, length in self._lengths.items():
            state[f"{side}_factor"] = like.new_zeros(*batch, length, length)
            state[f"{side}_basis"] = torch.diag_embed(like.new_ones(*batch, length))
        for side, length in self._widths.items():
            state[f"{side}_directions"] = leading.first_directions(like, batch, length)
            state[f"{side}_strengths"] = like.real.new_zeros(*batch, 1, leading.COUNT)
        return {f"{name}_{self.index}": value for name, value in state.items()}

    def attach(self, state: Mapping[str, Tensor], is_sparse: bool) -> None:
        """Work on these state entries from now on. A sparse table does not use its bases."""
        own = {
            key.rpartition("_")[0]: state[key] for key in state if key.endswith(f"_{self.index}")
        }
        self._size = StepSize(*(own[name] for name in StepSize._fields))
        self._gradient_size = GradientSize(*(own[name] for name in GradientSize._fields))
        self._edits = Edits(*(own[name] for name in Edits._fields))
        self._is_sparse, self._has_begun = is_sparse, False
        self._sides = [
            eigenbases.Side(side == "left", own[f"{side}_factor"], own[f"{side}_basis"])
            for side in (() if is_sparse else self._lengths)
        ]
        self._leading = [
            leading.Leading(side == "left", own[f"{side}_directions"], own[f"{side}_strengths"])
            for side in (() if is_sparse else self._widths)
        ]

    def begin(self, points: Tensor, state: Entrywise, number: int) -> None:
        """Begin to measure the step size of each tensor that is new, or has been replaced.

        It takes whole tensors, so a sparse table, whose steps visit a few rows, calls it only once.
        """
        entries, is_lesson = self._rows(points), _size_lessons(number) and not self._is_sparse
        if is_lesson:
            self._edits.note_checksum(self._distance(points, state), self._size.step_size)
        if self._has_begun and points.is_cpu and self._edits.seem_absent(entries):
            return
        flags = self._size.age == 0
        if not self._is_sparse:
            flags |= self._edits.have_replaced(
                entries, self._size.step_size, self._size.typical_entry
            )
        if not points.is_cpu or flags.any():
            start = self.view(state.start)
            torch.where(flags, self.view(points), start, out=start)
            for heading in state.headings:
                self.view(heading).masked_fill_(flags & (self._size.age > 0), 0)
            self._size.begin(flags, self._typical_entry(follow(self.path, points)))
        self._has_begun = True

    def remember(self, points: Tensor, state: Entrywise, number: int) -> None:
        """Note what the step leaves in the tensors, so that `begin` can tell the user's writes."""
        if _size_lessons(number + 1):
            self._edits.distance.copy_(self._distance(points, state))
        self._edits.remember(self._rows(points))

    def _distance(self, points: Tensor, state: Entrywise) -> Tensor:
        whole = self._block(points, points, state, self.view(state.momentum))  # It is only read.
        ways = (self._matrices(block.x - block.start) for block in self._pieces(whole))
        return over_blocks([self._sums.dot(way, way) for way in ways]).sqrt_()

    def _typical_entry(self, x: Tensor) -> Tensor:
        """σ: the manifold's own scale, or in flat space the size of the entries."""
        if self._unit is not None:
            size = torch.full_like(self._size.typical_entry, self._unit)
        else:
            size = self._sums.root_mean_square([self._matrices(x)], self._entries)
            size.masked_fill_(size <= torch.finfo(size.dtype).tiny ** 0.25, SIZE_OF_ZEROS)
        if self.kernel.has_edges:
            low, high = self.kernel.bounds(x)
            size.clamp_(max=(high - low).amax()).clamp_(min=torch.finfo(size.dtype).tiny)
        return size

    def _block(self, points: Tensor, gradients: Tensor, state: Entrywise, work: Tensor) -> Block:
        x, start, euclidean = (follow(self.path, own) for own in (points, state.start, gradients))
        means = self.view(state.momentum), self.view(state.root_variance)
        pending = None if state.pending is None else self.view(state.pending)
        return Block(x, start, euclidean, *means, pending, work)

    def move(self, points: Tensor, gradients: Tensor, state: Entrywise, step: Step) -> None:
        """Change the points and the state in place. Only one temporary has their whole size."""
        work = torch.empty_like(self.view(state.momentum), memory_format=CONTIGUOUS)
        whole = self._block(points, gradients, state, work)
        blocks, lessons = self._pieces(whole), _size_lessons(step.number)
        coordinates = [self._coordinates(block, step, len(blocks) > 1) for block in blocks]
        size = self._sums.root_mean_square(coordinates, self._entries_of(whole.x))
        factor = None
        if lessons or not self._gradient_size.is_surely_usual(size):
            factor = self._clipping(size, whole, step, lessons)
        if step.maximize:
            factor = -size.new_ones(()) if factor is None else -factor
        step.alarms.usual_gradients.append(self._gradient_size.usual_gradient)
        self._update_bases(blocks, coordinates, factor, step)
        if step.verdict is not None:
            self._size.shorten(step.verdict.is_cured)
            for heading in state.headings:
                self.view(heading).mul_(1 - step.verdict.is_cured)
        found = [
            self._direction(block, own if factor is None else own * factor, step, lessons)
            for block, own in zip(blocks, coordinates, strict=True)
        ]
        if lessons:
            self._adapt(
                over_blocks([sums for sums in found if sums is not None]), size, step, lessons
            )
        if step.lr:
            if step.lengths is not None:
                norm = torch.linalg.vector_norm(size if factor is None else size * factor)
                step.lengths.append(norm.mul_(self._entries_of(whole.x) ** 0.5))
            self._advance(whole, blocks, step, lessons)

    def _entries_of(self, x: Tensor) -> int:
        """Those of one tensor of a stack, or of the rows that a sparse gradient touches."""
        return x.numel() if self._is_sparse else self._entries

    def _coordinates(self, block: Block, step: Step, is_cut: bool) -> Tensor:
        """Those of the gradient. In flat space they are the user's own tensor."""
        euclidean = block.euclidean
        if step.verdict is not None:
            euclidean = torch.where(step.verdict.counts > 0, euclidean, 0)
        own = self.kernel.coordinates(block.x, euclidean)
        if own is block.euclidean:
            return self._matrices(own)
        own = self._matrices(own)
        if is_cut or step.verdict is not None:
            return torch.nan_to_num(own, 0, 0, 0, out=block.work)
        return own.nan_to_num_(0, 0, 0)  # A projection can have overflowed.

    def _clipping(self, size: Tensor, whole: Block, step: Step, lessons: int) -> Tensor | None:
        """The factor that scales a spike down, or `None` if it is known to be 1."""
        if step.number <= REVIEWED_STEPS:
            factor = self._gradient_size.review(size)
            whole.momentum.mul_(factor)
            whole.root.mul_(factor)
        peak = self._gradient_size.peak_gradient.clone()
        factor = self._gradient_size.learn(size, lessons, step.rate(step.betas[1]))
        step.alarms.raised.append(self._size.alarm(self._gradient_size.surge(size, peak), size))
        return None if factor.is_cpu and factor.min() == 1 else factor

    def _update_bases(
        self, blocks: list[Block], coordinates: list[Tensor], factor: Tensor | None, step: Step
    ) -> None:
        lessons = _lessons(step.number, LESSON_PERIOD)
        is_renewal = eigenbases.is_renewal(step.number)
        if not (self._sides and (lessons or is_renewal)):
            return
        usual = self._gradient_size.usual_gradient
        unit = usual.clamp_min(torch.finfo(usual.dtype).tiny)
        rate = (1 - FACTOR_DECAY**lessons) * step.counts
        for number, own in enumerate(coordinates if lessons else ()):
            scaled = (own if factor is None else own * factor) / unit
            for side in self._sides:
                side.learn(scaled, rate, forgets=not number)
        for side in self._sides if is_renewal else ():
            # The user's own projection, like a bound, needs a diagonal preconditioner. A factor of
            # zero gives the identity as its basis.
            side.factor.masked_fill_(self._edits.are_habitual, 0)
            side.renew([(block.momentum, block.root) for block in blocks], unit)

    def _direction(self, block: Block, gradient: Tensor, step: Step, lessons: int) -> Tensor | None:
        """Update m and √v, and put U into `block.work`. A lesson returns the sums for `_adapt`."""
        rotated = gradient
        for side in self._sides:
            rotated = side.into(rotated)
        scale = self._update_variance(block.root, rotated, step.rate(step.betas[1]))
        sums = self._evidence(block, gradient, rotated, scale) if lessons else None
        beta = step.betas[0]
        if block.pending is not None:  # The pending directions are a momentum too.
            beta **= 1 + step.decay
        rate = step.rate(beta)
        rate = rate if isinstance(rate, float) else rate.to(block.momentum.dtype)
        block.momentum.lerp_(rotated, rate)
        out = rotated if self._sides else block.work
        direction = torch.lerp(block.momentum, rotated, rate, out=out).div_(scale)
        for side in self._sides:
            direction = side.out_of(direction, block.work if side is self._sides[-1] else None)
        return sums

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

    def _evidence(self, block: Block, gradient: Tensor, rotated: Tensor, scale: Tensor) -> Tensor:
        """The inner products Σ ab/√v of gradient and momentum, the slope along the way, its sizes.

        In that inner product, the sign of the first tells whether the loss still falls along the
        last step.
        """
        x, dot, weights = block.x, self._sums.dot, scale.rsqrt()
        g, m = (self._free(x, vector * weights) for vector in (rotated, block.momentum))
        way = self._matrices(self.kernel.way_from(block.start, x))
        products = dot(g, m), dot(g, g), dot(m, m), dot(self._free(x, gradient), way)
        return torch.cat([torch.stack(products), self._sums.sizes(way)])

    def _adapt(self, sums: Tensor, size: Tensor, step: Step, lessons: int) -> None:
        """The cosine of a few entries is mostly noise, so it is shrunk."""
        roots = sums.sqrt()
        cosine = (sums[0] / roots[1] / roots[2]).nan_to_num_(0, 0, 0)
        evidence = Evidence(
            cosine.div_(1 + 10 / math.sqrt(self._entries)),
            (sums[3] / roots[4]).nan_to_num_(0, 0, 0),
            moving_entry(sums[4:]),
            self._gradient_size.strength(size),
            self._edits.are_habitual,
        )
        self._size.adapt(evidence, lessons * step.counts, step.lr, self._unit is not None)

    def _advance(self, whole: Block, blocks: list[Block], step: Step, lessons: int) -> None:
        """Move the points against the direction, which is overwritten."""
        gain = self._whiten(whole.work, step) if self._leading else None
        sizes, norms, size = [], [], self._size.step_size
        for block in blocks:
            direction = block.work if gain is None else block.work.mul_(gain)
            if lessons:
                sizes.append(self._sums.sizes(direction))
            if block.pending is not None:
                spread(direction, block.pending, self._size.age, HALF_LIFE, step.decay, step.counts)
            direction.mul_(size)
            if step.verdict is not None:
                way = self._matrices(self.kernel.way_from(block.start, block.x))
                back = step.verdict.way_back(way, size * step.lr)
                direction.mul_(step.counts).add_(back, alpha=1 / step.lr)
            if step.lengths is not None:
                norms.append(torch.linalg.vector_norm(direction))
            self._retract(block.x, direction, step)
        if lessons:
            length, weight = moving_entry(over_blocks(sizes)), lessons * step.coverage
            self._size.path.addcmul_(length, length * step.counts, value=weight * step.lr**2)
        if step.lengths is not None:
            step.lengths.append(reduce(torch.hypot, norms))

    def _whiten(self, direction: Tensor, step: Step) -> Tensor:
        """Whiten the direction in place, and return the factor that restores its length."""
        lessons, before = _lessons(step.number, LESSON_PERIOD), self._sums.dot(direction, direction)
        for side in self._leading:
            side.whiten(
                direction, lessons * step.counts if lessons else None, self._edits.are_habitual
            )
        return before.div_(self._sums.dot(direction, direction)).sqrt_().nan_to_num_(1, 1)

    def _retract(self, x: Tensor, direction: Tensor, step: Step) -> None:
        """A retraction takes several operations, so it works on a copy that Ctrl-C may discard."""
        verdict, is_flat = step.verdict, self.kernel.compiled_form == "flat"
        y = x if is_flat and verdict is None else x.clone()
        if step.weight_decay:
            decay = -step.lr * step.weight_decay * step.counts
            self._matrices(y).mul_((self._size.step_size * decay).exp_())
        self.kernel.advance(y, direction.reshape_as(y), -step.lr)
        if verdict is not None:
            torch.where(verdict.counts + verdict.retreat != 0, y, x, out=x)
        elif y is not x:
            x.copy_(y)

    def brake(self, alarm: Tensor) -> None:
        self._size.brake(alarm.to(self._size.step_size))


def _size_lessons(number: int) -> int:
    return _lessons(number, LESSON_PERIOD if number <= SETTLED_STEPS else LATE_PERIOD)


def _lessons(number: int, period: int) -> int:
    """How many steps this gradient stands for in learning the bases and the step size, or 0."""
    return 1 if number <= CLOSE_STEPS else period * (number % period == 0)
