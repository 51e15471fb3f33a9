"""A factor of the product manifold: some blocks, and the tensor work of an iteration on them."""

import math
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from .arrays import Array, Quiet, quiet
from .blocks import Block
from .buffers import Buffer, Gram, add_grams
from .transports import Transport


class Factor(Quiet):
    """Works on any blocks, through their kernels. `Product` describes the methods."""

    def __init__(self, blocks: list[Block], transport: Transport, capacity: int) -> None:
        super().__init__()
        self._blocks = blocks
        self._transport = transport
        groups = defaultdict(list)
        for block in blocks:
            values = block.pieces[0].values
            groups[values.dtype, values.device].append(block)
        self.buffers = [Buffer(group, capacity) for group in groups.values()]
        self._narrow = any(torch.finfo(dtype).bits < 64 for dtype, _ in groups)
        self._gram: Gram = []

    def open(self) -> None:
        for buffer in self.buffers:
            buffer.open()

    def close(self) -> None:
        for buffer in self.buffers:
            buffer.close()

    def settle(self) -> None:
        """Nothing is put off here."""

    @quiet
    def aim(self, coefficients: list[float]) -> None:
        for buffer in self.buffers:
            buffer.combine(coefficients)

    @quiet
    def move(self, t: float) -> bool:
        for block in self._blocks:  # noqa: SIM110  A generator costs as much as a small kernel.
            if not block.retract(t):
                return False
        return True

    @quiet
    def slope(self) -> float:
        if type(self._transport) is Transport:
            return total(map(Block.slope, self._blocks))
        slopes, squares = [], []
        for block in self._blocks:
            move, moved = block.trial(), block.scratch()
            self._transport.direction(block.kernel, move, moved)
            slopes.append(block.ops.dot(block.gradient(), moved))
            if self._transport.keeps_length:
                squares.append(block.kernel.gram(move.y, moved[None])[0, 0])
        return total(slopes) / (math.sqrt(abs(total(squares))) or 1.0)

    @quiet
    def accept(self, t: float, slot: int, pairs: int) -> Gram:
        transport, s, y = self._transport, 1 + 2 * slot, 2 + 2 * slot
        for block in self._blocks:
            kernel, move, vectors = block.kernel, block.trial(), block.vectors
            g, step, change = vectors[0, ...], vectors[s, ...], vectors[y, ...]
            if pairs > 1:
                for batch in block.batches(1, s) + block.batches(y + 1, 1 + 2 * pairs):
                    transport.vector(kernel, move, batch, batch)
            transport.advance(kernel, move, block.gradient(), g, step, change)
        if transport.keeps_length:
            self._restore_lengths(t, s, y, pairs)
        return self.measure(pairs)

    def _restore_lengths(self, t: float, s: int, y: int, pairs: int) -> None:
        """Give each moved vector its old length, then turn the moved gradient into y."""
        old = {i: row[i] for i, row in enumerate(self._gram)} | {s: t * t, y: self._gram[0][0]}
        new = self.measure(pairs)
        for buffer in self.buffers:
            for i in range(1, len(new)):
                buffer.vectors[i] *= math.sqrt(old[i] / new[i][i]) if new[i][i] > 0 else 1.0
            buffer.vectors[y] = buffer.vectors[0] - buffer.vectors[y]

    def measure(self, pairs: int) -> Gram:
        """The inner products among g and so many pairs."""
        count = 1 + 2 * pairs
        gram = self._add_grams(count, widen=False)
        if self._narrow and not all(1e-30 < row[i] < 1e36 for i, row in enumerate(gram)):
            gram = self._add_grams(count, widen=True)
        self._gram = gram
        return gram

    def _add_grams(self, count: int, widen: bool) -> Gram:
        if len(self.buffers) == 1:
            return self.buffers[0].gram(count, widen)
        return add_grams([buffer.gram(count, widen) for buffer in self.buffers], count)


def total(terms: Iterable[Array]) -> float:
    """A sum that reads from each device once."""
    result = 0.0
    on_device: dict[torch.device, Tensor] = {}
    for term in terms:
        if type(term) is float or not isinstance(term, Tensor):
            result += float(term)
        else:
            on_device[term.device] = term + on_device.get(term.device, 0)
    return result + sum(map(float, on_device.values())) if on_device else result
