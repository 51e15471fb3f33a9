"""All parameters as one point on one product manifold. Only floats leave this class."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Gram
from ..arrays.ops import Array, Quiet, TorchOps, as_torch, quiet, read, total
from ..arrays.sizes import slab_for
from ..manifolds.kernel import everywhere, prefers_alternative
from .blocks import Block, make_blocks
from .buffers import Buffer, Vectors
from .flat import FlatView
from .transports import TRANSPORTS, Transport


class Product(Quiet):
    """The accepted point x, its gradient g, the last pair (s, y), and a unit direction u.

    In each `step`, call `load`, `start`, then any number of `aim`, `move`, `slope` and
    `accept`, and at last `save`. The tensors that the closure left in `.grad` are the product's
    until the next `move`.
    """

    is_collective = False  # Whether other ranks take part in every call but `undo`.
    keeps_arrays = False  # Whether `save` leaves the work arrays for the next step.

    def __init__(self, parameters: list[Tensor], transport: str, maximize: bool = False) -> None:
        super().__init__()
        self.parameters = self._tensors = parameters  # The second are those of the blocks.
        self.blocks, self._copies = make_blocks(parameters, maximize)
        for block in self.blocks:
            block.kernel.note_optimized(parameters)
        self.eps, self.longest_step = limits_of(parameters)
        self.has_edges = any(block.kernel.has_edges for block in self.blocks)
        self.at_trial = False
        self.transport = TRANSPORTS[transport]
        self._curved = [block for block in self.blocks if block.curved]
        self.can_change_metric = bool(self._changeable())
        self._buffers: list[Buffer] = []
        self._gram: Gram = []
        self._note_addresses()

    @property
    def is_reusable(self) -> bool:
        """Whether it works on the parameters' own memory, and so sees any change of them."""
        return not self._copies

    def renew(self) -> None:
        """Get ready for another step."""
        for block in self.blocks:
            block.renew()
            block.kernel.note_optimized(self.parameters)
        self.can_change_metric = bool(self._changeable())

    def _changeable(self) -> list[Block]:
        """Those that have an alternative metric, and are not in it yet."""
        return [block for block in self._curved if block.kernel.alternative()]

    def _total(self, terms: Any) -> Any:
        """Sums over all the entries, from nested lists of the sums over those of this process."""
        return terms

    def _note_addresses(self) -> None:
        self._viewed = [p for p in self._tensors if p not in self._copies]
        self._addresses = list(map(Tensor.data_ptr, self._viewed))

    def _follow_memory(self) -> None:
        """A user's code may have moved a parameter, as an RNN does. Work on a copy of it then."""
        if self._addresses != list(map(Tensor.data_ptr, self._viewed)):
            moved = zip(self._viewed, self._addresses, strict=True)
            form = torch.contiguous_format
            self._rebind(
                {p: p.detach().clone(memory_format=form) for p, a in moved if p.data_ptr() != a}
            )

    def _rebind(self, copies: dict[Tensor, Tensor]) -> None:
        self._copies |= copies
        self._note_addresses()
        for block in self.blocks:
            block.bind(copies)

    @quiet
    def off_manifold(self, ulps: float) -> set[Tensor]:
        """The parameters of every block that is farther than this from its manifold."""
        return {
            part.parameter
            for block in self.blocks
            if block.kernel.ndim or block.curved or block.kernel.has_edges
            if not block.kernel.violation(block.point()) <= ulps * _eps(block)
            for part in block.parts
        }

    def load(self, steps: Vectors, changes: Vectors) -> None:
        """Take in s and y, each with a leading axis of one."""
        if not self._buffers:
            groups = defaultdict(list)
            for block in self.blocks:
                values = block.parts[0].values
                groups[values.dtype, values.device].append(block)
            self._buffers = [Buffer(group) for group in groups.values()]
        for buffer in self._buffers:
            buffer.read_point()
            buffer.load_pair(steps, changes)

    def save(self) -> tuple[Vectors, Vectors]:
        """Free the work arrays, and return s and y as new tensors."""
        for buffer in () if self.keeps_arrays else self._buffers:
            buffer.close()
        steps, changes = ({p: p.new_empty((1, *p.shape)) for p in self._tensors} for _ in "sy")
        for buffer in self._buffers:
            buffer.save_pair(steps, changes)
        return steps, changes

    @cached_property
    def flat(self) -> FlatView:
        return FlatView(self._buffers, self.parameters)

    def rows(self) -> Array:
        """g, s and y, in the form of `flat`."""
        return self.flat.rows()

    @quiet
    def start(self, paired: bool) -> Gram:
        """Take the parameters and their gradients as the accepted point."""
        for buffer in self._buffers:
            buffer.open()
        self._read_point()
        return self._measure(paired)

    @quiet
    def restart(self) -> Gram:
        """Read the gradient anew, and leave the pair out."""
        for buffer in self._buffers:
            buffer.read_point()
        self._read_point()
        return self._measure(False)

    def _read_point(self) -> None:
        for block in self.blocks:
            block.ops.copy(block.point(), block.x)
            block.read_gradient(block.vectors[0, ...])

    @quiet
    def adopt_pair(self) -> Gram:
        """Project a pair that may stem from another point onto the tangent space."""
        for block in self.blocks:
            block.project(block.vectors[1:])
        return self._measure(True)

    @quiet
    def aim(self, coefficients: list[float]) -> None:
        """Set u to this combination of g, s and y, which has unit length."""
        for buffer in self._buffers:
            buffer.ops.combine(coefficients, buffer.vectors[: len(coefficients)], buffer.u)
        for block in self._curved:
            block.u = block.kernel.to_move(block.frame, block.direction)

    @quiet
    def aim_along(self, row: Array) -> tuple[float, float]:
        """Set u along the projection v of a row of `flat`. Returns ⟨g, v⟩ and ‖v‖."""
        self.flat.set_direction(row)
        for block in self.blocks:
            if block.kernel.ndim or block.curved or block.kernel.has_edges:
                block.confine()
        slope = square = 0.0
        for buffer in self._buffers:
            own = buffer.slope_and_square()
            slope, square = slope + own[0], square + own[1]
        slope, square = self._total([slope, square])
        norm = math.sqrt(abs(square))
        for buffer in self._buffers if 0 < norm < math.inf else ():
            buffer.u /= norm
        for block in self._curved:
            block.u = block.kernel.to_move(block.frame, block.direction)
        return slope, norm

    @quiet
    def move(self, t: float) -> bool:
        """Put the parameters at R(x, t·u). False if that is no point of the manifold."""
        self._follow_memory()
        self.at_trial = True
        unread = []  # The flags on a device are read together, since each read is a wait.
        for block in self.blocks:
            reached = block.retract(t)
            if isinstance(reached, Tensor) and not reached.is_cpu:
                unread.append(reached.all())
            elif not everywhere(reached):
                return False
        self._publish()
        return not unread or all(read(unread))

    def pull_inside(self) -> bool:
        """Take the trial just off the edges that it has reached. False if there are none."""
        pulled = False
        for block in (block for block in self.blocks if block.kernel.has_edges):
            move = block.trial()
            if block.kernel.pull_inside(move):
                block.write(move.y)
                pulled = True
        self._publish()
        return pulled

    def undo(self) -> None:
        """Put the parameters back at x, exactly."""
        if self.at_trial:
            self._follow_memory()
            for block in self.blocks:
                block.write(block.x)
            self._publish()
            self.at_trial = False

    def _publish(self) -> None:
        for parameter, copy in self._copies.items():
            parameter.detach().copy_(copy)
        torch.autograd.graph.increment_version(self._tensors)  # NumPy's writes do not count.

    @quiet
    def slope(self) -> float:
        """⟨g, 𝒯(u)⟩ at the trial point."""
        self._follow_memory()
        if type(self.transport) is Transport:
            return self._total(total(map(Block.slope, self.blocks)))
        slopes, squares = [], []
        for block in self.blocks:
            move, moved = block.trial(), block.scratch()
            self.transport.direction(block.kernel, move, moved)
            slopes.append(block.ops.dot(block.kernel.covector(move, block.gradient()), moved))
            if self.transport.keeps_length:
                squares.append(block.kernel.gram(move.y, moved[None])[0, 0])
        slope, square = self._total([total(slopes), total(squares)])
        return slope / (math.sqrt(abs(square)) or 1.0)

    @quiet
    def unclamped_slope(self) -> float:
        """`slope` as if no entry had stopped at an edge, which is greater if those pull back."""
        terms = (
            block.ops.dot(block.gradient(), block.u) if block.kernel.has_edges else block.slope()
            for block in self.blocks
        )
        return self._total(total(terms))

    @quiet
    def accept(self, t: float) -> Gram:
        """Make the trial whose slope was taken last the accepted point."""
        self.at_trial = False
        for block in self.blocks:
            block.accept(self.transport)
        if self.transport.keeps_length:
            self._restore_lengths(t)
        return self._measure(True)

    def _restore_lengths(self, t: float) -> None:
        """Give each moved vector its old length, then turn the moved gradient into y."""
        old, new = {1: t * t, 2: self._gram[0][0]}, self._measure(True)
        for buffer in self._buffers:
            for i, square in old.items():
                buffer.vectors[i] *= math.sqrt(square / new[i][i]) if new[i][i] > 0 else 1.0
            buffer.vectors[2] = buffer.vectors[0] - buffer.vectors[2]

    def _measure(self, paired: bool) -> Gram:
        """The inner products among g and, if there is one, the pair."""
        count = 3 if paired else 1
        gram = self._add_grams(count, widen=False)
        if self.eps > 1e-10 and not all(1e-30 < row[i] < 1e36 for i, row in enumerate(gram)):
            gram = self._add_grams(count, widen=True)
        self._gram = self._total(gram)
        return self._gram

    def _add_grams(self, count: int, widen: bool) -> Gram:
        grams = [buffer.gram(buffer.vectors[:count], widen).tolist() for buffer in self._buffers]
        return grams[0] if len(grams) == 1 else sum(grams, np.zeros((count, count))).tolist()

    def prefers_alternative(self) -> bool:
        """Whether the trial speaks for the second metric of the kernels that have one."""
        terms = [
            block.kernel.compare_metrics(block.trial(), block.gradient(), block.vectors[0])
            for block in self._changeable()
        ]
        sums = (TorchOps.numbers(own.reshape(-1, own.shape[-1]).sum(0)) for own in terms)
        return bool(prefers_alternative(self._total(sum(sums, np.zeros(8)).tolist())))

    def use_alternative(self) -> None:
        """Change the metric. `load` or `restart` must follow."""
        for block in self._changeable():
            block.kernel = block.kernel.alternative() or block.kernel
        self.can_change_metric = False

    def leave_boundary(self) -> None:
        """Move points that lie at the edge of their manifold a little inside."""
        for block in self.blocks:
            block.write(block.kernel.interior(block.point()))
        self._publish()

    @quiet
    def extent(self) -> float:
        """The t at which the coordinates that u moves have changed by their own size."""
        directions = [(block, block.ambient_direction()) for block in self.blocks]
        overlap = total([_absolute_dot(block.x, u) for block, u in directions])
        square = total([block.ops.dot(u, u) for block, u in directions])
        overlap, square = self._total([overlap, square])
        return overlap / square if square > 0 else 0.0

    @quiet
    def slope_terms(self) -> float:
        """Σ|Gᵢuᵢ|: the size of the terms that cancel in a slope."""
        terms = [_absolute_dot(b.gradient(), b.ambient_direction()) for b in self.blocks]
        return self._total(total(terms))


def limits_of(parameters: list[Tensor]) -> tuple[float, float]:
    """The coarsest precision, and the longest step, whose square must not overflow."""
    eps = max((torch.finfo(p.dtype).eps for p in parameters), default=0.0)
    largest = min((torch.finfo(p.dtype).max for p in parameters), default=math.inf)
    return eps, math.sqrt(largest) / 64


def _eps(block: Block) -> float:
    return torch.finfo(block.parts[0].values.dtype).eps


def _slabs(*operands: Array) -> Iterable[tuple[Tensor, ...]]:
    flat = (as_torch(operand).reshape(-1).split(slab_for(operand)) for operand in operands)
    return zip(*flat, strict=True)


def _absolute_dot(a: Array, b: Array) -> Array:
    if isinstance(a, np.ndarray):
        return float(abs(a * b).sum())
    return sum((p * q).abs().sum() for p, q in _slabs(a, b))
