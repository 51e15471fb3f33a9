"""All parameters as one point on one product manifold. Only floats leave this class."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextvars import copy_context
from functools import wraps
from typing import Any, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from . import arrays
from .arrays import Array
from .blocks import Block, make_blocks
from .buffers import Buffer, Gram, Pairs, make_buffer
from .transports import TRANSPORTS, Differentiated

Method = TypeVar("Method", bound=Callable[..., Any])


def _quiet(method: Method) -> Method:
    """Overflow at a trial point is an outcome for the line search, and no cause for a warning.

    A prepared context costs a fraction of entering `np.errstate` at every call.
    """
    return cast(Method, wraps(method)(lambda self, *args: self._context.run(method, self, *args)))


class Product:
    """The accepted point x, its gradient g, the pairs (s, y), and a unit direction u.

    It lives for one `step`. Call `load`, `start`, then any number of `aim`, `move`, `slope` and
    `accept`, and at last `save`.
    """

    def __init__(self, parameters: list[Tensor], transport: str) -> None:
        self.parameters = parameters
        self.blocks, self._copies = make_blocks(parameters)
        self.eps = max((torch.finfo(p.dtype).eps for p in parameters), default=0.0)
        largest = min((torch.finfo(p.dtype).max for p in parameters), default=math.inf)
        self.longest_step = math.sqrt(largest) / 64  # Its square must not overflow.
        self.at_trial = False
        self._transport = TRANSPORTS[transport]
        self._buffers: list[Buffer] = []
        self._gram: Gram = []
        self._context = copy_context()
        self._context.run(np.seterr, all="ignore")

    @_quiet
    def strays(self, ulps: float) -> set[Tensor]:
        """The parameters of every block that is farther than this from its manifold."""
        return {
            piece.parameter
            for block in self.blocks
            if block.kernel.ndim or not block.kernel.ambient_metric
            if not block.kernel.violation(block.point()) <= ulps * _eps(block)
            for piece in block.pieces
        }

    def load(self, pairs: Pairs, capacity: int) -> None:
        groups = defaultdict(list)
        for block in self.blocks:
            values = block.pieces[0].values
            groups[values.dtype, values.device].append(block)
        self._buffers = [make_buffer(blocks, capacity) for blocks in groups.values()]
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

    @_quiet
    def start(self, pairs: int) -> Gram:
        """Take the parameters and their gradients as the accepted point."""
        for buffer in self._buffers:
            buffer.open()
        for block in self.blocks:
            block.ops.copy(block.point(), block.x)
            block.kernel.gradient(block.x, block.gradient(), block.vectors[0, ...])
        return self._measure(pairs)

    @_quiet
    def adopt_pairs(self, pairs: int) -> Gram:
        """Project pairs that may stem from another point onto the tangent space."""
        for block in self.blocks:
            for batch in _batches(block, 1, 1 + 2 * pairs):
                block.kernel.tangent(block.x, batch, batch)
        return self._measure(pairs)

    @_quiet
    def aim(self, coefficients: list[float]) -> None:
        """Set u to this combination of g, s₁, y₁, …"""
        for buffer in self._buffers:
            buffer.combine(coefficients)

    @_quiet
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

    @_quiet
    def slope(self) -> float:
        """⟨g, 𝒯(u)⟩ at the trial point."""
        if type(self._transport) is Differentiated:
            return _total(map(Block.slope, self.blocks))
        slopes, squares = [], []
        for block in self.blocks:
            move, moved = block.trial(), block.scratch()
            self._transport.direction(block.kernel, move, moved)
            slopes.append(block.ops.dot(block.gradient(), moved))
            if self._transport.keeps_length:
                squares.append(block.kernel.gram(move.y, moved[None])[0, 0])
        return _total(slopes) / (math.sqrt(abs(_total(squares))) or 1.0)

    @_quiet
    def accept(self, t: float, slot: int, pairs: int) -> Gram:
        """Make the trial the accepted point, with its pair in `slot` of the `pairs` now held."""
        self.at_trial = False
        transport, s, y = self._transport, 1 + 2 * slot, 2 + 2 * slot
        for block in self.blocks:
            kernel, move, vectors = block.kernel, block.trial(), block.vectors
            g, step, change = vectors[0, ...], vectors[s, ...], vectors[y, ...]
            if pairs > 1:
                for batch in _batches(block, 1, s) + _batches(block, y + 1, 1 + 2 * pairs):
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
        gram = self._sum_grams(1 + 2 * pairs, widen=False)
        if self.eps > 1e-10 and not all(1e-30 < row[i] < 1e36 for i, row in enumerate(gram)):
            gram = self._sum_grams(1 + 2 * pairs, widen=True)
        self._gram = gram
        return gram

    def _sum_grams(self, count: int, widen: bool) -> Gram:
        if len(self._buffers) == 1:
            return self._buffers[0].gram(count, widen)
        grams = (buffer.gram(count, widen) for buffer in self._buffers)
        return np.sum([np.zeros((count, count)), *map(np.array, grams)], axis=0).tolist()

    @_quiet
    def slope_at_rest(self) -> float:
        """⟨g, u⟩ for the gradient now in `.grad`, with the parameters at x."""
        slopes = []
        for block in self.blocks:
            both = torch.stack([torch.as_tensor(block.u)] * 2)
            vectors = block.ops.view(both)
            block.kernel.gradient(block.x, block.gradient(), vectors[0, ...])
            slopes.append(block.kernel.gram(block.x, vectors)[0, 1])
        return _total(slopes)

    @_quiet
    def isolate_steady_gradient(self, ratio: float) -> Gram:
        """Set s₁ to the entries of g that the trial changed by under `ratio` times their size."""
        for block in self.blocks:
            g, s, y = (block.vectors[row, ...] for row in range(3))
            block.kernel.gradient(block.trial().y, block.gradient(), y)
            for old, steady, new in _slabs(g, s, y):
                torch.mul(old, (new - old).abs() < ratio * old.abs(), out=steady)
            block.kernel.tangent(block.x, s, s)
        return self._measure(1)

    def leave_boundary(self) -> None:
        """Move points that lie at the edge of their manifold a little inside."""
        for block in self.blocks:
            block.write(block.kernel.interior(block.point()))
        self._publish()

    @_quiet
    def extent(self) -> float:
        """The t at which the coordinates that u moves have changed by their own size."""
        overlap = _total([_absolute_dot(block.x, block.u) for block in self.blocks])
        square = _total([block.ops.dot(block.u, block.u) for block in self.blocks])
        return overlap / square if square > 0 else 0.0

    @_quiet
    def slope_terms(self) -> float:
        """Σ|Gᵢuᵢ|: the size of the terms that cancel in a slope."""
        return _total([_absolute_dot(block.gradient(), block.u) for block in self.blocks])


def _eps(block: Block) -> float:
    return torch.finfo(block.pieces[0].values.dtype).eps


def _batches(block: Block, start: int, stop: int) -> list[Array]:
    """These vectors of a block: all at once if they are small, else one at a time."""
    if start < stop and (stop - start) * block.entries <= arrays.SLAB:
        return [block.vectors[start:stop]]
    return [block.vectors[i, ...] for i in range(start, stop)]


def _slabs(*operands: Array) -> Iterable[tuple[Tensor, ...]]:
    flat = (torch.as_tensor(operand).reshape(-1).split(arrays.SLAB) for operand in operands)
    return zip(*flat, strict=True)


def _absolute_dot(a: Array, b: Array) -> Array:
    return sum((p * q).abs().sum() for p, q in _slabs(a, b))


def _total(terms: Iterable[Array]) -> float:
    """A sum that reads from each device once."""
    total = 0.0
    on_device: dict[torch.device, Tensor] = {}
    for term in terms:
        if type(term) is float or not isinstance(term, Tensor):
            total += float(term)
        else:
            on_device[term.device] = term + on_device.get(term.device, 0)
    return total + sum(map(float, on_device.values())) if on_device else total
