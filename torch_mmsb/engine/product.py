"""All parameters as one point on one product manifold. Only floats leave this class."""

import math
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from ..arrays import ops
from ..arrays.ops import Array, Quiet, quiet, total
from .blocks import Block, make_blocks
from .buffers import Buffer, Gram, Pairs, add_grams
from .transports import TRANSPORTS, Transport


class Product(Quiet):
    """The accepted point x, its gradient g, the pairs (s, y), and a unit direction u.

    It lives for one `step`. Call `load`, `start`, then any number of `aim`, `move`, `slope` and
    `accept`, and at last `save`. The tensors that the closure left in `.grad` are the product's
    until the next `move`.
    """

    def __init__(self, parameters: list[Tensor], transport: str) -> None:
        super().__init__()
        self.parameters = parameters
        self.blocks, self._copies = make_blocks(parameters)
        self.eps = max((torch.finfo(p.dtype).eps for p in parameters), default=0.0)
        largest = min((torch.finfo(p.dtype).max for p in parameters), default=math.inf)
        self.longest_step = math.sqrt(largest) / 64  # Its square must not overflow.
        self.at_trial = False
        self.transport = TRANSPORTS[transport]
        self._buffers: list[Buffer] = []
        self._gram: Gram = []

    @quiet
    def off_manifold(self, ulps: float) -> set[Tensor]:
        """The parameters of every block that is farther than this from its manifold."""
        return {
            part.parameter
            for block in self.blocks
            if block.kernel.ndim or not block.kernel.ambient_metric
            if not block.kernel.violation(block.point()) <= ulps * _eps(block)
            for part in block.parts
        }

    def load(self, pairs: Pairs, capacity: int) -> None:
        groups = defaultdict(list)
        for block in self.blocks:
            values = block.parts[0].values
            groups[values.dtype, values.device].append(block)
        self._buffers = [Buffer(group, capacity) for group in groups.values()]
        for buffer in self._buffers:
            buffer.load(pairs)

    def save(self, capacity: int) -> Pairs:
        """Free the work arrays, and return the pairs as new tensors."""
        for buffer in self._buffers:
            buffer.close()
        pairs = {
            p: (p.new_empty((capacity, *p.shape)), p.new_empty((capacity, *p.shape)))
            for p in self.parameters
        }
        for buffer in self._buffers:
            buffer.save(pairs)
        return pairs

    @quiet
    def start(self, pairs: int) -> Gram:
        """Take the parameters and their gradients as the accepted point."""
        for buffer in self._buffers:
            buffer.open()
        self._read_point()
        return self._measure(pairs)

    def _read_point(self) -> None:
        for block in self.blocks:
            block.ops.copy(block.point(), block.x)
            block.kernel.gradient(block.x, block.gradient(), block.vectors[0, ...])

    @quiet
    def adopt_pairs(self, pairs: int) -> Gram:
        """Project pairs that may stem from another point onto the tangent space."""
        for block in self.blocks:
            for batch in block.batches(1, 1 + 2 * pairs):
                block.kernel.tangent(block.x, batch, batch)
        return self._measure(pairs)

    @quiet
    def aim(self, coefficients: list[float]) -> None:
        """Set u to this combination of g, s₁, y₁, …"""
        for buffer in self._buffers:
            buffer.combine(coefficients)

    @quiet
    def move(self, t: float) -> bool:
        """Put the parameters at R(x, t·u). False if that is no point of the manifold."""
        self.at_trial = True
        for block in self.blocks:
            if not block.retract(t):
                return False
        self._publish()
        return True

    def undo(self) -> None:
        """Put the parameters back at x, exactly."""
        if self.at_trial:
            for block in self.blocks:
                block.write(block.x)
            self._publish()
            self.at_trial = False

    def _publish(self) -> None:
        for parameter, copy in self._copies:
            parameter.copy_(copy)
        torch.autograd.graph.increment_version(self.parameters)  # NumPy's writes do not count.

    @quiet
    def slope(self) -> float:
        """⟨g, 𝒯(u)⟩ at the trial point."""
        if type(self.transport) is Transport:
            return total(map(Block.slope, self.blocks))
        slopes, squares = [], []
        for block in self.blocks:
            move, moved = block.trial(), block.scratch()
            self.transport.direction(block.kernel, move, moved)
            slopes.append(block.ops.dot(block.gradient(), moved))
            if self.transport.keeps_length:
                squares.append(block.kernel.gram(move.y, moved[None])[0, 0])
        return total(slopes) / (math.sqrt(abs(total(squares))) or 1.0)

    @quiet
    def accept(self, t: float, slot: int, pairs: int) -> Gram:
        """Make the trial whose slope was taken last the accepted point.

        Its pair goes into `slot` of the `pairs` now held.
        """
        self.at_trial = False
        transport, s, y = self.transport, 1 + 2 * slot, 2 + 2 * slot
        for block in self.blocks:
            kernel, move, vectors = block.kernel, block.trial(), block.vectors
            g, step, change = vectors[0, ...], vectors[s, ...], vectors[y, ...]
            if pairs > 1:
                for batch in block.batches(1, s) + block.batches(y + 1, 1 + 2 * pairs):
                    transport.vector(kernel, move, batch, batch)
            transport.advance(kernel, move, block.gradient(), g, step, change)
        if transport.keeps_length:
            self._restore_lengths(t, s, y, pairs)
        return self._measure(pairs)

    def _restore_lengths(self, t: float, s: int, y: int, pairs: int) -> None:
        """Give each moved vector its old length, then turn the moved gradient into y."""
        old = {i: row[i] for i, row in enumerate(self._gram)} | {s: t * t, y: self._gram[0][0]}
        new = self._measure(pairs)
        for buffer in self._buffers:
            for i in range(1, len(new)):
                buffer.vectors[i] *= math.sqrt(old[i] / new[i][i]) if new[i][i] > 0 else 1.0
            buffer.vectors[y] = buffer.vectors[0] - buffer.vectors[y]

    def _measure(self, pairs: int) -> Gram:
        """The inner products among g and so many pairs."""
        count = 1 + 2 * pairs
        gram = add_grams([buffer.gram(count, False) for buffer in self._buffers], count)
        if self.eps > 1e-10 and not all(1e-30 < row[i] < 1e36 for i, row in enumerate(gram)):
            gram = add_grams([buffer.gram(count, True) for buffer in self._buffers], count)
        self._gram = gram
        return gram

    @quiet
    def slope_at_rest(self) -> float:
        """⟨g, u⟩ for the gradient now in `.grad`, with the parameters at x."""
        slopes = []
        for block in self.blocks:
            both = torch.stack([torch.as_tensor(block.u)] * 2)
            vectors = block.ops.view(both)
            block.kernel.gradient(block.x, block.gradient(), vectors[0, ...])
            slopes.append(block.kernel.gram(block.x, vectors)[0, 1])
        return total(slopes)

    @quiet
    def isolate_steady_gradient(self, ratio: float) -> Gram:
        """Set s₁ to the entries of g that the trial changed by under `ratio` times their size."""
        for block in self.blocks:
            g, s, y = (block.vectors[row, ...] for row in range(3))
            block.kernel.gradient(block.point(), block.gradient(), y)
            for old, steady, new in _slabs(g, s, y):
                torch.mul(old, (new - old).abs() < ratio * old.abs(), out=steady)
            block.kernel.tangent(block.x, s, s)
        return self._measure(1)

    def leave_boundary(self) -> None:
        """Move points that lie at the edge of their manifold a little inside."""
        for block in self.blocks:
            block.write(block.kernel.interior(block.point()))
        self._publish()

    @quiet
    def extent(self) -> float:
        """The t at which the coordinates that u moves have changed by their own size."""
        overlap = total([_absolute_dot(block.x, block.u) for block in self.blocks])
        square = total([block.ops.dot(block.u, block.u) for block in self.blocks])
        return overlap / square if square > 0 else 0.0

    @quiet
    def slope_terms(self) -> float:
        """Σ|Gᵢuᵢ|: the size of the terms that cancel in a slope."""
        return total([_absolute_dot(block.gradient(), block.u) for block in self.blocks])


def _eps(block: Block) -> float:
    return torch.finfo(block.parts[0].values.dtype).eps


def _slabs(*operands: Array) -> Iterable[tuple[Tensor, ...]]:
    flat = (torch.as_tensor(operand).reshape(-1).split(ops.SLAB) for operand in operands)
    return zip(*flat, strict=True)


def _absolute_dot(a: Array, b: Array) -> Array:
    return sum((p * q).abs().sum() for p, q in _slabs(a, b))
