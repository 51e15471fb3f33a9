"""All parameters as one point on one product manifold."""

import math
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays.numbers import Gram
from ..arrays.ops import Array, Quiet, TorchOps, as_torch, quiet, read, total
from ..arrays.sizes import slab_for
from ..manifolds.kernel import everywhere, prefers_alternative
from .blocks import Block, Cut, make_blocks
from .buffers import Buffer, Vectors
from .flat import FlatView
from .transports import TRANSPORTS, Transport


class Product(Quiet):
    """The accepted point x, its gradient g, the last pair (s, y), and a unit direction u.

    In each `step`, call `load` and `start`, then `aim`, `move`, `slope` and `accept` any number of
    times, and finally `save`. The tensors that the closure left in `.grad` must not be changed
    until the next `move`, since the product may still read them.
    """

    is_collective = False  # Whether all ranks must take part in every call except `undo`.
    keeps_arrays = False  # Whether `save` leaves the work arrays for the next step.

    def __init__(
        self,
        parameters: list[Tensor],
        transport: str,
        maximize: bool = False,
        cut: Cut | None = None,
    ) -> None:
        """`cut` is what `make_blocks` returns for these parameters, if the caller has it."""
        super().__init__()
        # The blocks work on `_tensors`. Only in a sharded product are they not the parameters.
        self.parameters = self._tensors = parameters
        self.blocks, self._copies = cut or make_blocks(parameters, maximize)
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
        """Whether the product works on the parameters' own memory, and so sees changes to them."""
        return not self._copies

    def renew(self) -> None:
        """Get ready for another step."""
        for block in self.blocks:
            block.renew()
            block.kernel.note_optimized(self.parameters)
        self.can_change_metric = bool(self._changeable())

    def _changeable(self) -> list[Block]:
        """The blocks that have an alternative metric and do not use it yet."""
        return [block for block in self._curved if block.kernel.alternative()]

    def _total(self, terms: Any) -> Any:
        """Turn nested lists of sums over this process's entries into sums over all entries."""
        return terms

    def _note_addresses(self) -> None:
        self._viewed = [p for p in self._tensors if p not in self._copies]
        self._addresses = list(map(Tensor.data_ptr, self._viewed))

    def _follow_memory(self) -> None:
        """Work on a copy of any parameter whose memory the user's code has moved, as RNNs do."""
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
        """The parameters of each block that is over `ulps` rounding errors off its manifold."""
        return {
            part.parameter
            for block in self.blocks
            if block.kernel.ndim or block.curved or block.kernel.has_edges
            if not block.kernel.violation(block.point()) <= ulps * _eps(block)
            for part in block.parts
        }

    def load(self, steps: Vectors, changes: Vectors) -> None:
        """Load s and y. Each of their tensors has a leading axis of length 1."""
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
        """Return s and y as new tensors, and free the work arrays unless `keeps_arrays` is set."""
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
        """The vectors g, s and y, as three rows of `flat`."""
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
        """Read the point and the gradient again. The returned Gram matrix leaves out the pair."""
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
        """Project the pair, which may come from another point, onto the tangent space at x."""
        for block in self.blocks:
            block.project(block.vectors[1:])
        return self._measure(True)

    @quiet
    def aim(self, coefficients: list[float]) -> None:
        """Set u to this combination of g, s and y. The combination must have unit length."""
        for buffer in self._buffers:
            buffer.ops.combine(coefficients, buffer.vectors[: len(coefficients)], buffer.u)
        for block in self._curved:
            block.u = block.kernel.to_move(block.frame, block.direction)

    @quiet
    def aim_along(self, row: Array, releases: bool = False) -> tuple[float, float]:
        """Set u along the feasible part v of a row of `flat`. Returns ⟨g, v⟩ and ‖v‖."""
        self.flat.set_direction(row)
        for block in self.blocks:
            if block.kernel.ndim or block.curved or block.kernel.has_edges:
                block.confine(releases)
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
        """Move the parameters to R(x, t·u). Returns false if the result is off the manifold."""
        self._follow_memory()
        self.at_trial = True
        unread = []  # Flags on a device are read together, since each read waits for the device.
        for block in self.blocks:
            reached = block.retract(t)
            if isinstance(reached, Tensor) and not reached.is_cpu:
                unread.append(reached.all())
            elif not everywhere(reached):
                return False
        self._publish()
        return not unread or all(read(unread))

    def pull_inside(self) -> bool:
        """Move the trial just inside any edges that it has reached. Returns whether it moved."""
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
        torch.autograd.graph.increment_version(self._tensors)  # Autograd misses NumPy's writes.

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
        """The slope as it would be if no entry had stopped at an edge.

        It exceeds `slope` if the loss would fall by moving the stopped entries back inside.
        """
        terms = (
            block.ops.dot(block.gradient(), block.u) if block.kernel.has_edges else block.slope()
            for block in self.blocks
        )
        return self._total(total(terms))

    @quiet
    def accept(self, t: float) -> Gram:
        """Accept the last trial point at which `slope` was called."""
        self.at_trial = False
        for block in self.blocks:
            block.accept(self.transport)
        if self.transport.keeps_length:
            self._restore_lengths(t)
        return self._measure(True)

    def _restore_lengths(self, t: float) -> None:
        """Give each transported vector its old length, then compute y from the two gradients."""
        old, new = {1: t * t, 2: self._gram[0][0]}, self._measure(True)
        for buffer in self._buffers:
            for i, square in old.items():
                buffer.vectors[i] *= math.sqrt(square / new[i][i]) if new[i][i] > 0 else 1.0
            buffer.vectors[2] = buffer.vectors[0] - buffer.vectors[2]

    def _measure(self, paired: bool) -> Gram:
        """The Gram matrix of g, s and y if `paired`, and of g alone otherwise."""
        count = 3 if paired else 1
        gram = self._add_grams(count, widen=False)
        if self.eps > 1e-10 and not all(1e-30 < row[i] < 1e36 for i, row in enumerate(gram)):
            gram = self._add_grams(count, widen=True)
        self._gram = self._total(gram)
        return self._gram

    def _add_grams(self, count: int, widen: bool) -> Gram:
        grams = [buffer.gram(buffer.vectors[:count], widen).tolist() for buffer in self._buffers]
        return grams[0] if len(grams) == 1 else np.sum(grams, axis=0).tolist()

    def prefers_alternative(self) -> bool:
        """Whether the last trial suggests that the kernels should use their alternative metric."""
        terms = [
            block.kernel.compare_metrics(block.trial(), block.gradient(), block.vectors[0])
            for block in self._changeable()
        ]
        sums = (TorchOps.numbers(own.reshape(-1, own.shape[-1]).sum(0)) for own in terms)
        return bool(prefers_alternative(self._total(sum(sums, np.zeros(8)).tolist())))

    def use_alternative(self) -> None:
        """Switch to the alternative metric. A call of `load` or `restart` must follow."""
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
        """The step length at which the coordinates that u moves have changed by their own size."""
        directions = [(block, block.ambient_direction()) for block in self.blocks]
        overlap = total([_absolute_dot(block.x, u) for block, u in directions])
        square = total([block.ops.dot(u, u) for block, u in directions])
        overlap, square = self._total([overlap, square])
        return overlap / square if square > 0 else 0.0


def limits_of(parameters: list[Tensor]) -> tuple[float, float]:
    """The coarsest machine epsilon, and a limit on the step that keeps its square finite."""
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
    return reduce(torch.add, ((p * q).abs().sum() for p, q in _slabs(a, b)))
