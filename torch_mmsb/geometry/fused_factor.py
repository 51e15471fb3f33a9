"""An iteration on unit rows and small plain parameters, in two passes over memory.

The pass that finds a trial's slope also finds the inner products that the next direction needs. So
`accept` and `aim` touch no array, and the next `move` does their work on its way to the next trial.
"""

from bisect import bisect
from collections.abc import Callable, Sequence

import numpy as np
import torch

from . import arrays, compiled, team
from .arrays import Array
from .blocks import Block, Piece
from .buffers import Gram
from .euclidean import Euclidean
from .factor import Factor
from .fused_sphere import FusedSphere
from .transports import Transport

Weights = tuple[float, ...]

NO_STEP = -1.0


def make_factors(blocks: list[Block], transport: Transport, capacity: int) -> list[Factor]:
    """The blocks that the loops can take, and then the rest."""
    # Plain parameters alone would not repay the loading of Numba.
    rows = any(type(block.kernel) is FusedSphere for block in blocks)
    if not (rows and capacity == 1 and type(transport) is Transport):
        return [Factor(blocks, transport, capacity)]
    fused = FusedFactor(list(filter(_fusable, blocks)), transport, capacity)
    rest = [block for block in blocks if not _fusable(block)]
    return [fused, Factor(rest, transport, capacity)] if rest else [fused]


def _fusable(block: Block) -> bool:
    if type(block.kernel) is not Euclidean:
        return type(block.kernel) is FusedSphere
    # A NumPy view forbids resizing the storage for good, which offloading does to large weights.
    small = block.pieces[0].values.numel() <= arrays.NUMPY_LIMIT
    return small and all(compiled.suits(piece.values) for piece in block.pieces)


def _count_threads(sizes: list[int]) -> int:
    """All of torch's, since OpenMP would end those left out, or one."""
    threads, slabs = torch.get_num_threads(), sum(sizes) // arrays.SLAB
    # Torch threads its own work from this size on. Below it a forked child, in which OpenMP hangs,
    # can still fit, and threads would only take turns at Python's lock.
    long = sum(sizes) > arrays.SLAB // 8 * len(sizes)
    return threads if long and slabs >= max(2, threads / 8) else 1


class _Strip:
    """One piece with its work arrays, all flat."""

    def __init__(self, piece: Piece, u: Array, vectors: Array, x: Array) -> None:
        y = piece.values.numpy().ravel()
        curved = type(piece.kernel) is FusedSphere
        n = piece.values.shape[-1] if curved else max(len(y), 4)  # One row, at the usual width.
        self._piece = piece
        rows = len(y) // n if curved else 0
        self._form = compiled.row_form(n, rows)
        self._survey, self._advance = compiled.load_loops().direct_calls(y.dtype, *self._form[1])
        # Three numbers a row save time, but on short rows or small tensors cost too much memory.
        parts = np.empty(3 * rows if n >= 8 and rows >= compiled.MANY_ROWS else 0, y.dtype)
        self._arrays = (np.empty(rows, y.dtype), parts, y, u, *vectors, x)
        self._euclidean = y  # Any array will do, until a step is taken.
        self.taken = NO_STEP  # An accepted step that the arrays do not show yet.

    def survey(self, t: float, edges: Sequence[int] = ()) -> tuple[float, ...]:
        """`edges` are the sorted addresses at which the values of the strips start and end."""
        (n, width), (shrink, parts, y, u, g, _, _, _) = self._form, self._arrays
        gradient = self._piece.gradient()
        if edges and bisect(edges, gradient.data_ptr()) % 2:
            gradient = gradient.clone()  # It is a view of a strip that may move before it is read.
        euclidean = self._euclidean = gradient.numpy(force=True).ravel()
        if len(euclidean) != len(y):  # The loops check no bounds.
            raise RuntimeError("A gradient no longer has the shape of its parameter.")
        return self._survey(n, width, t, euclidean, shrink, parts, y, u, g)

    def products(self) -> tuple[float, ...]:
        return compiled.load_loops().products(*self._form, *self._arrays[4:7])

    def advance(self, weights: Weights, t: float) -> None:
        (n, width), (shrink, parts, y, u, g, step, change, x) = self._form, self._arrays
        # Noted first: a Ctrl-C is raised as the loop returns, and the step must not be taken twice.
        taken, euclidean, self.taken, self._euclidean = self.taken, self._euclidean, NO_STEP, y
        self._advance(
            n, width, taken, weights, t, euclidean, shrink, parts, y, u, g, step, change, x
        )


class FusedFactor(Factor):
    """For one pair and the differentiated retraction."""

    _strips: tuple[_Strip, ...] = ()
    _weights: Weights = (0.0, 0.0, 0.0)
    _threads = 1

    def open(self) -> None:
        super().open()
        self._strips = tuple(strip for block in self._blocks for strip in _cut_strips(block))
        values = [piece.values for block in self._blocks for piece in block.pieces]
        self._edges = sorted(v.data_ptr() + offset for v in values for offset in (0, v.nbytes))
        self._threads = _count_threads([v.numel() for v in values])

    def close(self) -> None:
        if any(strip.taken != NO_STEP for strip in self._strips):
            self.settle()
        self._strips = ()
        super().close()

    def settle(self) -> None:
        self.move(NO_STEP)

    def aim(self, coefficients: list[float]) -> None:
        self._weights = (*coefficients, 0.0, 0.0)[:3]

    def move(self, t: float) -> bool:
        self._t = t
        if self._threads > 1:
            team.share(lambda strip: strip.advance(self._weights, t), self._strips, self._threads)
        else:
            for strip in self._strips:
                strip.advance(self._weights, t)
        return True

    def slope(self) -> float:
        if len(self._strips) == 1:
            self._survey = self._strips[0].survey(self._t)
        else:
            self._survey = self._add(lambda strip: strip.survey(self._t, self._edges))
        return self._survey[0]

    def accept(self, t: float, slot: int, pairs: int) -> Gram:
        for strip in self._strips:
            strip.taken = t
        _, gg, gs, gy, ss, sy, yy = self._survey
        return [[gg, gs, gy], [gs, ss, sy], [gy, sy, yy]]

    def measure(self, pairs: int) -> Gram:
        gg, gs, gy, ss, sy, yy = self._add(_Strip.products)
        return [[gg, gs, gy], [gs, ss, sy], [gy, sy, yy]] if pairs else [[gg]]

    def _add(self, work: Callable[[_Strip], tuple[float, ...]]) -> tuple[float, ...]:
        return tuple(map(sum, zip(*team.share(work, self._strips, self._threads), strict=True)))


def _cut_strips(block: Block) -> list[_Strip]:
    count = len(block.pieces)
    u, x = (np.asarray(array).reshape(count, -1) for array in (block.u, block.x))
    vectors = np.asarray(block.vectors).reshape(3, count, -1)
    return [_Strip(piece, u[i], vectors[:, i], x[i]) for i, piece in enumerate(block.pieces)]
